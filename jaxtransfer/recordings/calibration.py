"""Fitting a column's numbers against a reference, and scoring them on blocks that were held out."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from jaxtransfer.transfer.watch import SensorWatch

from . import fusion, guesses, partner, regression, sparse, validation
from .fusion import FIELDS, Numbers
from .guesses import Given
from .jobs import HeldOut
from .moments import Response
from .settings import Correction, Partner, RuleSettings
from .timeline import SCORED, TUNED, Timeline, excerpt

# Each sensor alone counts this much beside all together, so that it can carry on when the others fail.
_ALONE = 0.25
# Against the prior, an independent error counts this much: later errors are never quite like those of a calibration.
_WORTH = 0.5
# Regression has fewer numbers to get wrong, so it is expected to deserve most of the estimate.
_EXPECTED_SHARE = 0.75
# It takes the readings literally if that leaves under this share of its error.
_CLEARLY = 0.97
# If all sensors together have this many times the error of one, and chance cannot explain it, the others get a reserve
# of this many spreads.
_SPOILT, _RESERVE = 1.25, 1e3


class Learnt(NamedTuple):
    """`used` lists the table's columns that `numbers` describes. The rest is as in the settings."""

    numbers: Numbers
    used: list[int]
    isolated: Correction = Correction()
    transferred: Correction = Correction()
    partner: Partner | None = None
    held_out: HeldOut | None = None
    watch: SensorWatch | None = None


class _Fitted(NamedTuple):
    numbers: Numbers
    watch: SensorWatch | None
    partner: Partner

    def watching(self, reserved: np.ndarray | None) -> SensorWatch | None:
        """The watch, with the `reserved` sensors kept for a time of need."""
        if self.watch is None or reserved is None or reserved.all():
            return self.watch
        reserve = reserved * float(self.numbers["spread"]) * _RESERVE
        return self.watch.replace(reserve=reserve, prefer_first=self.watch.prefer_first and not reserved[0])

    def scores(self, table: Timeline, rule: RuleSettings, reserved: np.ndarray | None) -> np.ndarray:
        """The arrays of `_Scores`, at every row."""
        fused = fusion.fuse(self.numbers, table, rule, FIELDS, self.watching(reserved))
        both = [partner.estimate(replace(self.partner, literal=x), self.numbers, table, fused) for x in (False, True)]
        return np.array([*([fused["level"], *both] - table.reference), fused["variance"]])


class _Scores(NamedTuple):
    """At each reference value, held out: the errors of the filter and of its partner, and the filter's variance."""

    filtered: np.ndarray
    regressed: np.ndarray
    literal: np.ndarray
    variance: np.ndarray
    fitted: float
    """The filter's RMSE under the final numbers, which can show a false verdict that the others escaped."""

    def partner(self, literal: bool) -> np.ndarray:
        return self.literal if literal else self.regressed

    @property
    def worst(self) -> float:
        return max(_rms(self.filtered), self.fitted)


def calibrate(whole: Timeline, given: Given, rule: RuleSettings) -> Learnt | None:
    """None if too few reference values meet the target's readings."""
    known = ~np.isnan(whole.reference)
    if known.sum() < validation.LEAST_REFERENCES:
        return None
    scored = excerpt(known, SCORED)
    table = whole.take(scored)
    lines = guesses.lines(table, given)
    if lines[0] is None:
        return None

    def attempt(used: list[int]) -> tuple[Learnt, HeldOut, np.ndarray]:
        found = [line for j in used if (line := lines[j])]
        learnt, held_out, alone = _cross_fitted(table.of(used), found, given.of(used), rule)
        return learnt._replace(used=used), held_out._replace(rows=scored[held_out.rows]), alone

    learnt, held_out, alone = attempt([j for j, line in enumerate(lines) if j == 0 or (line and line.related)])
    # A source that adds nothing today is kept for the day the target fails, unless a tuned rule shuts it out even then.
    useful = alone < 0.9 * np.nanstd(table.reference)
    kept = [j for j, good in zip(learnt.used, useful, strict=True) if good or j == 0]
    if rule.scale_of == "target" and kept != learnt.used:
        learnt, held_out, _ = attempt(kept)
    return learnt._replace(held_out=held_out)


