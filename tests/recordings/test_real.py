"""Real recordings, calibrated on their first half and scored on the second. docs/recordings.md credits them."""

import numpy as np
import pandas as pd
import pytest

import jaxtransfer as jt
from tests.recordings.synthetic import FAULTS, broken, regression

PAIRS = {
    "wind": ("n60", "s80"),
    "ozone": ("rt02", "rt01"),
    "pm25": ("rt02", "rt01"),
    "pulse": ("ohmeda", "masimo"),
    "spo2": ("ohmeda", "nellcor_a"),
    "ammonium": ("mechanistic", "datadriven"),
}
OTHERS = {
    "uwb-trolley": ("target_east_m,target_north_m", "source_east_m,source_north_m", "ref_east_m,ref_north_m", 0.12),
    "heart-rate": ("target_kyto_bpm", "source_rhythm_bpm", "ref_ecg_bpm", 7.0),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cases(folder):
    """Each recording with each sensor as the target, and the errors of an estimate from some share of its rows on."""
    for name, pair in PAIRS.items():
        frame = pd.read_csv(folder / f"{name}.csv")
        truth = frame["reference"].where(frame[list(pair)].notna().all(axis=1))
        frame.loc[len(frame) // 2 :, "reference"] = np.nan

        def errors(values, start=0.5, truth=truth):
            return (values - truth)[int(start * len(truth)) :].dropna()

        for target, source in (pair, pair[::-1]):
            yield name, frame, {"time": "time", "target": target, "source": source}, errors


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def coverage(estimates, target, errors):
    found = errors(estimates[target])
    return (found.abs() < 1.96 * estimates[f"{target}_sd"][found.index]).mean()


@pytest.mark.slow
def test_with_a_reference_it_beats_regression_and_survives_faults(recordings):
    ratios, covered, faults = [], [], []
    for name, frame, roles, errors in cases(recordings):
        target, pair = roles["target"], PAIRS[name]
        result = jt.filter_log(frame, reference="reference", **roles)
        ours, theirs = rms(errors(result.estimates[target])), rms(errors(regression(frame, pair)))
        ratios.append(ours / theirs)
        covered.append(coverage(result.estimates, target, errors))
        print(f"\n{name}, {target}: {ours:.3g} against {theirs:.3g}, coverage {covered[-1]:.2f}", end="")
        for role in ("target", "source"):
            for kind in FAULTS:
                spoilt = broken(frame, roles[role], kind, (frame[roles[role]] - frame["reference"]).std())
                found = (
                    jt.filter_log(spoilt, settings=result.settings, **roles).estimates[target],
                    regression(spoilt, pair),
                )
                faults.append(
                    (role, kind, *(rms(errors(x, 0.75)) / rms(errors(result.estimates[target], 0.75)) for x in found))
                )
    faults = pd.DataFrame(faults, columns=["role", "kind", "ours", "regression"]).set_index(["role", "kind"])
    mean, medians = np.exp(np.log(ratios).mean()), faults.groupby("role").median()
    print(f"\nmean {mean:.3f}, worst {max(ratios):.3f}, coverage {np.median(covered):.2f}")
    print(faults.groupby(["role", "kind"]).median().round(2), medians.round(2), sep="\n")
    assert mean <= 0.98 and max(ratios) <= 1.15 and np.median(covered) >= 0.9
    assert (medians["ours"] < medians["regression"]).all() and (medians["ours"] <= 2).all()


@pytest.mark.slow
def test_without_a_reference_a_source_costs_little_and_widens_the_band(recordings):
    covered = []
    for name, frame, roles, errors in cases(recordings):
        both, alone = (jt.filter_log(frame, **roles | change).estimates for change in ({}, {"source": None}))
        ratio = rms(errors(both[roles["target"]])) / rms(errors(alone[roles["target"]]))
        covered.append(coverage(both, roles["target"], errors))
        print(f"\n{name}, {roles['target']}: {ratio:.3f} of the error alone, coverage {covered[-1]:.2f}", end="")
        assert ratio <= 1.05
    assert np.median(covered) >= 0.8


@pytest.mark.parametrize("name", ["heart-rate", pytest.param("uwb-trolley", marks=pytest.mark.slow)])
def test_positions_and_heart_rates(recordings, name):
    first, second, reference, most = OTHERS[name]
    frame = pd.read_csv(recordings / f"{name}.csv")
    half, truth = len(frame) // 2, frame[reference.split(",")].to_numpy(copy=True)
    frame.loc[half:, reference.split(",")] = np.nan
    for target, source in ((first, second), (second, first)):
        found = jt.filter_log(frame, time="time_s", target=target, source=source, reference=reference).estimates
        error = np.sqrt(((found[target.split(",")].to_numpy() - truth)[half:] ** 2).sum(axis=1).mean())
        print(f"\n{name}, {target}: {error:.3g}", end="")
        assert error <= most
