"""What tuning minimises on one data set, and which part of the data it holds out."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Leaf, altered, describe
from jaxtransfer.engine.gradients import Loss, Reduce
from jaxtransfer.engine.job import Outcome
from jaxtransfer.filters import arguments
from jaxtransfer.filters.base import Filter
from jaxtransfer.filters.result import Result
from jaxtransfer.inference.run import Term, filtering_job
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer.rules import Fusion
from jaxtransfer.transfer.step import Step
from jaxtransfer.tuning import names

Objective = str | Callable[[Result, Any], Array]


@dataclass(frozen=True)
class Case:
    """The arguments of one `run`, and the truth about the state's `components`, NaN where unknown."""

    filter: Filter
    model: StateSpace
    observations: ArrayLike
    source: arguments.Sources = None
    inputs: ArrayLike | None = None
    truth: ArrayLike | None = None
    components: tuple[int, ...] | None = None

    def isolated(self) -> "Case":
        return dataclasses.replace(self, filter=self.filter.algorithm.replace(transfer=None), source=None)


@dataclass(frozen=True)
class _SquaredError:
    components: tuple[int, ...]

    def __call__(self, estimate: Result, step: Step, truth: tuple[Array, Array]) -> Array:
        known, weight = truth
        errors = [
            jnp.where(jnp.isnan(known[i]), 0, step.model.wrap_state(estimate.mean - known[i])[c])
            for i, c in enumerate(self.components)
        ]
        return weight[0] * sum(error * error for error in errors)


def surprise(estimate: Result, step: Step, truth: tuple[Array, Array]) -> Array:
    """The negative log density of a step's observation, times the step's weight."""
    if "log_likelihood" not in estimate.fields:
        raise ValueError("the filter gives no log_likelihood, so it can only be tuned against truth=")
    return -truth[1][0] * estimate.log_likelihood


def total(outcome: Outcome, data: Any) -> Array:
    """The sum of a job's one term, or NaN for a run that broke down."""
    breakdowns, (summed,) = outcome.totals
    return jnp.where(breakdowns > 0, jnp.nan, summed)


@dataclass(frozen=True)
class _Custom:
    """The user's function of one run's result and truth, on a stretch of steps."""

    function: Callable[[Result, Any], Array]
    first: int
    last: int

    def __call__(self, outcome: Outcome, data: Any) -> Array:
        parts = (Result(**outcome.stored), data.truth[0])
        runs = max(len(leaf) for leaf in jax.tree.leaves(parts))
        parts = jax.tree.map(lambda x: jnp.broadcast_to(x, (runs, *x.shape[1:]))[:, self.first : self.last], parts)
        losses = jax.vmap(self.function)(*parts)
        if jnp.shape(losses) != (runs,):
            raise ValueError(f"objective must return one number for one run, got shape {jnp.shape(losses)[1:]}")
        return jnp.where(outcome.totals[0] > 0, jnp.nan, losses)


