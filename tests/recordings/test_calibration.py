"""Two sensors in different units with slow errors: what is learnt of them, and what happens when one fails."""

import numpy as np
import pandas as pd
import pytest

import jaxtransfer as jt
from tests.recordings.synthetic import broken, late_error, log, slow

ROWS = 1000
K, RNG = np.arange(ROWS), np.random.default_rng(5)
TRUTH = 20 + 3 * np.sin(K / 40) + np.cumsum(RNG.normal(0, 0.03, ROWS))
FRAME = pd.DataFrame(
    {
        "time": 2.0 * K,
        "celsius": TRUTH + 1 + 0.1 * slow(RNG, ROWS, 15) + RNG.normal(0, 0.15, ROWS),
        "fahrenheit": 32 + 1.8 * (TRUTH + 0.1 * slow(RNG, ROWS, 15) + RNG.normal(0, 0.15, ROWS)),
        "reference": np.where(K < ROWS / 2, TRUTH, np.nan),
    }
)
SIZES = {"celsius": 0.18, "fahrenheit": 0.32}


def run(frame=FRAME, **options):
    return jt.filter_log(frame, **{"time": "time", "target": "celsius", "source": "fahrenheit"} | options)


def error(result, rows=slice(750, None), truth=TRUTH):
    return np.sqrt(np.mean((result.estimates.iloc[:, 1] - truth)[rows] ** 2))


def coverage(result, rows=slice(750, None), truth=TRUTH):
    return ((result.estimates.iloc[:, 1] - truth).abs() < 1.96 * result.estimates.iloc[:, 2])[rows].mean()


def failures(result):
    return result.report["columns"][0]["failures"]


@pytest.fixture(scope="module")
def fitted():
    return run(reference="reference")


def test_the_calibration_is_reported_in_each_sensors_unit(fitted):
    celsius, fahrenheit = fitted.report["columns"][0]["calibration"]
    assert (celsius["gain"], fahrenheit["gain"]) == pytest.approx((1, 1.8), rel=0.02)
    assert [s["offset"] + 20 * s["gain"] for s in (celsius, fahrenheit)] == pytest.approx([21, 68], abs=0.1)
    assert (celsius["noise_sd"], fahrenheit["noise_sd"]) == pytest.approx((0.15, 0.27), rel=0.35)
    assert (celsius["slow_sd"], fahrenheit["slow_sd"]) == pytest.approx((0.1, 0.18), rel=0.5)


def test_the_figure_draws_a_sensor_in_another_unit_as_calibrated(fitted):
    lines = {line.get_label(): line.get_ydata() for line in fitted.figure().axes[0].lines}
    assert np.abs(lines["fahrenheit, calibrated"] - TRUTH).max() < 1 and "celsius" in lines


def test_the_held_out_errors_foretell_the_later_ones(fitted):
    scores = fitted.report["rmse"]
    assert scores["transfer"] < scores["regression"] < scores["raw_target"]
    assert scores["transfer"] == pytest.approx(error(fitted, slice(500, None)), rel=0.3)
    assert coverage(fitted, slice(500, None)) > 0.9 and not failures(fitted)


def test_it_hardly_matters_which_sensor_is_the_target(fitted):
    swapped = run(target="fahrenheit", source="celsius", reference="reference")
    assert error(swapped, slice(10, None), fitted.estimates["celsius"]) < 0.1 * error(fitted)


def test_a_delay_is_learnt_and_made_up_for():
    truth = 3 * np.sin(K / 40)
    frame = FRAME.assign(
        celsius=3 * np.sin((K - 6) / 40) + RNG.normal(0, 0.02, ROWS), reference=truth + 0 * FRAME["reference"]
    )
    result = run(frame, source=None, reference="reference")
    assert result.report["columns"][0]["calibration"][0]["delay"] == pytest.approx(12, rel=0.3)
    assert error(result, truth=truth) < 0.1  # the delay alone costs 0.32


@pytest.mark.parametrize("kind", ["stuck", "shifted", "noisy", "silent"])
@pytest.mark.parametrize("sensor", list(SIZES))
def test_a_failed_sensor_is_named_and_survived(fitted, sensor, kind):
    result = run(broken(FRAME, sensor, kind, SIZES[sensor]), settings=fitted.settings)
    longest = max(failures(result), key=lambda failure: failure["rows"])
    assert (longest["sensor"], longest["kind"]) == (sensor, kind) and 1500 <= longest["seconds"][0] < 1700
    assert error(result) < 2 * error(fitted) and coverage(result) > 0.85


