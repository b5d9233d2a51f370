"""One sensor's readings, and the few array shapes in which they are filtered."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

Item = TypeVar("Item")

# Candidates are filtered LANES at a time, on at most BUDGET rows that are padded to one of three
# lengths. So there are few forms to compile, and logs share them.
LANES = 16
BUDGET = 32768
_LENGTHS = (2048, 8192, BUDGET)
_BLOCKS = (256, 4096)


class Series(NamedTuple):
    """Readings in time order. NaN is a gap."""

    seconds: np.ndarray
    values: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def steps(self) -> np.ndarray:
        """The time since the row before."""
        return np.diff(self.seconds, prepend=self.seconds[0])

    def take(self, rows: np.ndarray) -> "Series":
        return Series(self.seconds[rows], self.values[rows])


def repeats(values: np.ndarray) -> np.ndarray:
    """For each reading, how many identical ones came just before it. Gaps do not interrupt a run."""
    rows = np.flatnonzero(~np.isnan(values))
    position = np.arange(len(rows))
    changed = np.diff(values[rows], prepend=np.nan) != 0
    counts = np.zeros(len(values), int)
    counts[rows] = position - np.maximum.accumulate(np.where(changed, position, 0))
    return counts


def without_copies(series: Series, hold: int) -> Series:
    """Blank the first `hold` repeats of each reading. A value that stays longer really is constant."""
    if not hold:
        return series
    counts = repeats(series.values)
    return Series(series.seconds, np.where((counts > 0) & (counts <= hold), np.nan, series.values))


def without_start_up(series: Series, resolution: float) -> Series:
    """Blank up to five first readings, if a leap parts them from the next twenty.

    A filter cannot reject its first reading, and loggers often start with rubbish.
    """
    rows = np.flatnonzero(series.seen)[:26]
    if len(rows) < 12:
        return series
    changes, steps = np.abs(np.diff(series.values[rows])), np.diff(series.seconds[rows])
    usual = max(float(np.quantile(changes[5:], 0.75)), resolution / 2)
    leaps = (changes[:5] > 8 * np.maximum(usual, changes[1:6] / 2)) & (steps[:5] <= 3 * np.median(steps))
    # A leap back from a spike is no start-up: the first reading was sound.
    leaps &= np.abs(series.values[rows[1:6]] - series.values[rows[0]]) > 6 * usual
    if not (usual and leaps.any()):
        return series
    values = series.values.copy()
    values[: rows[np.flatnonzero(leaps)[-1] + 1]] = np.nan
    return Series(series.seconds, values)


def excerpt(wanted: np.ndarray) -> np.ndarray:
    """At most BUDGET rows: all of a short log, or stretches that lead up to rows spread evenly over `wanted`."""
    if len(wanted) <= BUDGET:
        return np.arange(len(wanted))
    anchors = np.flatnonzero(wanted)
    spacing = int(np.median(np.diff(anchors))) if len(anchors) > 1 else len(wanted)
    # Where wanted rows are further apart than the longest stretch, more and shorter stretches reach more of them.
    length = _BLOCKS[1] if spacing < _BLOCKS[0] else int(np.clip(BUDGET // len(anchors), *_BLOCKS))
    count = BUDGET // length
    ends = anchors[(np.arange(1, count + 1) * len(anchors) - 1) // count]
    rows = np.unique(ends[:, None] - np.arange(length))
    return rows[rows >= 0]


def padded(values: np.ndarray, fill: float) -> np.ndarray:
    """Lengthen the first axis to the next of the standard lengths, if there is one."""
    length = next((n for n in _LENGTHS if n >= len(values)), len(values))
    if length == len(values):
        return values
    return np.concatenate([values, np.full((length - len(values), *values.shape[1:]), fill)])


def batches(items: Sequence[Item], rows: int) -> Iterator[tuple[list[Item], int]]:
    """Full batches of `items`, each with the number of its entries that are not filler."""
    width = LANES if rows <= BUDGET else 1
    for first in range(0, len(items), width):
        batch = list(items[first : first + width])
        yield batch + batch[-1:] * (width - len(batch)), len(batch)
