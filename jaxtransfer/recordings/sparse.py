"""A sparse reference misses much. Between its values, the sensors still show how they differ from one another."""

from collections.abc import Sequence

import numpy as np

from . import moments
from .fusion import Numbers
from .moments import Response
from .regression import location
from .series import Series
from .timeline import Timeline

# A reference is sparse if the sensors can be compared this many times as often.
_SPARSE = 3


def with_slow_errors(table: Timeline, found: Sequence[Response], centre: float) -> list[Response]:
    """A slow error that only the difference of two sensors shows goes to the one whose error is less like noise."""
    found, best = list(found), int(np.argmin([line.error for line in found]))
    aligned = _aligned(table, centre, [line.offset for line in found], [line.gain for line in found])
    for j in range(len(found)):
        if j == best or found[j].wanders or found[best].wanders:
            continue
        if (apart := _differences(table, aligned[j], aligned[best])) is None:
            continue
        _, slow, decay, wanders = moments.error_parts(apart.values - location(apart.values), apart.step)
        if wanders:
            white = {i: min(moments.movement(aligned[i], None).noise_sd, found[i].error) for i in (j, best)}
            i = max(white, key=lambda i: 1 - (white[i] / found[i].error) ** 2 if found[i].error > slow / 2 else -1)
            noise, gain = max(white[i], max(found[i].error ** 2 - slow**2, 0) ** 0.5), abs(found[i].gain)
            found[i] = found[i]._replace(noise_sd=noise * gain, slow_sd=slow * gain, slow_decay=decay, wanders=True)
    return found


def reconciled(numbers: Numbers, table: Timeline, found: Sequence[Response]) -> Numbers:
    """With offsets under which the sensors agree on average. The poorer a sensor, the further its own moves."""
    aligned = _aligned(table, numbers["centre"], numbers["offset"], numbers["gain"])
    errors = np.array([line.error for line in found])
    pairs = [_differences(table, series, aligned[errors.argmin()]) for series in aligned]
    known = np.array([pair is not None for pair in pairs])
    if not known.any():
        return numbers
    above = np.array([0.0 if pair is None else location(pair.values) for pair in pairs])
    moves = known * (above - np.average(above, weights=known * (errors.min() / errors) ** 2))
    return numbers | {"offset": numbers["offset"] + moves * numbers["gain"]}


def redundant(numbers: Numbers, table: Timeline, found: Sequence[Response]) -> np.ndarray:
    """Which sensors only echo another: with the same errors, or so late that it costs more than the reference shows.

    Both matter at rare events, a shared spike or a step, which the reference may never meet.
    """
    aligned = _aligned(table, numbers["centre"], numbers["offset"], numbers["gain"])

    def follows(j: int, leader: int) -> bool:
        if (apart := _differences(table, aligned[j], aligned[leader])) is None:
            return False
        if (now := float(np.mean(apart.values**2))) < (found[j].error / 4) ** 2:
            return leader < j
        step = max(aligned[j].step, aligned[leader].step)
        shifts = (_differences(table, aligned[j], aligned[leader], lag * step) for lag in moments.LAGS)
        later = min(np.inf if x is None else float(np.mean(x.values**2)) for x in shifts)
        return now - later > max(later, 4 * found[j].error ** 2, found[leader].error ** 2)

    sensors = range(len(found))
    echoes = np.array([any(follows(j, leader) for leader in sensors if leader != j) for j in sensors])
    # Sensors of a periodic quantity can each seem to follow the other.
    return echoes & ~echoes.all()


def _aligned(table: Timeline, centre: float, offsets: Sequence[float], gains: Sequence[float]) -> list[Series]:
    """The readings in the unit of the reference, from its first value to its last."""
    first, last = np.flatnonzero(~np.isnan(table.reference))[[0, -1]]
    readings = (table.readings[first : last + 1] - centre - offsets) / gains
    return [Series(table.seconds[first : last + 1], column) for column in readings.T]


def _differences(table: Timeline, one: Series, other: Series, delay: float = 0.0) -> Series | None:
    """What `one` reads above `other`, `delay` later. None if the reference is not sparse beside these."""
    differences = Series(other.seconds, moments.pairs(one, other, delay) - other.values)
    enough = differences.seen.sum() >= _SPARSE * (~np.isnan(table.reference)).sum()
    return differences.take(differences.seen) if enough else None