def _cross_fitted(
    table: Timeline, found: list[Response], given: Given, rule: RuleSettings
) -> tuple[Learnt, HeldOut, np.ndarray]:
    """Tune without each block in turn, and keep the mean move. Also gives the held-out RMSE of each sensor alone."""
    centre = float(np.nanmedian(table.reference))
    found = sparse.with_slow_errors(table, found, centre)
    start, reach = guesses.against_reference(table, found, given, centre)
    checked = np.flatnonzero(~np.isnan(table.reference))
    fold, truth = validation.folds(len(checked)), table.reference[checked]

    def settled(numbers: Numbers, shifts: np.ndarray, seen: Timeline) -> _Fitted:
        numbers = sparse.reconciled(fusion.shifted(numbers, reach, shifts), table, found)
        fused = fusion.fuse(numbers, table, rule, FIELDS)
        watch = fusion.learn_watch(table, fused, checked[0], prefer_first=not found[0].wanders)
        return _Fitted(numbers, watch, partner.fit(numbers, seen, fused))

    fits, moves = [], []
    for k in range(validation.FOLDS):
        seen = table._replace(reference=table.reference.copy())
        seen.reference[checked[fold == k]] = np.nan
        # A block may hold all that is known of a sensor.
        again = [new or old for new, old in zip(guesses.lines(seen, given, centre), found, strict=True)]
        first = guesses.against_reference(seen, sparse.with_slow_errors(seen, again, centre), given, centre)[0]
        moves.append(_tuned(first, reach, seen.take(excerpt(~np.isnan(seen.reference), TUNED)), rule))
        fits.append(settled(first, moves[-1], seen))
    final = settled(start, np.mean(moves, axis=0), table)

    def scored(part: Timeline, reserved: np.ndarray | None = None) -> _Scores:
        every = np.array([fit.scores(part, rule, reserved)[:, checked] for fit in (*fits, final)])
        filtered, regressed, literal, variance = every[fold, :, np.arange(len(checked))].T
        return _Scores(filtered, regressed, literal, variance, _rms(every[-1, 0]))

    weighed = len(found) > 1 and rule.scale_of == "source"
    reserved = sparse.redundant(final.numbers, table, found) & weighed
    joint = scored(table, reserved)
    alone = [scored(table.only(j)) for j in range(len(found))] if len(found) > 1 else [joint]
    apart = np.array([scores.worst for scores in alone])
    spoilt = max(_SPOILT, 1 + 3 / validation.independent(joint.filtered) ** 0.5)
    if weighed and not reserved.any() and joint.worst > spoilt * apart.min():
        # The model misses something, such as a long lag behind steps. The best sensor then leads, whichever it is.
        others = np.arange(len(found)) != apart.argmin()
        if spoilt * (led := scored(table, others)).worst < joint.worst:
            reserved, joint = others, led
    literal = not reserved.any() and _rms(joint.literal) < _CLEARLY * _rms(joint.regressed)
    # A tuned rule sets the weights of the sources, which regression would overrule.
    share = _share(joint.filtered, joint.partner(literal)) if rule.scale_of == "source" else 0.0
    transfer, *single = ((1 - share) * x.filtered + share * x.partner(literal) for x in (joint, *alone))
    plain = (
        np.array([regression.yardstick(table, np.array(fit.partner.coefficients)) for fit in fits])[fold, checked]
        - truth
    )
    corrections = correction(single[0], alone[0].variance), correction(transfer, joint.variance)
    learnt = Learnt(
        final.numbers,
        [],
        *corrections,
        replace(final.partner, share=share, literal=literal),
        watch=final.watching(reserved),
    )
    return learnt, HeldOut(checked, single[0], transfer, plain), np.sqrt(np.mean(np.square(single), axis=1))


def _tuned(numbers: Numbers, reach: Numbers, table: Timeline, rule: RuleSettings) -> np.ndarray:
    count, known = table.readings.shape[1], ~np.isnan(table.reference)
    tables = [table, *(table.only(j) for j in range(count) if count > 1)]
    errors = [(fusion.fuse(numbers, t, rule, FIELDS)["level"] - table.reference)[known] for t in tables]
    worth = _WORTH * validation.independent(errors[0]) / known.sum()
    units = [max(validation.size(e), 1e-9 * float(numbers["spread"])) for e in errors]
    weights = [worth] + [worth * _ALONE] * (len(tables) - 1)
    return fusion.best_shifts(numbers, reach, tables, rule, weights=weights, units=units)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _share(filtered: np.ndarray, regressed: np.ndarray) -> float:
    """Regression's weight that the held-out errors favour, drawn towards the expected one as far as it is in doubt."""
    gap = validation.trimmed(regressed - filtered, 8)
    if not gap.any():
        return 0.0
    filtered = validation.trimmed(filtered, 8)
    best = -(filtered @ gap) / (gap @ gap)
    pulls = (filtered + best * gap) * gap
    doubt = pulls.var() / validation.independent(pulls) / np.mean(gap**2) ** 2
    return float(np.clip(_EXPECTED_SHARE + (best - _EXPECTED_SHARE) / (1 + doubt / 0.25**2), 0, 1))


def correction(errors: np.ndarray, variances: np.ndarray) -> Correction:
    """The likeliest mixture of the filter's variance and a constant, widened until its band holds 95% of `errors`."""
    squares, usual = np.maximum(validation.trimmed(errors) ** 2, 1e-12 * variances), float(np.median(variances))

    def misfit(share: float) -> float:
        stated = (1 - share) * variances + share * usual
        return float(np.log(np.mean(squares / stated)) + np.mean(np.log(stated)))

    share = min((0.0, 0.25, 0.5, 0.75), key=misfit)
    stated = (1 - share) * variances + share * usual
    scale = max(np.quantile(errors**2 / stated, 0.95) / 1.96**2, np.mean(squares / stated))
    # Few independent errors leave the calibration itself in doubt.
    scale *= 1 + 4 / validation.independent(errors)
    return Correction(scale=float(np.sqrt(scale * (1 - share))), floor=float(np.sqrt(scale * share * usual)))
