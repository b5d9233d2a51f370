"""First guesses, from moments: how a series moves, and how a sensor departs from the truth."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.signal import fftconvolve
from scipy.special import expit

from .regression import huber, location
from .series import Series
from .settings import Motion
from .validation import LEAST_REFERENCES, correlation, independent, size

# The delays that are tried, in steps.
LAGS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32)
# A trend shows in a mean square travel of this many times the fitted one.
_TRENDING = 8.0


class Movement(NamedTuple):
    noise_sd: float
    level_sd: float
    slope_sd: float
    slope_decay: float


class Response(NamedTuple):
    """A sensor reads `centre + offset` at the level `centre`. It is `related` unless its gain may well be 0."""

    offset: float
    gain: float
    delay: float
    noise_sd: float
    slow_sd: float
    slow_decay: float
    related: bool
    wanders: bool
    """Whether its slow error stands clear of chance."""
    tilted: float = 0.0
    """How likely it is that the gain is not exactly 1."""

    @property
    def error(self) -> float:
        """The size of both errors together, in the unit of the truth."""
        return float(np.hypot(self.noise_sd, self.slow_sd) / abs(self.gain))


def typical_change(series: Series) -> float:
    """A positive size for any series that has a reading."""
    values = series.values[series.seen]
    changes = np.abs(np.diff(values))
    return float(np.median(changes[changes > 0])) if changes.any() else 1e-6 * (abs(float(values[0])) or 1)


def movement(series: Series, motion: Motion | None) -> Movement:
    """Fit the mean square distance of a reading from the chord between two others, over spans that double."""
    step, change = series.step, typical_change(series)
    t, x = series.take(series.seen)
    spans = [lag for lag in (1, 2, 4, 8, 16, 32, 64, 128) if len(x) >= max(8 * lag, 12)]
    decays = np.geomspace(1, 1e-3, 7)[2 * (motion == "velocity") :] / step
    found, terms = [], []
    for lag in spans:
        before, after = (
            np.clip(d, 1e-3 * step, 20 * lag * step) for d in (t[lag:-lag] - t[: -2 * lag], t[2 * lag :] - t[lag:-lag])
        )
        share, span = after / (before + after), before + after
        found.append(size(x[lag:-lag] - share * x[: -2 * lag] - (1 - share) * x[2 * lag :]) ** 2)
        bends = [np.mean((before * after) ** 2 / span / (3 + d * span + (d * span) ** 2 / 4)) for d in decays]
        terms.append([np.mean(1 + share**2 + (1 - share) ** 2), np.mean(before * share), *bends])
    variances, decay = np.array([1, 1 / step, 1 / step**3]) * change**2 / 2, decays[2]
    if any(found):
        wanted, least_size = np.array([1, motion != "velocity", motion != "level"]), 1e-3 * change**2
        weights = 1 / np.maximum(found, least_size) / np.sqrt(spans)
        variances, best = _best_decay(np.array(terms) * weights[:, None], found * weights, wanted)
        # A chord hides a steady trend. If the quantity travels much further than the fit allows, that is fitted too.
        lag = spans[-1]
        travel, span = size(x[lag:] - x[:-lag]) ** 2, lag * step
        reach = np.array([2, span, *((span + np.expm1(-decays * span) / decays) / decays**2)])
        if travel > _TRENDING * (reach[[0, 1, 2 + best]] @ variances):
            design = np.vstack([np.array(terms) * weights[:, None], reach / travel])
            variances, best = _best_decay(design, np.r_[found * weights, 1], wanted)
        decay = decays[best]
        # A part that starts at 0 could never grow.
        least = np.maximum(found, least_size)[:, None] / np.array(terms)[:, [0, 1, 2 + best]]
        variances = np.maximum(variances, 0.03 * least.min(axis=0))
    noise, level, slope = np.sqrt(variances).tolist()
    return Movement(noise, level * (motion != "velocity"), slope * (motion != "level"), float(decay))


def _best_decay(design: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, int]:
    """The variances of noise, level and slope, and which of the slope's columns, from the third on, fits best."""
    norms = np.linalg.norm(design, axis=0)
    fits = [nnls((design / norms)[:, [0, 1, i]] * wanted, values) for i in range(2, len(norms))]
    best = int(np.argmin([round(fit[1], 6) for fit in fits]))
    return fits[best][0] / norms[[0, 1, 2 + best]], best


def return_rate(values: np.ndarray) -> float:
    """The rate per entry at which a series forgets its level. It is near 0 unless that happens many times over."""
    centred = values - values.mean()
    products = fftconvolve(centred, centred[::-1])[len(values) - 1 :]
    memory = max(int(np.argmax(products < products[0] / np.e)), 2)
    return max(1 - 8 * memory / len(values), 0.01) / memory


