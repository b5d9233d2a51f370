"""Fitting a column's numbers without a reference. The target is then the datum."""

import numpy as np
from msgspec.structs import replace
from numpy.lib.stride_tricks import sliding_window_view

from jaxtransfer.transfer.watch import SensorWatch

from . import fusion, guesses, moments, reserves, validation
from .fusion import Numbers
from .guesses import Given
from .held_out import Learnt
from .moments import Response
from .settings import Correction, RuleSettings
from .timeline import SCORED, TUNED, Timeline, excerpt

# The log likelihood that a slope must gain to be kept.
_SLOPE_COST = 4.0
# A shift shows in the medians of this many readings on each side, as this many deviations of the difference before it.
_SIDE, _SHIFT = 9, 6.0


def fit_alone(whole: Timeline, given: Given) -> Numbers:
    """One sensor, by the likelihood of its own readings."""
    table = whole.take(whole.series(0).seen)
    table = table.take(excerpt(table.series(0).seen, TUNED))
    if given.motion:
        return _likeliest(table, given)
    fits = [_likeliest(table, given._replace(motion=motion)) for motion in ("level", None)]
    plain, mixed = (fusion.fuse(x, table, RuleSettings(), ["log_likelihood"])["log_likelihood"].sum() for x in fits)
    return fits[int(mixed > plain + _SLOPE_COST)]


def _likeliest(table: Timeline, given: Given) -> Numbers:
    series, rule = table.series(0), RuleSettings()
    moving = moments.movement(series, given.motion)
    # Where the readings leave the noise open, the safer guess is the smaller, which smooths less.
    datum = Response(0.0, 1.0, 0.0, moving.noise_sd / 3, 0.0, 0.0, related=True, wanders=False)
    numbers, reach = guesses.start(table, [datum], moving, given, float(np.median(series.values)), series)
    numbers = fusion.shifted(numbers, reach, fusion.best_shifts(numbers, reach, [table], rule, weights=[1.0]))
    rounding = np.where(np.isnan(given.noise_sd), given.resolution / 12**0.5, 0)
    return numbers | {"noise_sd": np.maximum(numbers["noise_sd"], rounding)}


def fit_together(whole: Timeline, given: Given, rule: RuleSettings) -> Learnt:
    """Each source is calibrated against the target, and bears all of their lasting disagreement.

    So it can only take out what the target's own readings show to be noise.
    """
    own = fit_alone(whole.of([0]), given.of([0]))
    table = whole.take(excerpt(whole.series(0).seen, SCORED))
    noise, centre = float(own["noise_sd"][0]), own["centre"]
    ends = [_first_shift(table, j, noise, centre) for j in range(1, table.readings.shape[1])]
    table = table.take(np.arange(min(ends, default=len(table.seconds))))
    target = table.series(0)
    found, doubts = {0: Response(0.0, 1.0, 0.0, noise, 0.0, 0.0, related=True, wanders=False)}, []
    for j in range(1, table.readings.shape[1]):
        source = table.series(j)
        line = moments.line(source, target, centre, lagging=False, noise=noise)
        if line and line.related:
            # What the differences have of white noise beyond the target's is the source's, whatever it shows alone.
            white = max(moments.movement(source, None).noise_sd ** 2, line.noise_sd**2 - (line.gain * noise) ** 2)
            line = line._replace(noise_sd=white**0.5)
            doubts.append(_disagreement(table, j, line, noise, centre))
            # An unchecked slow error may follow the quantity, as a lag does, and then harms more than its size says.
            found[j] = line._replace(slow_sd=line.slow_sd * (1 + line.wanders))
    # Noise that is small beside the changes of so few readings cannot be seen, so the band allows for it.
    unseen = max(moments.typical_change(target) ** 2 / target.seen.sum() ** 0.5 - noise**2, 0) * np.isnan(
        given.noise_sd[0]
    )
    if len(found) == 1:
        return Learnt(own, [0], Correction(floor=float(unseen**0.5)))
    used = list(found)
    table = table.of(used)
    numbers = guesses.start(
        table, list(found.values()), moments.movement(target, None), given.of(used), centre, target
    )[0]
    numbers |= {name: np.r_[x, numbers[name][1:]] if np.ndim(x) else x for name, x in own.items()}
    # Two sensors with independent errors of one size each have half of their mean square difference.
    band = Correction(floor=float(np.sqrt(np.median(doubts) / 2 + unseen)))
    watch = fusion.learn_watch(table, fusion.fuse(numbers, table, rule, fusion.FIELDS), 0, prefer_first=True)
    # A tuned rule sets the weights of the sources itself.
    if watch and rule.scale_of == "source":
        watch = reserves.with_reserves(numbers, table, replace(rule, guarded=True), watch)
    if watch is None or _overreaches(numbers, table, rule, watch, band.floor):
        return Learnt(own, [0], band)
    return Learnt(numbers, used, band, band, watch=watch)


def _first_shift(table: Timeline, j: int, noise: float, centre: float) -> int:
    """The row at which a source and the target part suddenly and for good, or else the number of rows.

    The calibration ends there, or it would take the failure for normal and nothing would be reported.
    """
    read, target = moments.pairs(table.series(j), table.series(0)), table.readings[:, 0]
    rows = np.flatnonzero(~np.isnan(read))
    if len(rows) < 10 * _SIDE:
        return len(target)
    start = table.take(np.arange(rows[len(rows) // 4]))
    line = moments.line(start.series(j), start.series(0), centre, lagging=False, noise=noise)
    if not (line and line.related):
        return len(target)
    apart = (read - line.gain * target)[rows]
    medians = np.median(sliding_window_view(apart, _SIDE), axis=1)
    steps = np.abs(medians[_SIDE:] - medians[:-_SIDE])
    at = int(steps.argmax()) + _SIDE // 2
    before = np.median(apart[:at])
    least = max(_SHIFT * validation.size(apart[:at] - before), 2 * moments.typical_change(table.series(j)))
    lasting = abs(np.median(apart[at:]) - before) > steps.max() / 2
    return int(rows[at]) if at >= len(rows) // 4 and steps.max() > least and lasting else len(target)


def _overreaches(
    numbers: Numbers, table: Timeline, rule: RuleSettings, watch: SensorWatch | None, floor: float
) -> bool:
    """Whether the sources move the estimate further than its uncertainty allows, or, under a tuned rule, not at all."""
    both, alone = (
        fusion.fuse(numbers, t, replace(rule, guarded=True), fusion.FIELDS, watch) for t in (table, table.only(0))
    )
    rows = table.series(0).seen & ~np.isin(both["fault"][:, 0], (1, 2))
    moves = np.mean(((both["level"] - alone["level"]) ** 2 / (alone["variance"] + floor**2))[rows])
    return not (moves <= 2 and (rule.scale_of == "source" or moves > 1e-6))


def _disagreement(table: Timeline, j: int, line: Response, noise: float, centre: float) -> float:
    """The mean square of what noise does not explain of a source's difference from the target.

    That includes their offset and gain, unless these are so far out that the units must differ.
    """
    target = table.series(0)
    alike = 1 / 3 < line.gain < 3 and abs(line.offset) < max(
        2 * np.nanstd(target.values), 0.1 * abs(centre), 10 * noise
    )
    if not alike:
        return float((line.slow_sd / line.gain) ** 2)
    differences = moments.pairs(table.series(j), target) - target.values
    return max(validation.size(differences[~np.isnan(differences)]) ** 2 - noise**2 - line.noise_sd**2, 0)
