"""Sensors with times of their own, brought into one table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .series import Series

# Rows are padded to one of these lengths, so that logs share compiled code.
_LENGTHS = (1024, 2048, 4096, 8192, 32768)
_BLOCKS = (64, 1024)
# A long log is tuned on this many of its rows, and scored on this many.
TUNED, SCORED = 4096, 32768


class Timeline(NamedTuple):
    """A row for each time at which some sensor has one, and a column for each sensor, the target first."""

    seconds: np.ndarray
    readings: np.ndarray
    stated: np.ndarray
    """The standard deviation that a predictor table gives for each of its means, and otherwise 0."""
    reference: np.ndarray

    def series(self, sensor: int) -> Series:
        return Series(self.seconds, self.readings[:, sensor])

    def take(self, rows: np.ndarray) -> "Timeline":
        return Timeline(*(field[rows] for field in self))

    def of(self, sensors: Sequence[int]) -> "Timeline":
        return self._replace(readings=self.readings[:, sensors], stated=self.stated[:, sensors])

    def without(self, blank: np.ndarray) -> "Timeline":
        """With no readings of the sensors that `blank` marks."""
        return self._replace(readings=np.where(blank, np.nan, self.readings))

    def only(self, sensor: int) -> "Timeline":
        """With the other sensors blank."""
        return self.without(np.arange(self.readings.shape[1]) != sensor)


def merge(
    sensors: Sequence[Series], stated: Sequence[np.ndarray | None], reference: np.ndarray
) -> tuple[Timeline, np.ndarray]:
    """The table, and where the target's rows are in it. Rows that share a time pair off in order."""
    own = sensors[0].seconds
    keys, kept = [], []
    for sensor in sensors:
        seconds, rows = sensor.seconds, np.arange(len(sensor.seconds))
        if not np.array_equal(seconds, own):
            rounding = _rounding(seconds, own)
            near = own[np.minimum(np.searchsorted(own, seconds - rounding), len(own) - 1)]
            seconds = np.where(np.abs(near - seconds) <= rounding, near, seconds)
            rows = rows[sensor.seen & (seconds <= own[-1])]
        # Complex numbers sort by the time, and then by the rank among the rows of that time.
        keys.append((seconds + 1j * (np.arange(len(seconds)) - np.searchsorted(seconds, seconds)))[rows])
        kept.append(rows)
    union = np.unique(np.concatenate([keys[0], *(key for key in keys if not np.array_equal(key, keys[0]))]))
    shape = (len(union), len(sensors))
    table = Timeline(union.real.copy(), np.full(shape, np.nan), np.zeros(shape), np.full(len(union), np.nan))
    places = [np.searchsorted(union, key) for key in keys]
    for j, (sensor, sd, rows) in enumerate(zip(sensors, stated, kept, strict=True)):
        table.readings[places[j], j] = sensor.values[rows]
        table.stated[places[j], j] = 0 if sd is None else np.nan_to_num(sd[rows])
    table.reference[places[0]] = reference
    return table, places[0]


def excerpt(wanted: np.ndarray, budget: int) -> np.ndarray:
    """At most `budget` rows: all up to the last `wanted` one, or stretches that lead up to some, spread evenly."""
    anchors = np.flatnonzero(wanted)
    first = max(anchors[0] - _BLOCKS[1], 0)
    if anchors[-1] - first < budget:
        return np.arange(first, anchors[-1] + 1)
    spacing = int(np.median(np.diff(anchors)))
    # Where wanted rows are far apart, more and shorter stretches reach more of them.
    length = _BLOCKS[1] if spacing < _BLOCKS[0] else int(np.clip(budget // len(anchors), *_BLOCKS))
    count = budget // length
    ends = anchors[(np.arange(1, count + 1) * len(anchors) - 1) // count]
    rows = np.unique(ends[:, None] - np.arange(length))
    return rows[rows >= 0]


def padded(values: np.ndarray, fill: float) -> np.ndarray:
    """Lengthen the first axis to the next of the standard lengths, if there is one."""
    length = next((n for n in _LENGTHS if n >= len(values)), len(values))
    if length == len(values):
        return values
    return np.concatenate([values, np.full((length - len(values), *values.shape[1:]), fill)])


def _rounding(source: np.ndarray, target: np.ndarray) -> float:
    return float(4 * np.spacing(max(np.abs(source).max(), np.abs(target).max())))


def latest(source: Series, seconds: np.ndarray, *, same_instant: bool = True) -> np.ndarray:
    """For each of `seconds`, the source's last row that is no gap, or -1."""
    rows = _latest_rows(source.seconds, seconds, same_instant=same_instant)
    filled = np.maximum.accumulate(np.where(source.seen, np.arange(len(source.values)), -1))
    return np.where(rows < 0, -1, filled[rows])


def _latest_rows(source: np.ndarray, target: np.ndarray, *, same_instant: bool) -> np.ndarray:
    """For each target time the last source row up to it, or -1. Rows that share a time pair off in order."""
    rounding = _rounding(source, target)
    first = np.searchsorted(source, target - rounding, "left")
    last = np.searchsorted(source, target + rounding, "right") - 1
    rank = np.arange(len(target)) - np.searchsorted(target, target, "left")
    if not same_instant:
        return np.minimum(first + rank - 1, last)
    final = np.diff(target, append=np.inf) > 0
    return np.where(final, last, np.minimum(first + rank, last))
