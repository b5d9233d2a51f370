"""Times written as numbers: elapsed time, epoch values and serial dates."""

import re
from fractions import Fraction

import numpy as np

from .cells import contains
from .log import Times
from .provenance import Provenance, shown

SECONDS = {"ns": Fraction(1, 10**9), "us": Fraction(1, 10**6), "ms": Fraction(1, 1000), "s": Fraction(1)}
SECONDS |= {"min": Fraction(60), "h": Fraction(3600), "d": Fraction(86400)}
_SPELLINGS = {
    "ns": "ns|nsec|nanos|nanoseconds",
    "us": "us|µs|μs|usec|micros|microseconds",
    "ms": "ms|msec|millis|milliseconds",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "days?",
}
_EPOCH_RANGE = (631_152_000, 4_102_444_800)  # 1990 to 2100
_LARGEST = 9e18
_YEAR_2010 = 1_262_304_000
_CUSTOMARY_MINUTES = np.array([2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720])
_CUSTOMARY = np.array([*(60 * _CUSTOMARY_MINUTES), *(86400 * np.array([1, 2, 3, 5, 7, 10, 14, 30.5, 91, 365]))])


def unit_in(label: str) -> str | None:
    """The unit with which a label such as 'time_ms', 'TimeUS' or 'Time (min)' ends."""
    words = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z]{3})(?=[A-Z])", " ", label).lower())
    if words and ":" not in label:
        return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, words[-1])), None)
    return None


def split_exactly(values: np.ndarray, cells: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Whole and fractional parts, from the text where it has more digits than float64 holds."""
    known = ~np.isnan(values)
    fraction, whole = np.modf(np.where(known, values, 0))
    whole = whole.astype(np.int64)
    if cells is not None and whole.max() > 1e8:
        digits = np.strings.isdecimal(cells) & known
        whole[digits] = cells[digits].astype(np.int64)
        tails = np.strings.lstrip(cells, "0123456789")
        pointed = known & (np.abs(values) < 2**52) & np.strings.startswith(tails, ".")
        pointed &= np.strings.isdecimal(np.strings.lstrip(tails, ".")) & ~contains(tails, "..")
        pointed &= np.abs(values) > 1e8
        fraction[pointed] = tails[pointed].astype(np.float64)
        whole[pointed] = np.rint(values[pointed] - fraction[pointed])
    return whole, np.where(known, fraction, np.nan)


def check_range(values: np.ndarray, name: str, lines: np.ndarray, provenance: Provenance) -> None:
    """Refuse times that are infinite, or too large for any clock."""
    if (beyond := np.abs(values) > _LARGEST).any():
        raise provenance.error(f"the time in {shown(name)} is infinite or too large.", lines[beyond.argmax()])


def doubt_unit(times: Times, name: str, provenance: Provenance) -> None:
    """Warn if a guessed unit gives a long step that nobody would set, as a fine count since boot does."""
    steps = np.abs(np.diff(times.seconds[:2000]))
    if len(steps := steps[steps > 0]) < 3:
        return
    low, step, high = np.quantile(steps, [0.25, 0.5, 0.75])
    sparse_events = times.clock == "utc" and times.origin > _YEAR_2010 and high - low > step / 5
    if step > 95 and np.abs(step / _CUSTOMARY - 1).min() > 0.02 and not sparse_events:
        provenance.warn(
            f"{shown(name)} was read as {times.form}, which puts the rows {step:,.0f} s apart. "
            "If it counts ms, us or ns since boot, give --time-unit."
        )


def from_counts(whole: np.ndarray, fraction: np.ndarray, unit: str | None) -> Times:
    """Times from numbers in `unit`. Their size tells whether they count from 1970, and in what."""
    known = ~np.isnan(fraction)
    middle = int(np.median(whole[known]))
    epoch = [
        candidate
        for candidate in ([unit] if unit else ["s", "ms", "us", "ns"])
        if _EPOCH_RANGE[0] <= middle * SECONDS[candidate] < _EPOCH_RANGE[1] and candidate != "d"
    ]
    unit = epoch[0] if epoch else unit or "s"
    scale = SECONDS[unit]
    first = int(whole[known].min())
    origin = int(first * scale) if epoch or first > 1e8 else 0
    shift = int(origin / scale)
    seconds = (whole - shift + fraction) * scale.numerator / scale.denominator
    if epoch:
        return Times(seconds, origin, "utc", f"epoch {unit}")
    return Times(seconds, origin, "number", f"numbers in {unit}")
