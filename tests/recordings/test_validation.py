import numpy as np
import pytest

from jaxtransfer.recordings.estimation import validation
from jaxtransfer.recordings.estimation.calibration import correction
from tests.recordings.synthetic import slow


def test_a_lucky_candidate_is_seldom_chosen():
    rng = np.random.default_rng(0)
    chosen = [validation.choose(rng.normal(size=(40, 200)) ** 2, margin=2).best for _ in range(100)]
    assert np.count_nonzero(chosen) <= 10


def test_a_real_gain_is_found_and_a_tie_goes_to_the_earlier():
    errors = np.random.default_rng(0).normal(size=200) * np.array([[1], [1.2], [np.nan], [0.502], [0.5]])
    assert validation.choose(errors**2, margin=2).best == 3


def test_a_fold_is_scored_by_a_choice_that_did_not_see_it():
    losses = np.ones((2, 100))
    losses[1] = np.where(np.arange(100) < 20, 0, 1.1)
    choice = validation.choose(losses, margin=0)
    assert choice.best == 0 and choice.held_out.tolist() == [0] * 20 + [1] * 80


def test_an_offset_is_told_from_outliers_and_from_wander():
    rng = np.random.default_rng(0)
    assert validation.offset(3 + rng.standard_cauchy(1000)) == pytest.approx(3, abs=0.2)
    assert np.median(np.abs([validation.offset(slow(rng, 500, 20)) for _ in range(20)])) == 0


def test_the_correction_finds_a_slow_error_as_a_floor():
    rng = np.random.default_rng(0)
    variances = rng.choice([0.01, 1.0], 5000, p=[0.8, 0.2])
    found = correction(rng.normal(0, np.sqrt(variances + 0.5**2)), variances)
    assert (found.scale, found.floor) == pytest.approx((1, 0.5), rel=0.2)
