"""How healthy sensors of one quantity differ from one another."""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

# A sudden fault shows over the first horizon, and a slow drift over the last. They count comparisons.
HORIZONS = (2, 8, 32)
_DEVIATIONS, _LEAST_COMPARISONS = 3.0, 8


class Normal(NamedTuple):
    """All but `repeats` are in the unit of the level, and 0 for a pair of which too little is known."""

    limits: Float[Array | np.ndarray, "horizons k k"]
    """The largest normal mean difference of each pair, over each horizon."""
    roughness: Float[Array | np.ndarray, "k k"]
    """The standard deviation of the change in that difference, from one comparison to the next."""
    motion: Float[Array | np.ndarray, "k k"]
    """The same for the change of the row's sensor alone."""
    repeats: Float[Array | np.ndarray, " k"]
    """How often each sensor may repeat a reading."""


def learn(readings: np.ndarray, values: np.ndarray) -> Normal:
    """From `readings`, (steps, k) with NaN for gaps, and the same as `values` in the unit of the level."""
    from scipy.signal import lfilter

    seen, count = ~np.isnan(readings), readings.shape[1]
    limits, (roughness, motion) = np.zeros((len(HORIZONS), count, count)), np.zeros((2, count, count))
    latest = np.take_along_axis(values, np.maximum.accumulate(seen * np.arange(len(seen))[:, None]), 0)
    for a, b in itertools.combinations(range(count), 2):
        first, second = latest[_comparisons(seen[:, a], seen[:, b])][:, [a, b]].T
        difference = first - second
        if len(difference) < _LEAST_COMPARISONS:
            continue
        moves = [_change(first), _change(second)]
        least = 1e-3 * max(moves)  # for sensors that copy one another
        sizes = [_size(lfilter([1 / h], [1, 1 / h - 1], _trimmed(difference))) for h in HORIZONS]
        # A fitted offset hides part of a long mean, which cannot really beat that of independent errors.
        sizes = np.maximum(sizes, max(_size(difference), least) / np.sqrt(2 * np.array(HORIZONS) - 1))
        roughness[a, b] = roughness[b, a] = max(_change(difference), least)
        # From 0 for white noise to 1 for a slow difference, which goes further later on than it has so far.
        slowness = max(1 - roughness[a, b] ** 2 / (2 * max(_size(difference), least) ** 2 or 1), 0)
        deviations = (_DEVIATIONS + slowness) * np.sqrt(1 + 2 * np.array(HORIZONS) / len(first))
        limits[:, a, b] = limits[:, b, a] = deviations * sizes
        motion[a, b], motion[b, a] = np.maximum(moves, max(moves) / 10)
    apart = np.abs(latest[:, :, None] - latest[:, None]) > 2 * np.where(limits[0] > 0, limits[0], np.inf)
    repeats = [_repeats(readings[rows, j], apart[rows, j].any(axis=1)) for j, rows in enumerate(seen.T)]
    return Normal(limits, roughness, motion, np.array(repeats))


def _comparisons(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The steps by which both sensors have had news since the last such step."""
    steps, a, b = [], False, False
    for step, (x, y) in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
        a, b = a or x, b or y
        if a and b:
            steps.append(step)
            a = b = False
    return np.array(steps, int)


def _trimmed(values: np.ndarray) -> np.ndarray:
    reach = 4 * np.quantile(np.abs(values), 0.75) or np.inf
    return np.clip(values, -reach, reach)


def _size(values: np.ndarray) -> float:
    """The root mean square, of which outliers and a short fault are only a small part."""
    return float(np.sqrt(np.mean(_trimmed(values) ** 2)))


def _change(values: np.ndarray) -> float:
    """The same for the changes. Those of a coarse sensor are mostly 0, and the others are no outliers."""
    changes = np.abs(np.diff(values))
    reach = max(4 * np.quantile(changes, 0.75), min(np.quantile(changes, 0.98), 4 * np.quantile(changes, 0.9)))
    return float(np.sqrt(np.mean(np.minimum(changes, reach or np.inf) ** 2)))


def _repeats(readings: np.ndarray, apart: np.ndarray) -> float:
    """Well over the longest run of equal readings, except those during which the other sensors went away."""
    run = np.cumsum(np.diff(readings, prepend=np.nan) != 0)
    lengths = np.bincount(run)
    return 1.5 * float(lengths[np.bincount(run, apart) <= 0.2 * lengths].max(initial=1)) + 1
