"""Fitting a sensor's filter to its own readings, by how well it forecasts them."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from .series import LANES, Series, excerpt, repeats, without_copies
from .settings import Motion, Sensor
from .tracks import tracks

# The bandwidth is the filter's natural frequency, in radians per typical step.
_BANDWIDTHS = (3e-4, 12.0)
# Scores within this many nats are a tie, which goes to the more cautious candidate.
_TIE = 2.0


class Given(NamedTuple):
    """What the user has fixed."""

    motion: Motion | None = None
    noise_sd: float | None = None
    process_sd: float | None = None


def fit_sensor(series: Series, given: Given) -> Sensor:
    """A coordinate search over the bandwidth, the size of the noise and the treatment of surprises."""
    hold, resolution = _habits(series.values[series.seen])
    series = without_copies(series, hold)
    series = series.take(series.seen)
    changes = np.abs(np.diff(series.values))
    size = float(np.median(changes[changes > 0])) if changes.any() else 1e-6 * (abs(float(series.values[0])) or 1)
    spread = max(float(np.subtract(*np.quantile(series.values, [0.9, 0.1]))), 10 * size, given.noise_sd or 0)
    step = _typical_step(series.steps)
    series = series.take(excerpt(series.seen))
    fits = []
    for motion in (given.motion,) if given.motion else ("level", "velocity"):
        start = Sensor(motion=motion, noise_sd=size, process_sd=0, step=step, spread=spread, resolution=resolution)
        fits.append(_search(series, start, given))
    return replace(max(fits, key=lambda fit: fit[1])[0], hold=hold)


def _search(series: Series, sensor: Sensor, given: Given) -> tuple[Sensor, float]:
    def best(candidates: Sequence[Sensor], tie: float = 0.0) -> tuple[Sensor, float]:
        candidates = [constrained(candidate, given) for candidate in candidates]
        scores = np.nan_to_num([track.score.sum() for track in tracks(series, candidates)], nan=-np.inf)
        index = int(np.argmax(scores >= scores.max() - tie))
        return candidates[index], float(scores[index])

    rates = (0.0, 0.02, 0.1, 0.3) if given.noise_sd is None and given.process_sd is None else (0.0,)
    sensor = replace(sensor, adaptation=rates[-1] / 5)
    widths, sizes = np.geomspace(*_BANDWIDTHS[::-1], LANES), np.geomspace(1, 1 / 64, LANES) * 8
    for zoom in (1.0, 0.25):
        sensor = best([with_bandwidth(sensor, width) for width in widths], _TIE * zoom)[0]
        sensor = best([_scaled(sensor, factor) for factor in sizes**zoom])[0]
        manners = product(rates, (4.0, 2.5, 8.0), (1, 2, 4, 0))
        sensor = best([replace(sensor, adaptation=a, gate=g, patience=p) for a, g, p in manners], _TIE)[0]
        widths = bandwidth(sensor) * np.geomspace(3, 1 / 3, LANES)
    sensor = best([with_bandwidth(sensor, width) for width in widths], _TIE)[0]
    return best([_scaled(sensor, factor) for factor in sizes**0.15])


def constrained(sensor: Sensor, given: Given) -> Sensor:
    """The nearest sensor that has the given noise levels, and no less noise than its own rounding."""
    ratio = sensor.process_sd / sensor.noise_sd
    noise = given.process_sd / ratio if given.process_sd and ratio else sensor.noise_sd
    noise = given.noise_sd or max(noise, sensor.resolution / 12**0.5)
    process = noise * ratio if given.process_sd is None else given.process_sd
    return replace(sensor, noise_sd=float(noise), process_sd=float(process))


def bandwidth(sensor: Sensor) -> float:
    order = _order(sensor)
    return float((sensor.process_sd / sensor.noise_sd * sensor.step ** (order - 0.5)) ** (1 / order))


def with_bandwidth(sensor: Sensor, width: float) -> Sensor:
    """The sensor with another bandwidth, and about the same variance of its forecasts."""
    order, width = _order(sensor), float(np.clip(width, *_BANDWIDTHS))

    def forecast_variance(w: float) -> float:
        return 1 + w + w**2 if order == 1 else 1 + 1.4 * w + w**2 + 0.62 * w**4

    noise = sensor.noise_sd * (forecast_variance(bandwidth(sensor)) / forecast_variance(width)) ** 0.5
    return replace(sensor, noise_sd=noise, process_sd=noise * width**order / sensor.step ** (order - 0.5))


def _order(sensor: Sensor) -> int:
    return 1 if sensor.motion == "level" else 2


def _scaled(sensor: Sensor, factor: float) -> Sensor:
    return replace(sensor, noise_sd=sensor.noise_sd * factor, process_sd=sensor.process_sd * factor)


def _typical_step(steps: np.ndarray) -> float:
    """The mean step, apart from rare long pauses. A median would miss the rate of a log written in bursts."""
    positive = steps[steps > 0]
    return float(np.minimum(positive, np.quantile(positive, 0.98)).mean()) if len(positive) else 1.0


def _habits(readings: np.ndarray) -> tuple[int, float]:
    """How many times the logger copies each reading, and the size of the sensor's rounding.

    A coarse sensor repeats itself too, but then changes by one unit of its rounding.
    """
    levels = np.unique(readings)
    counts = repeats(readings)
    changes = np.abs(np.diff(readings))[counts[1:] == 0]
    if len(changes) < 5:
        return 0, 0.0
    resolution = float(np.diff(levels).min())
    lengths = counts[np.flatnonzero(counts == 0)[1:] - 1]
    copied = np.quantile(lengths, 0.25) >= 1 and np.median(changes) > 2.5 * resolution
    return (int(np.quantile(lengths, 0.9)) if copied else 0), resolution