@pytest.mark.parametrize("sensor", list(SIZES))
def test_two_sensors_cannot_tell_whose_drift_it_is_and_the_band_says_so(fitted, sensor):
    result = run(broken(FRAME, sensor, "drifting", 2 * SIZES[sensor]), settings=fitted.settings)
    assert {failure["sensor"] for failure in failures(result)} == {None} and coverage(result) > 0.8


@pytest.mark.slow
def test_a_third_sensor_settles_a_drift():
    frame = broken(FRAME.assign(third=TRUTH + RNG.normal(0, 0.2, ROWS)), "celsius", "drifting", 0.4)
    result = run(frame, source=["fahrenheit", "third"], reference="reference")
    assert ("celsius", "drifting") in [(failure["sensor"], failure["kind"]) for failure in failures(result)]
    assert error(result) < 0.2


def test_without_the_guard_nothing_is_dropped(fitted):
    result = run(broken(FRAME, "fahrenheit", "shifted", 1.0), settings=fitted.settings, guard=False)
    assert not failures(result) and (result.trust == 1).all().all() and error(result) > 3 * error(fitted)


@pytest.mark.parametrize("gap", [None, "celsius", "fahrenheit", "staggered"])
def test_a_real_jump_is_followed_and_nobody_is_blamed(fitted, gap):
    """A restart of the logger looks the same."""
    jump = 10.0 * (K >= 800)
    frame = FRAME.assign(celsius=FRAME["celsius"] + jump, fahrenheit=FRAME["fahrenheit"] + 1.8 * jump)
    if gap == "staggered":
        frame.loc[::2, "celsius"] = frame.loc[1::2, "fahrenheit"] = np.nan
    elif gap:
        frame.loc[770:850, gap] = np.nan
    result = run(frame, settings=fitted.settings)
    assert error(result, slice(803, None), TRUTH + jump) < 0.25
    assert {failure["kind"] for failure in failures(result)} <= {"silent"}


def test_sensors_that_never_share_a_row_are_calibrated(fitted):
    frame = FRAME.copy()
    frame.loc[K % 3 != 0, "celsius"] = frame.loc[K % 3 != 1, "fahrenheit"] = frame.loc[K % 3 != 2, "reference"] = np.nan
    result = run(frame, reference="reference")
    assert result.report["columns"][0]["calibration"][1]["gain"] == pytest.approx(1.8, rel=0.03)
    assert error(result) < 0.2 and coverage(result) > 0.85 and not failures(result)


def test_a_distrusted_source_stands_in_during_a_gap_of_the_target(fitted):
    frame = broken(FRAME, "fahrenheit", "shifted", 0.5)
    frame.loc[820:950, "celsius"] = np.nan
    result, gap = run(frame, settings=fitted.settings), slice(820, 950)
    assert result.trust["fahrenheit"][gap].max() == 0
    assert error(result, gap) < 0.7 and coverage(result, gap) > 0.95


def test_copied_readings_are_blanked_once():
    """A logger writes each reading three times, and for a while the reading really is constant."""
    values = np.repeat(RNG.normal(size=100), 3)
    values[150:162] = values[150]
    result = run(
        pd.DataFrame({"time": np.arange(300), "celsius": values}),
        source=None,
        motion="level",
        target_noise=1,
        process_noise=0.1,
    )
    falls = np.diff(result.estimates["celsius_sd"]) < 0
    assert result.settings["columns"][0]["sensor"]["hold"] == 2
    assert falls[149:154].tolist() == [True, False, False, True, True]


def test_without_a_reference_the_band_includes_the_disagreement():
    frame = FRAME.assign(celsius=FRAME["celsius"] - 0.5, fahrenheit=(FRAME["fahrenheit"] - 32) / 1.8 - 0.3)
    assert coverage(run(frame, source=None)) < 0.3 and coverage(run(frame)) > 0.9
    assert run().estimates["celsius_sd"].median() < 0.3  # another unit is no disagreement


