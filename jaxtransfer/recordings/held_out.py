"""What the held-out blocks of a reference decide: which sensors lead, regression's share, and the band's width."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from jaxtransfer.transfer.watch import SensorWatch

from . import fusion, partner, regression, validation
from .fusion import FIELDS, Numbers
from .jobs import HeldOut
from .settings import Correction, Partner, RuleSettings
from .timeline import Timeline

# The share that regression is expected to deserve. White errors suit the model. Slow ones are seldom quite as it has
# them, and regression has fewer numbers to get wrong.
_WHITE_SHARE, _SLOW_SHARE = 0.3, 0.75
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


class Candidate(NamedTuple):
    """A fit to the reference, or to all of it but one block."""

    numbers: Numbers
    watch: SensorWatch | None
    partner: Partner

    def watching(self, reserved: np.ndarray | None) -> SensorWatch | None:
        """The watch, with the `reserved` sensors kept for a time of need."""
        if self.watch is None or reserved is None:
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


def decide(
    table: Timeline,
    blocks: Sequence[Candidate],
    final: Candidate,
    rule: RuleSettings,
    *,
    reserved: np.ndarray,
    wandering: bool,
) -> tuple[Learnt, HeldOut, np.ndarray]:
    """`blocks` have each left out one fold, and `wandering` says that one of the better sensors has a slow error.

    Also gives the held-out RMSE of each sensor alone.
    """
    checked, count = np.flatnonzero(~np.isnan(table.reference)), table.readings.shape[1]
    fold = validation.folds(len(checked))

    def scored(part: Timeline, reserved: np.ndarray | None = None) -> _Scores:
        every = np.array([fit.scores(part, rule, reserved)[:, checked] for fit in (*blocks, final)])
        filtered, regressed, literal, variance = every[fold, :, np.arange(len(checked))].T
        return _Scores(filtered, regressed, literal, variance, _rms(every[-1, 0]))

    # A tuned rule sets the weights of the sources, which a reserve or regression would overrule.
    free = rule.scale_of == "source"
    reserved = reserved & free
    joint = scored(table, reserved)
    alone = [scored(table.only(j)) for j in range(count)] if count > 1 else [joint]
    apart = np.array([scores.worst for scores in alone])
    spoilt = max(_SPOILT, 1 + 3 / validation.independent(joint.filtered) ** 0.5)
    if free and not reserved.any() and joint.worst > spoilt * apart.min():
        # The model misses something, such as a long lag behind steps. The best sensor then leads, whichever it is.
        others = np.arange(count) != apart.argmin()
        if spoilt * (led := scored(table, others)).worst < joint.worst:
            reserved, joint = others, led

    literal = not reserved.any() and _rms(joint.literal) < _CLEARLY * _rms(joint.regressed)
    share = _share(joint.filtered, joint.partner(literal), _SLOW_SHARE if wandering else _WHITE_SHARE) if free else 0.0
    transfer, *single = ((1 - share) * x.filtered + share * x.partner(literal) for x in (joint, *alone))
    bands = _correction(single[0], alone[0].variance), _correction(transfer, joint.variance)
    blended = replace(final.partner, share=share, literal=literal)
    plain = np.array([regression.yardstick(table, np.array(fit.partner.coefficients)) for fit in blocks])
    return (
        Learnt(final.numbers, [], *bands, blended, watch=final.watching(reserved)),
        HeldOut(checked, single[0], transfer, plain[fold, checked] - table.reference[checked]),
        np.array([_rms(errors) for errors in single]),
    )


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _share(filtered: np.ndarray, regressed: np.ndarray, expected: float) -> float:
    """Regression's weight that the held-out errors favour, drawn towards the expected one as far as it is in doubt."""
    gap = validation.trimmed(regressed - filtered, 8)
    if not gap.any():
        return 0.0
    filtered = validation.trimmed(filtered, 8)
    best = -(filtered @ gap) / (gap @ gap)
    pulls = (filtered + best * gap) * gap
    doubt = pulls.var() / validation.independent(pulls) / np.mean(gap**2) ** 2
    return float(np.clip(expected + (best - expected) / (1 + doubt / 0.25**2), 0, 1))


def _correction(errors: np.ndarray, variances: np.ndarray) -> Correction:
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
