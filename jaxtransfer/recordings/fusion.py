"""`Consensus` on a `SensorSuite`, run over the rows of a log and tuned on them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxtransfer._tree import altered, array
from jaxtransfer._types import Estimate
from jaxtransfer.filters.base import Algorithm, Filter
from jaxtransfer.filters.consensus import Consensus
from jaxtransfer.filters.kalman import Kalman
from jaxtransfer.filters.problem import BreakdownWarning
from jaxtransfer.filters.result import Result
from jaxtransfer.inference.run import run
from jaxtransfer.inference.smoother import smooth
from jaxtransfer.models.laws import Gaussian
from jaxtransfer.models.model import Model, StateSpace
from jaxtransfer.models.sensors import SensorSuite
from jaxtransfer.transfer.rules import Robust
from jaxtransfer.transfer.step import Step
from jaxtransfer.transfer.watch import SensorWatch
from jaxtransfer.tuning.search import tune

from .settings import RuleSettings
from .timeline import Timeline, padded

# The fields of both classes by name, with `spread`, `step` and `vouched_sd`. An offset is that at the level `centre`.
Numbers: TypeAlias = dict[str, Any]

_SUITE = ("noise_sd", "gain", "delay", "slow_sd", "slow_decay", "level_sd", "slope_sd", "level_decay", "slope_decay")
_FILTER = ("tail", "adaptation", "rate", "volatility", "patience")
_ADDITIVE = ("offset", "delay")
_STEPS = 15
# A larger error, in units, would leave the loss no digits for the others.
_WILDEST = 1e3
FIELDS = ("level", "variance", "mean", "weight", "outlier", "aligned", "expected")


class _Paced(Filter):
    """Makes each row's model from the time since the row before, so that a million matrices are never stored."""

    _: KW_ONLY
    numbers: Numbers
    elapsed: Any = array(0)
    stated: Any = array(1)
    watch: SensorWatch | None
    robust: Robust | None

    @property
    def algorithm(self) -> Algorithm:
        return Kalman()

    def check_model(self, model: StateSpace) -> None:
        pass

    def parts(self) -> tuple[Consensus, Model]:
        numbers = self.current()
        model = _model(numbers, self.elapsed)
        extra = jnp.diag(jnp.maximum(self.stated**2 - numbers["vouched_sd"] ** 2, 0))
        fields = {name: numbers[name] for name in _FILTER}
        filter = Consensus(**fields, watch=self.watch, robust=self.robust)
        return filter, altered(model, sensor=altered(model.sensor, cov=model.sensor.covariance() + extra))

    def current(self) -> Numbers:
        return self.numbers

    def start(self, model: StateSpace, key: Array | None, sources: int) -> PyTree:
        return Consensus(watch=self.watch).start(_model(self.current(), 0.0), key, sources)

    def advance(self, state: PyTree, step: Step) -> tuple[PyTree, Estimate]:
        filter, model = self.parts()
        state, estimate = filter.advance(state, step._replace(model=model))
        level = {"level": estimate["mean"][0], "variance": estimate["cov"][0, 0]}
        return state, estimate | level | {"expected": estimate["predictor"].mean[0]}


class _Candidate(_Paced):
    """The numbers moved by `shifts` times their `reach`, with a normal prior on the shifts in `log_likelihood`.

    With a `reference`, that field scores the estimate against it, by a pseudo-Huber loss of the error over `unit`.
    """

    _: KW_ONLY
    shifts: Any
    reach: Numbers
    prior: Any
    reference: Any = array(0)
    unit: Any = array(0, timed=False)
    weight: Any = array(0, timed=False)

    def current(self) -> Numbers:
        return shifted(self.numbers, self.reach, self.shifts)

    def advance(self, state: PyTree, step: Step) -> tuple[PyTree, Estimate]:
        state, estimate = super().advance(state, step)
        score = estimate["log_likelihood"]
        if self.reference is not None:
            error = jnp.where(jnp.isnan(self.reference), 0, estimate["level"] - self.reference) / self.unit
            score = -4 * (jnp.sqrt(1 + jnp.minimum(error**2, _WILDEST**2) / 4) - 1)
        return state, estimate | {"log_likelihood": self.weight * score - self.prior * (self.shifts**2).sum() / 2}


def shifted(numbers: Numbers, reach: Numbers, shifts: Any) -> Numbers:
    """Offsets and delays move by sums, and the others by factors. So a 0 stays, as does a number without reach."""
    moved, first, xp = dict(numbers), 0, np if isinstance(shifts, np.ndarray) else jnp
    for name in sorted(reach):
        count = np.size(reach[name])
        move = reach[name] * shifts[first : first + count].reshape(np.shape(reach[name]))
        moved[name], first = numbers[name] + move if name in _ADDITIVE else numbers[name] * xp.exp(move), first + count
    return moved | {"rate": xp.minimum(moved["rate"], 1), "volatility": xp.minimum(moved["volatility"], 0.4)}


