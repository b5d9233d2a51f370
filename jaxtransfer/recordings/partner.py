"""The filter's partner: regression on the readings and on their recent changes.

It can use what the model cannot: errors that the sensors have in common, and a lag of any shape.
"""

from collections.abc import Mapping

import numpy as np
from scipy.signal import lfilter

from . import regression, validation
from .fusion import Numbers
from .settings import Partner
from .timeline import Timeline

# A change is measured from the mean of about this many rows before.
_MEMORIES = (1, 5)
# It counts up to this many of its usual sizes, and its coefficient is held at 0 by this many independent errors.
_REACH, _RIDGE = 4.0, 8.0
# It gives way to the filter at this many times the range of the reference, since a fitted slope fails far outside it.
# With slow errors the filter's gains are hardly surer, and the second number applies.
_RANGES = (1.5, 5.0)


def fit(numbers: Numbers, table: Timeline, fused: Mapping[str, np.ndarray], *, wandering: bool) -> Partner:
    """With no share as yet. `wandering` says that one of the better sensors has a slow error."""
    plain, rows = regression.coefficients(table), regression.fitted_rows(table)
    readings, truth = np.nan_to_num(_believed(numbers, table, fused, literal=True)), table.reference[rows]
    changes = _changes(readings)[rows]
    limits = _REACH * np.array([validation.size(column) for column in changes.T])
    columns = np.column_stack([readings[rows], changes.clip(-limits, limits)])
    held = np.repeat([0, _RIDGE], [len(plain) - 1, len(limits)])
    lagged = regression.huber(columns, truth, held)
    # The changes may explain about as much as plain regression leaves. The less they leave, the surer they are.
    left, before = lagged[0] + columns @ lagged[1:] - truth, plain[0] + readings[rows] @ plain[1:] - truth
    unexplained = min(validation.size(left) / (validation.size(before) or 1), 1) ** 2
    lagged = regression.huber(columns, truth, held * max(unexplained * len(left) / validation.independent(left), 1))
    reach = _RANGES[wandering] * float(np.ptp(truth)) or float(numbers["spread"])
    return Partner(coefficients=plain.tolist(), lagged=lagged.tolist(), limits=limits.tolist(), reach=reach, share=0.0)


def estimate(partner: Partner, numbers: Numbers, table: Timeline, fused: Mapping[str, np.ndarray]) -> np.ndarray:
    readings, limits = _believed(numbers, table, fused, literal=partner.literal), np.array(partner.limits)
    constant, now, before = np.split(np.array(partner.lagged), [1, 1 + readings.shape[1]])
    regressed, level = constant + readings @ now + _changes(readings).clip(-limits, limits) @ before, fused["level"]
    return np.asarray(level + (regressed - level) / (1 + ((level - numbers["centre"]) / partner.reach) ** 4))


def _believed(numbers: Numbers, table: Timeline, fused: Mapping[str, np.ndarray], *, literal: bool) -> np.ndarray:
    """The readings, with the filter's own idea of any that is missing, an outlier or distrusted.

    Sensors that merely disagree give way to that idea too, unless it is `literal`.
    """
    mean, centre, weight = fused["mean"], numbers["centre"], fused["weight"]
    level = mean[:, :1] - centre - numbers["delay"] * mean[:, 1:2]
    expected = centre + numbers["offset"] + numbers["gain"] * level + mean[:, 2:]
    if literal:
        weight = np.where((fused["outlier"] > 0) | (fused.get("fault", 0) > 0), weight, weight > 0)
    return np.asarray(expected + weight * fused.get("trust", 1) * np.nan_to_num(table.readings - expected))


def _changes(readings: np.ndarray) -> np.ndarray:
    """Each reading less an exponential mean of those before it, which is a fading sum of the steps."""
    steps = np.diff(readings, axis=0, prepend=readings[:1])
    return np.hstack([lfilter([1], [1, 1 / memory - 1], steps, axis=0) for memory in _MEMORIES])