class Part:
    """The training or the held-out part of a case: some runs or, of a single run, some steps.

    Calling it gives the loss for each of several settings of the numbers in `tuned`.
    """

    def __init__(
        self, case: Case, objective: Objective, tuned: Sequence[str], holdout: float, *, held: bool, settings: int = 1
    ) -> None:
        problem, extent = arguments.for_series(case.filter, case.model, case.observations, case.source, case.inputs, 0)
        runs, steps = int(np.prod(extent.batch)), extent.steps
        truth, components = _truth(case, (*extent.batch, steps))
        scored = truth if objective == "error" or (callable(objective) and truth is not None) else problem.observations
        informative = ~np.isnan(np.asarray(scored)).all(-1).reshape(runs, steps)
        self.rows, window = _split(informative, holdout, held)
        weights = np.zeros((steps, 1))
        weights[window] = len(self.rows) / informative[self.rows, window].sum()

        if "model.sensor.mean" in tuned and any(isinstance(rule, Fusion) for rule in problem.rules):
            raise ValueError("model.sensor.mean is part of a Fusion's data, and cannot be tuned; jt.fit can find it")

        terms: tuple[Term, ...] = ()
        if callable(objective):
            reduce: Reduce = _Custom(objective, window.start, window.stop)
        else:
            terms, reduce = (_SquaredError(components) if objective == "error" else surprise,), total
        if not extent.batch:  # a single run is a batch of one
            extent, problem = extent._replace(batch=(1,)), altered(problem, observations=problem.observations[None])
            truth = None if truth is None else truth[None]
        job, leaves = filtering_job(
            problem, extent, keep=() if terms else None, terms=terms, truth=(truth, weights), sparse=True
        )
        places = _places(describe(job.data(leaves)), names.Catalogue(case.filter, case.model), tuned)
        if any(job.axes[i].runs for i in places):
            raise ValueError("a number that differs between runs cannot be tuned")
        self.dtype, self._names = extent.dtype, list(places.values())
        leaves = [leaf.astype(extent.dtype) if i in places else leaf for i, leaf in enumerate(leaves)]  # from gain=1
        self._loss = Loss(job, leaves, tuple(places), reduce, settings=settings)

    def __call__(self, values: Mapping[str, Array], rows: Array | None = None) -> Array:
        return self._loss([values[name] for name in self._names], self.rows if rows is None else rows)

    def evaluate(
        self, values: Mapping[str, np.ndarray], rows: np.ndarray | None = None, *, gradient: bool = False
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The same losses in NumPy and, with `gradient`, their slopes by name."""
        given = [values[name] for name in self._names]
        losses, slopes = self._loss.evaluate(given, self.rows if rows is None else rows, gradient=gradient)
        by_name: dict[str, np.ndarray] = {}
        for name, slope in zip(self._names, slopes, strict=False):
            by_name[name] = by_name.get(name, 0) + slope
        return losses.astype(float), by_name


def _places(leaves: Iterable[Leaf], catalogue: names.Catalogue, tuned: Sequence[str]) -> dict[int, str]:
    """Where each tuned number stands among the job's leaves. A rule has a copy for each source."""
    places, by_path = {}, {catalogue.leaves[name].name: name for name in tuned}
    for i, leaf in enumerate(leaves):
        path = leaf.name.removeprefix("problem.")
        copied = [f"transfer.{path.split('.', cut)[-1]}" for cut in (1, 2)] if path.startswith("rules.") else []
        for name in {by_path.get(path, ""), *copied} & set(tuned):
            places[i] = name
    if missing := set(tuned) - set(places.values()):
        raise ValueError(f"{', '.join(sorted(missing))} describes a source's raw data, and cannot be tuned")
    return places


def _truth(case: Case, shape: tuple[int, ...]) -> tuple[np.ndarray | None, tuple[int, ...]]:
    size = case.model.state_size
    components = tuple(range(size)) if case.components is None else tuple(case.components)
    if not components or any(checks.count(i, "each of components", least=0) >= size for i in components):
        raise ValueError(f"components must be indices below {size}, got {list(components)}")
    if case.truth is None:
        return None, components
    truth = np.asarray(checks.floats(case.truth, "truth", gaps=True, copy=False))
    truth = truth[..., None] if truth.shape == shape else truth
    if truth.shape == (*shape, size):
        return truth[..., components] if case.components else truth, components
    if truth.shape != (*shape, len(components)):
        raise ValueError(
            f"truth must have shape {(*shape, size)}, or one column for each of components=, got {truth.shape}"
        )
    return truth, components


def _split(informative: np.ndarray, holdout: float, held: bool) -> tuple[np.ndarray, slice]:
    """The runs and the steps of one part. The last of those that can be scored are held out."""
    runs, steps = informative.shape
    usable = np.flatnonzero(informative.any(1) if runs > 1 else informative[0])
    if len(usable) < (least := 2 if holdout else 1):
        kind = "runs" if runs > 1 else "steps"
        raise ValueError(f"tuning needs at least {least} of its {kind} to have something to score, got {len(usable)}")
    if not holdout:
        return usable if runs > 1 else np.arange(1), slice(0, steps)
    cut = min(max(1, round(len(usable) * (1 - holdout))), len(usable) - 1)
    if runs > 1:
        return usable[cut:] if held else usable[:cut], slice(0, steps)
    return np.arange(1), slice(int(usable[cut]), steps) if held else slice(0, int(usable[cut]))
