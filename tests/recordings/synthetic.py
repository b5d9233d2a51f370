"""Seeded logs from several fields, with sources that help, do nothing or mislead."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def slow(rng, rows, memory):
    """Autocorrelated noise of unit variance."""
    keep = 1 - 1 / memory
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows + 5 * memory))[-rows:]


def _field(name, rng):
    """(seconds, truth, the target's error, the size of that error, the motion)."""
    rows = {"short": 60, "tank": 900, "pressure": 2000}.get(name, 1500)
    k, white = np.arange(rows), rng.normal(size=rows)
    walk = np.cumsum(rng.normal(size=rows))
    if name == "temperature":
        return 60.0 * k, 21 + 3 * np.sin(k / 120) + 0.01 * walk, 0.4 * white, 0.4, "level"
    if name == "gps":
        truth = 5.4e6 + np.cumsum(8 * slow(rng, rows, 60))
        return 1.7e9 + k, truth, 3 * slow(rng, rows, 40) + white, 3.2, "velocity"
    if name == "tank":
        truth = np.repeat(rng.uniform(1, 4, rows // 100), 100)
        return 10.0 * k, truth, 0.02 * white, 0.02, "level"
    if name == "pressure":
        truth = 101325 + 2 * walk
        return 0.5 * k, truth, np.round(truth + 3 * white, -1) - truth, 4.2, "level"
    if name == "strain":
        seconds = np.cumsum(rng.exponential(1e-3, rows))
        return seconds, 1e-6 * np.sin(20 * seconds), 1e-7 * rng.standard_t(3, rows), 1.7e-7, "velocity"
    if name == "sonar":
        spikes = np.where(rng.random(rows) < 0.03, rng.uniform(5, 30, rows), 0)
        return 0.2 * k, 40 + 0.1 * walk, 0.3 * white + spikes, 0.3, "level"
    if name == "precise":
        return 1.0 * k, 100 + walk + 2 * np.sin(k / 2), 0.1 * white, 0.1, "level"
    if name == "held":
        truth = 50 + 0.2 * walk
        return 1.0 * k, truth, np.repeat((truth + white)[::5], 5) - truth, 1.0, "level"
    if name == "parked":
        truth = np.cumsum(np.where(k // 250 % 2, 0, slow(rng, rows, 30)))
        return 1.0 * k, truth, np.where(k // 250 % 2, 0, white), 0.7, "velocity"
    if name == "outages":
        seconds = np.cumsum(np.where(k % 500 == 499, 3000.0, 1.0))
        return seconds, 10 * np.sin(seconds / 50), np.where(k % 200 > 185, np.nan, white), 1.0, "velocity"
    return 5.0 * k, 7 + 0.1 * walk, 0.3 * white, 0.3, "level"


def _source(name, rng, truth, error, size):
    rows = len(truth)
    k, white = np.arange(rows), size * rng.normal(size=rows)
    good, late = truth + 0.2 * white, k >= 0.6 * rows
    return {
        "good": good,
        "equal": truth + white,
        "poor": truth + 10 * white,
        "biased": good + 8 * size,
        "wandering": good + 2 * size * slow(rng, rows, 100),
        "lagging": good[np.maximum(k - 8, 0)],
        "drifting": good + 6 * size * np.maximum(2 * k / rows - 1, 0),
        "shifting": good + 4 * size * late,
        "stuck": np.where(late, good[late.argmax()], good),
        "degrading": np.where(late, truth + 8 * white, good),
        "slow": np.where(k % 10 == 0, good, np.nan),
        "copy": truth + error,
        "unrelated": truth.mean() + truth.std() * slow(rng, rows, 50),
        "other-unit": 1.8 * good + 32,
    }[name]


FIELDS = ("temperature", "gps", "tank", "pressure", "strain", "sonar", "precise", "held", "parked", "outages", "short")
SOURCES = (
    *("good", "equal", "poor", "biased", "wandering", "lagging", "drifting", "shifting"),
    *("stuck", "degrading", "slow", "copy", "unrelated", "other-unit"),
)


def log(field, source="good", seed=0):
    """A frame with the truth and three references in its first half, and the motion that suits it."""
    rng = np.random.default_rng([seed, FIELDS.index(field)])
    seconds, truth, error, size, motion = _field(field, rng)
    k = np.arange(len(truth))
    dense = np.where(k < len(k) / 2, truth, np.nan)
    columns = {"time": seconds, "target": truth + error, "source": _source(source, rng, truth, error, size)}
    references = {"dense": dense, "sparse": np.where(k % 25 == 12, dense, np.nan)}
    return pd.DataFrame(columns | references | {"truth": truth}), motion


def late_error(values, frame):
    """The RMSE on the second half."""
    half = len(frame) // 2
    return np.sqrt(np.nanmean((np.asarray(values) - frame["truth"].to_numpy())[half:] ** 2))


def regression(frame, sensors):
    """Huber regression, written apart from the package's. A missing sensor is the other plus their last difference."""
    a, b = (frame[name] for name in sensors)
    gap = (a - b).ffill().bfill()
    design = np.column_stack([np.ones(len(a)), a.fillna(b + gap).ffill().bfill(), b.fillna(a - gap).ffill().bfill()])
    design[:, 1:] -= design[:, 1:].mean(axis=0)
    known = (a + b + frame["reference"]).notna().to_numpy()
    x, y, weights = design[known], frame["reference"].to_numpy()[known], np.ones(known.sum())
    for _ in range(20):
        fit = np.linalg.lstsq(x * weights[:, None] ** 0.5, y * weights**0.5)[0]
        misses = np.abs(y - x @ fit)
        weights = 1 / np.maximum(misses / (2 * 1.4826 * np.median(misses) or np.inf), 1)
    return design @ fit


FAULTS = ("stuck", "shifted", "drifting", "noisy", "silent")


def broken(frame, name, kind, size):
    """The frame with a fault of five times `size` in the last quarter of one column."""
    values, start = frame[name].to_numpy(copy=True), 3 * len(frame) // 4
    late, count = values[start:], len(frame) - start
    values[start:] = {
        "stuck": frame[name][:start].dropna().iloc[-1],
        "shifted": late + 5 * size,
        "drifting": late + 5 * size * np.arange(count) / count,
        "noisy": late + 5 * size * np.random.default_rng(0).normal(size=count),
        "silent": np.nan,
    }[kind]
    return frame.assign(**{name: values})