def patience(series: Series) -> float:
    """0 for a sensor whose leaps mostly last, and otherwise the length of its usual bursts of outliers."""
    x = series.values[series.seen]
    changes = np.diff(x)
    if len(changes) < 20:
        return 1.0
    leaps = np.flatnonzero(np.abs(changes[:-3]) > 6 * max(size(changes), typical_change(series)))
    back = np.abs(x[leaps[:, None] + np.arange(2, 5)] - x[leaps, None]) < np.abs(changes[leaps, None]) / 2
    spikes = back.any(axis=1).sum()
    if len(leaps) - 2 * spikes > 2 * spikes + 1:
        return 0.0
    return 1.0 + (spikes > 0.002 * len(x)) + (spikes > 0.02 * len(x))


def pairs(sensor: Series, truth: Series, delay: float = 0.0) -> np.ndarray:
    """What the sensor read `delay` after each true value: NaN, or if few times coincide, interpolated."""
    exact = np.where(truth.seen, sensor.values, np.nan)
    if not sensor.seen.any() or (not delay and (~np.isnan(exact)).sum() >= min(30, truth.seen.sum() / 2)):
        return exact
    (t, x), when = sensor.take(sensor.seen), truth.seconds + delay
    edges, after = np.r_[-np.inf, t, np.inf], np.searchsorted(t, when)
    near = (edges[after + 1] - edges[after] <= 2.5 * sensor.step) | (edges[after + 1] == when)
    return np.where(truth.seen & near, np.interp(when, t, x), np.nan)


def line(sensor: Series, truth: Series, centre: float, *, lagging: bool, noise: float | None = None) -> Response | None:
    """The sensor against the truth, on the same rows. A gain within chance of 1 is 1.

    If another sensor stands for the truth, its `noise` flattens the line, and small departures prove nothing.
    """
    read = pairs(sensor, truth)
    rows = ~np.isnan(read)
    if rows.sum() < LEAST_REFERENCES:
        return None
    z, y = read[rows], truth.values[rows] - centre
    datum, gain = huber(y[:, None], z)
    least = 1e-2 * typical_change(sensor)
    errors = z - datum - gain * y
    doubt = max(size(errors), least) / np.sqrt(independent(errors)) / y.std() if y.std() else np.inf
    related = abs(gain) > 2 * doubt or (abs(gain - 1) < 2 * doubt and np.ptp(z) > 0)
    if noise is not None and y.std():
        gain, doubt = gain / max(1 - noise**2 / y.var(), 0.3), max(doubt, 0.1 * min(1, abs(gain)))
    unbiased = abs(datum - centre) < 3 * size(errors) / np.sqrt(independent(errors))
    tilted = _chance_of_gain(gain, doubt, 0.1 if unbiased else 3.0) if related else 0.0
    gain = 1 + tilted * (gain - 1)
    datum = location(z - gain * y)
    errors = z - datum - gain * y

    delay, narrowed = _delay(sensor, truth, gain, size(errors)) if lagging else (0.0, 1.0)
    spacing = float(np.median(np.diff(truth.seconds[rows]))) or sensor.step
    noise, slow, decay, wanders = error_parts(errors, spacing, least)
    return Response(datum - centre, gain, delay, noise, slow * narrowed**0.5, decay, bool(related), wanders, tilted)


def error_parts(errors: np.ndarray, spacing: float, least: float = 0.0) -> tuple[float, float, float, bool]:
    """The sizes of the white and the slow part, the rate at which that fades, and whether it stands clear of chance."""
    first, fourth = np.clip([correlation(errors, 1), correlation(errors, 4)], 0.02, 0.999)
    kept = np.clip((fourth / first) ** (1 / 3), 0.1, 0.998)
    wanders = bool(first > 3 / np.sqrt(len(errors)))
    share, decay = np.clip(first / kept, 0.05, 0.98) if wanders else 0.02, -np.log(kept if wanders else 0.9) / spacing
    noise, slow = max(size(errors), least) * np.sqrt([1 - share, share])
    return noise, slow, decay, wanders


def _chance_of_gain(gain: float, doubt: float, odds: float) -> float:
    """`odds` are those beforehand, that the gain is out by about a fifth and not exactly 1."""
    score = ((gain - 1) / doubt) ** 2
    return float(expit(score / 2 + np.log(odds / np.hypot(1, 0.2 / doubt))) * (1 - 1 / (1 + score**2)))


def _delay(sensor: Series, truth: Series, gain: float, error: float) -> tuple[float, float]:
    """The shift in time that clearly narrows the errors, and the factor by which it does."""
    best, step = (0.0, 1.0), min(sensor.step, truth.step)
    for lag in sorted((*LAGS, -1, -2, -4, -8), key=abs):
        errors = pairs(sensor, truth, lag * step) - gain * truth.values
        errors = errors[~np.isnan(errors)]
        if len(errors) >= 2 * LEAST_REFERENCES and error:
            narrowed = size(errors - np.median(errors)) / error
            best = (lag * step, narrowed) if narrowed < min(0.95 * best[1], 0.7, 1 - 2.5 / len(errors) ** 0.5) else best
    return best