@pytest.mark.parametrize(("field", "source"), [("tank", "lagging"), ("sonar", "copy")])
@pytest.mark.parametrize("roles", [("target", "source"), ("source", "target")])
def test_a_lag_or_a_shared_spike_that_a_sparse_reference_never_meets_does_no_harm(field, source, roles):
    frame = log(field, source, seed=3)[0]
    both = run(frame, target=roles[0], source=roles[1], reference="sparse", motion="level").estimates[roles[0]]
    alone = run(frame, target="target", source=None, reference="sparse", motion="level").estimates["target"]
    assert late_error(both, frame) < 1.2 * late_error(alone, frame)


def test_a_sparse_reference_leaves_the_offsets_in_agreement():
    """Twenty values place each offset within 0.04, but the 500 rows between them place the difference within 0.02."""
    sparse = run(FRAME.assign(reference=FRAME["reference"].where(K % 25 == 0)), reference="reference")
    half = FRAME[: ROWS // 2]
    levels = [((half[s["name"]] - s["offset"]) / s["gain"]).mean() for s in sparse.report["columns"][0]["calibration"]]
    assert levels[0] == pytest.approx(levels[1], abs=0.005) and not failures(sparse)


def test_a_sensor_that_settles_slowly_is_made_up_for():
    """A first-order lag behind a rough quantity is undone by the reading's own change, which the slope cannot do."""
    truth = np.cumsum(np.random.default_rng(1).normal(size=ROWS))
    frame = FRAME.assign(celsius=pd.Series(truth).ewm(alpha=0.25).mean(), reference=truth + 0 * FRAME["reference"])
    result = run(frame, source=None, reference="reference", motion="level")
    assert error(result, truth=truth) < 0.2 * (frame["celsius"] - truth).std()


@pytest.mark.parametrize("known", [K < 30, (K < 200) & (K % 20 == 0)], ids=["brief", "sparse"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_steady_trend_is_followed_far_beyond_the_reference(known, seed):
    truth, noise = 0.5 * K, np.random.default_rng(seed).normal(size=(2, ROWS))
    frame = FRAME.assign(
        celsius=truth + noise[0], fahrenheit=truth + noise[1], reference=np.where(known, truth, np.nan)
    )
    assert error(run(frame[:400], reference="reference"), slice(200, None), truth[:400]) < 1


@pytest.mark.parametrize("sensor", list(SIZES))
def test_without_a_reference_a_shift_is_reported_and_not_taken_for_a_calibration(sensor):
    result = run(broken(FRAME, sensor, "shifted", 5 * SIZES[sensor]))
    longest = max(failures(result), key=lambda failure: failure["rows"])
    assert longest["sensor"] in (sensor, None) and 1500 <= longest["seconds"][0] < 1550
    assert result.report["columns"][0]["calibration"][1]["gain"] == pytest.approx(1.8, rel=0.05)
    assert coverage(result, truth=TRUTH + 1) > 0.85


def test_a_stuck_sensor_that_moves_again_is_trusted_at_once(fitted):
    frame = FRAME.copy()
    frame.loc[600:700, "fahrenheit"] = frame["fahrenheit"][600]
    result = run(frame, settings=fitted.settings)
    assert [failure["kind"] for failure in failures(result)] == ["stuck"]
    assert result.estimates["celsius_sd"][703:].max() < 0.2


def test_failures_in_a_long_table_have_the_times_of_the_targets_rows(fitted):
    frame = broken(FRAME, "fahrenheit", "shifted", 0.5)
    frame.loc[K % 2 == 1, "celsius"] = np.nan
    long = frame.drop(columns="reference").melt("time").dropna().sort_values("time", kind="stable")
    found = failures(run(long, series_by="variable", value="value", settings=fitted.settings))
    assert found and all([float(f["from"]), float(f["to"])] == f["seconds"] for f in found)


def test_a_preferred_target_that_leaps_is_not_followed_before_the_verdict():
    noise = np.random.default_rng(2).normal(0, 0.15, (2, ROWS))
    frame = FRAME.assign(celsius=TRUTH + noise[0] + 4 * (K >= 700), fahrenheit=TRUTH + noise[1])
    result = run(frame, reference="reference")
    assert result.settings["columns"][0]["normal"]["prefer_first"] and error(result, slice(700, 710)) < 0.4