def _model(numbers: Numbers, elapsed: Any) -> Model:
    centre, spread = numbers["centre"], numbers["spread"]
    offset = numbers["offset"] + (1 - numbers["gain"]) * centre
    suite = SensorSuite(**{name: numbers[name] for name in _SUITE}, offset=offset, centre=centre)
    slope = spread / (10 * numbers["step"]) * numbers["moving"]
    return suite.model(elapsed, level=numbers["first"], spread=spread, slope=slope)


def _arguments(numbers: Numbers, table: Timeline, rule: RuleSettings) -> tuple[dict[str, Any], Model]:
    """The fields of `_Paced`, and a model of the right size. The level starts at the first reading."""
    row, j = divmod(int(np.argmax(~np.isnan(table.readings))), table.readings.shape[1])
    first = numbers["centre"] + (table.readings[row, j] - numbers["centre"] - numbers["offset"][j]) / numbers["gain"][j]
    first = numbers["centre"] if np.isnan(first) else first
    numbers = {name: np.asarray(x, float) for name, x in (numbers | {"first": first}).items()}
    count = len(numbers["gain"])
    outline = Model(
        A=np.eye(count + 2), C=np.eye(count, count + 2), process=Gaussian(1), sensor=Gaussian(1), prior=Gaussian(1)
    )
    return {
        "numbers": numbers,
        "elapsed": padded(table.series(0).steps, 0.0),
        "stated": padded(table.stated, 0.0),
        "robust": Robust(alpha=rule.alpha, beta=rule.beta) if rule.scale_of == "target" and count > 1 else None,
    }, outline


def fuse(
    numbers: Numbers, table: Timeline, rule: RuleSettings, keep: Sequence[str], watch: SensorWatch | None = None
) -> dict[str, np.ndarray]:
    """Fields of the filter's result, with the `level`, its `variance` and a watch's. They are NaN if it broke down."""
    if watch := watch if rule.guarded else None:
        watch = watch.replace(fault_rate=rule.fault_rate, recovery_rate=rule.recovery_rate, tolerance=rule.tolerance)
        keep = (*keep, "trust", "fault", "unresolved")
    fields, outline = _arguments(numbers, table, rule)
    with warnings.catch_warnings(action="ignore", category=BreakdownWarning):
        result = run(_Paced(**fields, watch=watch), outline, padded(table.readings, np.nan), keep=keep)
    found = {name: np.asarray(getattr(result, name))[: len(table.seconds)] for name in keep}
    return {name: x * np.nan for name, x in found.items()} if result.breakdowns else found


def learn_watch(
    table: Timeline, fused: Mapping[str, np.ndarray], first: int, *, prefer_first: bool
) -> SensorWatch | None:
    """One that takes the table for normal, from its row `first` on."""
    if table.readings.shape[1] < 2:
        return None
    aligned = np.nan_to_num(fused["aligned"])
    return SensorWatch.learn(table.readings[first:], aligned[first:]).replace(prefer_first=prefer_first)


def smoothed(numbers: Numbers, table: Timeline, fused: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The level and its variance from all the rows. Padding repeats the last row, in no time."""
    rows, fields = len(table.seconds), _arguments(numbers, table, RuleSettings())[0]
    model, repeated = _model(fields["numbers"], fields["elapsed"]), padded(np.arange(rows), rows - 1)
    model = altered(model, process=altered(model.process, cov=padded(fused["process"], 0.0)))
    result = smooth(model, Result(mean=fused["mean"][repeated], cov=fused["cov"][repeated]))
    return np.asarray(result.mean)[:rows, 0], np.asarray(result.cov)[:rows, 0, 0]


def best_shifts(
    numbers: Numbers,
    reach: Numbers,
    tables: Sequence[Timeline],
    rule: RuleSettings,
    *,
    weights: Sequence[float],
    units: Sequence[float] | None = None,
) -> np.ndarray:
    """Tune on versions of one table: against its reference if there are `units`, and else by likelihood.

    A weight is the number of independent observations that each scored row is worth.
    """
    fields, outline = _arguments(numbers, tables[0], rule)
    candidate = _Candidate(
        **fields,
        watch=None,
        shifts=np.zeros(sum(map(np.size, reach.values()))),
        reach={name: np.asarray(x, float) for name, x in reach.items()},
        prior=np.asarray(1 / len(fields["elapsed"]) / len(tables)),
        reference=None if units is None else padded(tables[0].reference, np.nan),
        unit=np.array(units or [1.0] * len(tables)),
        weight=np.array(weights),
    )
    readings = np.stack([padded(table.readings, np.nan) for table in tables])
    # The last digits of the optimum are far below its sampling error, so the search is cut short.
    with warnings.catch_warnings(action="ignore"):
        tuned = tune(candidate, outline, readings, parameters=["shifts"], steps=_STEPS, starts=1, holdout=0)
    return np.asarray(tuned.values["shifts"])
