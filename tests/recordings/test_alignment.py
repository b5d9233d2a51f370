import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtransfer.recordings.estimation.messages import Forecast, align, latest
from jaxtransfer.recordings.estimation.series import BUDGET, Series, excerpt, without_copies
from jaxtransfer.recordings.estimation.settings import Sensor

SENSOR = Sensor(motion="level", noise_sd=1.0, process_sd=2.0, step=1.0, spread=10.0)
NAN = np.nan


def forecast(seconds, means, rate=0.0):
    ones = np.ones(len(seconds))
    return Forecast(np.array(seconds, float), np.array(means, float), ones, rate * ones, 0 * ones)


def at(seconds):
    return Series(np.array(seconds, float), np.zeros(len(seconds)))


def test_a_message_is_carried_forward_ages_and_counts_once():
    message = align(forecast([1, 4], [10, 20], rate=0.5), at([0, 1, 3, 5, 6]), "current", SENSOR)
    np.testing.assert_array_equal(message.mean, [NAN, 10, 11, 20.5, 21])
    np.testing.assert_array_equal(message.variance, [NAN, 1, 9, 5, 9])
    assert message.fresh.tolist() == [False, True, False, True, False]


def test_a_predictive_message_leaves_out_the_same_instant():
    message = align(forecast([0, 1, 2], [5, 6, 7]), at([0, 1, 2]), "predictive", SENSOR)
    np.testing.assert_array_equal(message.mean, [NAN, 5, 6])


def test_rows_that_share_a_time_pair_off_in_order():
    seconds = [0, 0, 0, 1, 1]
    assert align(forecast(seconds, range(5)), at(seconds), "current", SENSOR).mean.tolist() == [0, 1, 2, 3, 4]


def test_rounding_does_not_delay_a_message():
    assert align(forecast([0.1 + 0.2], [1]), at([0.3]), "current", SENSOR).fresh.all()


times = st.lists(st.integers(0, 40), min_size=1, max_size=20, unique=True).map(sorted)


@settings(derandomize=True, deadline=None)
@given(times, times)
def test_the_latest_row_is_never_from_the_future(source, target):
    values = np.where(np.array(source) % 3, 1.0, NAN)
    expected = [max((i for i, s in enumerate(source) if s <= t and s % 3), default=-1) for t in target]
    assert latest(Series(np.array(source, float), values), np.array(target, float)).tolist() == expected


def test_copies_are_blanked_but_a_constant_stretch_is_not():
    series = Series(np.arange(8.0), np.array([1, 1, 2, NAN, 2, 2, 2, 3]))
    np.testing.assert_array_equal(without_copies(series, 1).values, [1, NAN, 2, NAN, NAN, 2, 2, 3])


@pytest.mark.parametrize("spacing", [1, 100, 10_000])
def test_an_excerpt_of_a_long_log_reaches_the_wanted_rows(spacing):
    wanted = np.arange(1_000_000) % spacing == spacing - 1
    wanted[500_000:] = False
    rows = excerpt(wanted)
    assert len(rows) <= BUDGET and (np.diff(rows) > 0).all()
    assert wanted[rows].sum() >= 50 and np.ptp(rows) > 400_000
