"""Where tuning starts, and how far it may move each number."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import moments
from .fusion import Numbers
from .moments import Movement, Response
from .series import Series
from .settings import Motion
from .timeline import Timeline


class Given(NamedTuple):
    """What the user has fixed, and each sensor's rounding. `noise_sd` is NaN where it is to be fitted."""

    motion: Motion | None
    process_sd: float | None
    noise_sd: np.ndarray
    resolution: np.ndarray

    def of(self, sensors: Sequence[int]) -> "Given":
        return self._replace(noise_sd=self.noise_sd[sensors], resolution=self.resolution[sensors])


def lines(table: Timeline, given: Given, centre: float | None = None) -> list[Response | None]:
    """Each sensor against the reference."""
    truth = Series(table.seconds, table.reference)
    centre = float(np.nanmedian(table.reference)) if centre is None else centre
    sensors = map(table.series, range(table.readings.shape[1]))
    return [moments.line(sensor, truth, centre, lagging=given.motion != "level") for sensor in sensors]


def against_reference(
    table: Timeline, found: Sequence[Response], given: Given, centre: float
) -> tuple[Numbers, Numbers]:
    """The numbers, and the reach of each: the standard deviation of its prior."""
    truth = Series(table.seconds, table.reference)
    errors = np.array([line.error for line in found])
    # A sparse reference shows little of the motion, and then the best sensor stands in.
    paces = np.array([table.series(j).step for j in range(len(found))])
    best = int(np.argmin(errors * np.sqrt(paces)))
    dense = truth.step < 1.5 * paces.min() and truth.seen.sum() >= 30
    guide = truth if dense else Series(table.seconds, table.readings[:, best] / found[best].gain)
    moving, values = moments.movement(guide, given.motion), truth.values[truth.seen]
    numbers, reach = start(table, found, moving, given, centre, guide)
    # Only a level that is known to return can be told from a slow error, and only large slow errors make that matter.
    slow = min(line.slow_sd / abs(line.gain) for line in found)
    need = np.clip(2 * slow**2 / values.var(), 0.03, 1) if values.var() and given.process_sd is None else 0.0
    numbers["level_decay"] = need * moments.return_rate(values) / truth.step
    numbers["volatility"] *= 0.15  # the reference shows little of it, and too much hides a failing sensor
    speed = max(moments.size(np.diff(guide.values[guide.seen])), moments.typical_change(guide)) / guide.step
    return numbers, reach | {
        "offset": 0.5 * errors * np.abs(numbers["gain"]),
        "gain": np.minimum(0.5 * errors / max(values.std(), errors.min()), 0.3)
        * np.maximum([line.tilted for line in found], 0.03),
        "delay": 2 * np.minimum(3 * paces.min(), errors / speed) + np.abs(numbers["delay"]) / 2,
        "slow_sd": np.ones(len(found)),
        "slow_decay": np.full(len(found), 2.0),
        "adaptation": np.full(len(found), 1.0),
        "level_decay": 2.0,
        "rate": 1.5,
    }


def start(
    table: Timeline, found: Sequence[Response], moving: Movement, given: Given, centre: float, guide: Series
) -> tuple[Numbers, Numbers]:
    """The same from each sensor's line and the motion of `guide`, with a reach for what a lone sensor can show."""
    numbers: Numbers = {
        name: np.array(x) for name, x in zip(Response._fields[:6], zip(*found, strict=True), strict=False)
    }
    free, adaptive = np.isnan(given.noise_sd), given.process_sd is None
    noise = np.where(free, np.maximum(numbers["noise_sd"], given.resolution / 12**0.5), given.noise_sd)
    if given.process_sd is not None:
        level = given.motion == "level"
        moving = Movement(moving.noise_sd, given.process_sd * level, given.process_sd * (not level), 0.0)
    span = np.subtract(*np.nanquantile(guide.values, [0.9, 0.1]))
    stated = np.where(np.isnan(table.readings), 0, table.stated)
    numbers |= moving._asdict() | {
        "noise_sd": noise,
        "level_decay": 0.0,
        "centre": centre,
        "spread": max(span, 10 * moments.typical_change(guide), *(noise / np.abs(numbers["gain"]))),
        "step": guide.step,
        "moving": float(given.motion != "level"),
        "vouched_sd": np.array([np.quantile(x[x > 0], 0.9) if x.any() else 0.0 for x in stated.T]),
        "tail": np.full(len(found), 0.2),
        "adaptation": 1.0 * free,
        "patience": np.array([moments.patience(table.series(j)) for j in range(len(found))]),
        "rate": 0.12,
        "volatility": 0.02 * (adaptive and free.all()),
    }
    sizes = {"level_sd": 1.0 * adaptive, "slope_sd": 1.0 * adaptive, "slope_decay": 2.0, "volatility": 1.5}
    return numbers, sizes | {"noise_sd": 1.0 * free, "tail": np.full(len(found), 2.0)}
