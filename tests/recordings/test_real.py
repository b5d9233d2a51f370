"""Real recordings, calibrated on their first half and scored on the second. docs/recordings.md credits them."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxtransfer as jt

WEARABLES = ("target_kyto_bpm", "source_rhythm_bpm", "target2_empatica_bpm", "source2_heartmath_bpm")
TAGS = ("target_east_m,target_north_m", "source_east_m,source_north_m")
FILES = {
    WEARABLES: ("heart-rate.csv", "ref_ecg_bpm", "level"),
    TAGS: ("uwb-trolley.csv", "ref_east_m,ref_north_m", "velocity"),
}
PAIRS = [pair for sensors in FILES for pair in itertools.permutations(sensors, 2)]


def error(folder, target, source, calibrated):
    file, reference, motion = next(value for sensors, value in FILES.items() if target in sensors)
    frame = pd.read_csv(folder / file)
    half = len(frame) // 2
    truth = frame[reference.split(",")].to_numpy(copy=True)
    frame.loc[half:, reference.split(",")] = np.nan
    options = {"source": source, "reference": reference if calibrated else None, "motion": motion}
    estimates = jt.filter_log(frame, time="time_s", target=target, **options).estimates[target.split(",")]
    return np.sqrt(((estimates.to_numpy() - truth)[half:] ** 2).sum(axis=1).mean())


@pytest.mark.parametrize(("pair", "most"), [(TAGS, 0.21), (WEARABLES[:2], 8.0)])
def test_a_better_source_helps(recordings, pair, most):
    assert error(recordings, *pair, calibrated=True) <= most


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize(("target", "source"), PAIRS)
def test_no_source_costs_five_percent(recordings, target, source, calibrated):
    alone, both = (error(recordings, target, other, calibrated) for other in (None, source))
    print(f"\n{target} with {source}, {calibrated=}: {alone:.4g} alone, {both:.4g} with the source")
    assert both <= 1.05 * alone
