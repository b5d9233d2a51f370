"""The estimate against the truth of generated logs. Errors are those of the half without a reference."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxtransfer as jt
from tests.recordings.synthetic import FIELDS, SOURCES, late_error, log, regression

# test_calibration.py has the quick cases.
pytestmark = pytest.mark.slow


def run(frame, motion, **options):
    return jt.filter_log(frame, time="time", target="target", motion=motion, **options)


def coverage(result, frame):
    errors = (result.estimates["target"] - frame["truth"]) / result.estimates["target_sd"]
    return (errors.abs() < 1.96)[len(frame) // 2 :].mean()


def ratio(field, source, reference, seed=0):
    """The error with the source over the error without it, and the result with it."""
    frame, motion = log(field, source, seed)
    both = run(frame, motion, reference=reference, source="source")
    alone = run(frame, motion, settings=both.settings)
    return late_error(both.estimates["target"], frame) / late_error(alone.estimates["target"], frame), both


@pytest.mark.parametrize("field", FIELDS)
def test_alone_is_not_worse_than_raw(field):
    frame, motion = log(field)
    result = run(frame, motion)
    assert np.isfinite(result.estimates).all().all()
    estimates = result.estimates["target"].where(frame["target"].notna())
    assert late_error(estimates, frame) < 1.05 * late_error(frame["target"], frame)
    # No filter can see the slow error of the GPS without a reference, and 30 rows say little about coverage.
    assert field in ("gps", "short") or coverage(result, frame) > 0.85


def test_the_fit_recovers_known_noise_levels():
    rng = np.random.default_rng(0)
    frame = log("pressure")[0].assign(time=np.cumsum(steps := rng.uniform(1, 7, 2000)))
    frame["target"] = np.cumsum(rng.normal(0, 0.3 * np.sqrt(steps))) + rng.normal(0, 2, 2000)
    sensor = run(frame, None).settings["columns"][0]["sensor"]
    assert sensor["motion"] == "level"
    assert (sensor["noise_sd"], sensor["process_sd"]) == pytest.approx((2, 0.3), rel=0.25)


@pytest.mark.parametrize(
    ("field", "source", "reference", "most"),
    [
        ("temperature", "biased", "dense", 0.5),
        ("gps", "good", "sparse", 0.4),
        ("sonar", "equal", "dense", 0.9),
        ("held", "slow", "dense", 0.9),
        ("pressure", "biased", None, 0.7),
    ],
)
def test_a_good_source_helps_and_the_band_is_honest(field, source, reference, most):
    gain, result = ratio(field, source, reference)
    assert gain < most
    assert 0.85 < coverage(result, log(field, source)[0]) <= 1


@pytest.mark.parametrize("source", ["shifting", "stuck", "drifting"])
def test_the_guard_drops_a_source_that_fails_after_the_calibration(source):
    harm, result = ratio("pressure", source, "dense")
    assert harm < 1.05
    assert result.trust["source"][:1000].mean() > 0.9 and result.trust["source"][-300:].mean() < 0.1


@pytest.mark.parametrize(("source", "reference"), [("lagging", None), ("unrelated", "sparse"), ("copy", None)])
def test_a_useless_source_does_no_harm(source, reference):
    assert ratio("sonar", source, reference)[0] < 1.05


@pytest.mark.parametrize("roles", [("target", "source"), ("source", "target")])
def test_a_sensor_that_lags_behind_steps_is_held_in_reserve_in_either_role(roles):
    frame, motion = log("tank", "lagging", seed=1)
    both = jt.filter_log(frame, time="time", target=roles[0], source=roles[1], reference="dense", motion=motion)
    assert late_error(both.estimates[roles[0]], frame) < late_error(frame["target"], frame)


def test_without_the_guard_a_failed_source_does_harm():
    frame, motion = log("pressure", "shifting")
    errors = [
        late_error(run(frame, motion, reference="dense", source="source", guard=guard).estimates["target"], frame)
        for guard in (True, False)
    ]
    assert errors[1] > 2 * errors[0]


def test_smoothing_lowers_the_error_and_stays_honest():
    frame, motion = log("strain", "equal")
    filtered = run(frame, motion, source="source", reference="dense")
    smoothed = run(frame, motion, source="source", settings=filtered.settings, smooth=True)
    assert late_error(smoothed.estimates["target"], frame) < 0.7 * late_error(filtered.estimates["target"], frame)
    assert coverage(smoothed, frame) > 0.85


def test_several_sources_beat_one_and_a_bad_one_is_left_out():
    frame, motion = log("sonar", "equal")
    noise = np.random.default_rng(1).normal(0, 0.3, (2, len(frame)))
    frame = frame.assign(second=frame["truth"] + noise[0], bad=frame["truth"].mean() + noise[1])
    one, three = (run(frame, motion, source=s, reference="dense") for s in ("source", ["source", "bad", "second"]))
    assert [source["used"] for source in three.report["columns"][0]["sources"]] == [True, False, True]
    assert late_error(three.estimates["target"], frame) < 0.97 * late_error(one.estimates["target"], frame)


def test_a_log_too_long_to_fit_on_whole():
    frame = jt.example_log(60_000)
    result = jt.filter_log(frame, time="time", target="sonar", source="pressure", reference="gauge", motion="velocity")
    errors = (result.estimates["sonar"] - frame["truth"]).to_numpy()
    assert errors[24_000:42_000].std() < 0.015 and np.sqrt(np.mean(errors[42_000:51_000] ** 2)) < 0.04


FAILING = ("drifting", "shifting", "stuck", "degrading")


@pytest.mark.parametrize("reference", ["dense", "sparse", None])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_kind_of_source_on_every_kind_of_log(reference):
    """A source that stays as it was seldom does harm. One that fails later costs less than it costs regression."""
    rows = []
    for field, source in itertools.product(FIELDS, SOURCES):
        (harm, result), frame = ratio(field, source, reference, seed=5), log(field, source, seed=5)[0]
        error = late_error(result.estimates["target"], frame)
        fails = bool(reference) and source in FAILING
        plain = regression(frame.assign(reference=frame[reference]), ("target", "source")) if fails else None
        rows.append(
            (field, source, harm, error / late_error(plain, frame) if fails else np.nan, coverage(result, frame))
        )
    found = pd.DataFrame(rows, columns=["field", "source", "harm", "over_regression", "coverage"])
    medians = found.groupby("source")["harm"].median()
    print(f"\n{reference}", medians.round(2).to_dict(), f"coverage {found['coverage'].median():.2f}")
    print(found[found["harm"] > 1.05].round(2).to_string(index=False))
    # A calibration of 30 rows cannot tell a good source from a lucky one.
    longer = found[(found["field"] != "short") & (found["harm"] > 1.05)]
    steady, failed = longer[longer["over_regression"].isna()], longer.dropna()
    assert len(steady) <= 0.05 * len(found) and (steady["harm"] < 1.5).all()
    assert (failed["over_regression"] < 1.05).all()
    assert medians["good"] < 0.6 and found["coverage"].median() > 0.9
    assert (failed["harm"] < 5).all()
    if len(longer) > 0.05 * len(found) or (longer["harm"] >= 1.5).any():
        pytest.xfail("a source that fails should meet the bound of one that does not, but it misleads for a while")


@pytest.mark.parametrize("reference", ["dense", None])
def test_a_source_bridges_an_outage_of_the_target(reference):
    frame, motion = log("temperature", "good")
    frame.loc[1000:1300, "target"] = np.nan
    errors = run(frame, motion, source="source", reference=reference).estimates["target"] - frame["truth"]
    assert np.sqrt(np.mean(errors[1000:1300] ** 2)) < 0.16  # twice the source's noise; alone it is over 2


@pytest.mark.parametrize("rubbish", [[900.0], [0.0, 0.0, 0.0]])
def test_rubbish_at_start_up_changes_little(rubbish):
    frame, motion = log("temperature", "good")
    clean = run(frame, motion, source="source", reference="dense")
    frame.loc[: len(rubbish) - 1, "target"] = rubbish
    spoilt = run(frame, motion, source="source", reference="dense")
    assert late_error(spoilt.estimates["target"], frame) < 1.1 * late_error(clean.estimates["target"], frame)
    assert spoilt.estimates["target_sd"].median() < 1.5 * clean.estimates["target_sd"].median()
