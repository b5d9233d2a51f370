"""Fitting a column's numbers against a reference, once without each of its blocks."""

import numpy as np

from . import fusion, guesses, partner, sparse, validation
from .fusion import FIELDS, Numbers
from .guesses import Given
from .held_out import Candidate, Learnt, decide
from .jobs import HeldOut
from .moments import Response
from .settings import RuleSettings
from .timeline import SCORED, TUNED, Timeline, excerpt

# Each sensor alone counts this much beside all together, so that it can carry on when the others fail.
_ALONE = 0.25
# Against the prior, an independent error counts this much: later errors are never quite like those of a calibration.
_WORTH = 0.5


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
    best = min(line.error for line in found)
    wandering = any(line.wanders for line in found if line.error < 2 * best)
    start, reach = guesses.against_reference(table, found, given, centre)
    reserved = sparse.redundant(sparse.reconciled(start, table, found), table, found)
    checked = np.flatnonzero(~np.isnan(table.reference))
    fold = validation.folds(len(checked))

    def settled(numbers: Numbers, shifts: np.ndarray, seen: Timeline) -> Candidate:
        numbers = sparse.reconciled(fusion.shifted(numbers, reach, shifts), table, found)
        fused = fusion.fuse(numbers, table, rule, FIELDS)
        watch = fusion.learn_watch(table, fused, checked[0], prefer_first=not found[0].wanders)
        return Candidate(numbers, watch, partner.fit(numbers, seen, fused, wandering=wandering))

    fits, moves = [], []
    for k in range(validation.FOLDS):
        seen = table._replace(reference=table.reference.copy())
        seen.reference[checked[fold == k]] = np.nan
        # A block may hold all that is known of a sensor.
        again = [new or old for new, old in zip(guesses.lines(seen, given, centre), found, strict=True)]
        first = guesses.against_reference(seen, sparse.with_slow_errors(seen, again, centre), given, centre)[0]
        moves.append(_tuned(first, reach, seen.take(excerpt(~np.isnan(seen.reference), TUNED)), reserved, rule))
        fits.append(settled(first, moves[-1], seen))
    final = settled(start, np.mean(moves, axis=0), table)
    return decide(table, fits, final, rule, reserved=reserved, wandering=wandering)


def _tuned(numbers: Numbers, reach: Numbers, table: Timeline, reserved: np.ndarray, rule: RuleSettings) -> np.ndarray:
    count, known = table.readings.shape[1], ~np.isnan(table.reference)
    tables = [table.without(reserved), *(table.only(j) for j in range(count) if count > 1)]
    errors = [(fusion.fuse(numbers, t, rule, FIELDS)["level"] - table.reference)[known] for t in tables]
    worth = _WORTH * validation.independent(errors[0]) / known.sum()
    units = [max(validation.size(e), 1e-9 * float(numbers["spread"])) for e in errors]
    weights = [worth] + [worth * _ALONE] * (len(tables) - 1)
    return fusion.best_shifts(numbers, reach, tables, rule, weights=weights, units=units)
