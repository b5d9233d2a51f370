"""Without a reference, the target's next reading is the one witness of whether a source helps."""

import numpy as np

from jaxtransfer.transfer.watch import NOISY, STUCK, SensorWatch

from . import fusion, validation
from .fusion import Numbers
from .settings import RuleSettings
from .timeline import Timeline

# The reserves that are tried, in deviations of the target's forecast error. The last leaves a source no weight.
_RESERVES = np.array([0.0, 0.5, 1.5, 5.0, 100.0])
# The log is judged in stretches, and a loss in one counts this many times a gain in another.
_STRETCHES, _AVERSION = 6, 3.0
# In nats: what each further step of reserve must gain, and the loss at which a source is not used at all.
_STEP, _HOPELESS = 0.7, 10.0
# A forecast error counts in full up to about this many deviations.
_REACH = 4.0


def with_reserves(numbers: Numbers, table: Timeline, rule: RuleSettings, watch: SensorWatch) -> SensorWatch | None:
    """The watch with the reserve for each source under which the target's readings are best foretold.

    None if the sources spoil the forecasts whatever their reserve.
    """
    count, readings = table.readings.shape[1], table.readings[:, 0]
    alone = readings - fusion.fuse(numbers, table.only(0), rule, fusion.FIELDS, watch)["expected"]
    rows = np.flatnonzero(~np.isnan(alone))[1:]
    if len(rows) < validation.LEAST_REFERENCES or not (unit := validation.size(alone[rows])):
        return watch
    stretch = validation.folds(len(rows), _STRETCHES)

    def cost(part: Timeline, reserve: np.ndarray) -> float:
        fused = fusion.fuse(numbers, part, rule, fusion.FIELDS, watch.replace(reserve=reserve))
        lost = _loss((readings - fused["expected"])[rows] / unit) - _loss(alone[rows] / unit)
        # A target that has failed is no witness.
        lost = np.bincount(stretch, np.where(np.isin(fused["fault"][rows, 0], (STUCK, NOISY)), 0, lost))
        return float(np.nan_to_num(np.maximum(lost, _AVERSION * lost).sum(), nan=np.inf))

    reserve, sensors = np.zeros(count), np.arange(count)
    for j in range(1, count):
        part = table.without(sensors > j)
        costs = np.array([cost(part, np.where(sensors == j, unit * size, reserve)) for size in _RESERVES])
        best = np.argmin(costs + _STEP * np.arange(len(costs)))
        reserve[j] = unit * _RESERVES[best]
    return watch.replace(reserve=reserve) if costs[best] < _HOPELESS else None


def _loss(errors: np.ndarray) -> np.ndarray:
    """Half the square, levelling off for outliers."""
    return _REACH**2 / 2 * np.log1p((errors / _REACH) ** 2)
