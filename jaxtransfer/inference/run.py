"""Runs a filter over a series, or a batch of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node, array, describe
from jaxtransfer._types import Estimate
from jaxtransfer.engine.batch import Extent, execute, plan, prepared, unbatch
from jaxtransfer.engine.job import Job, Outcome
from jaxtransfer.filters import arguments, call_cache, evidence
from jaxtransfer.filters import problem as problems
from jaxtransfer.filters.base import Filter
from jaxtransfer.filters.problem import Problem
from jaxtransfer.filters.result import Result, deferred
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer.step import Step

# One term of a sum over steps, from the step's estimate, its data and the true state.
Term = Callable[[Result, Step, PyTree], PyTree]

_CACHE: call_cache.CallCache[tuple[Callable[[Sequence[np.ndarray]], Outcome], tuple[int, ...]]] = call_cache.CallCache()


class _Data(Node):
    problem: Problem
    truth: PyTree = array(1)


@dataclass(frozen=True)
class _Filtering:
    """Stores the fields in `keep`, and adds up the breakdowns and each of `terms`."""

    keep: tuple[str, ...] | None
    terms: tuple[Term, ...]

    def start(self, data: _Data) -> PyTree:
        return data.problem.start(len(data.problem.source))

    def advance(self, data: _Data, state: PyTree) -> tuple[PyTree, Estimate, tuple[Array, list[PyTree]]]:
        step = data.problem.step()
        smoothable = self.keep is None or {"mean", "cov"} <= set(self.keep)
        state, estimate = data.problem.filtered(state, step, smoothable=smoothable)
        broken = (~estimate.pop("healthy")).astype("int32")
        for name in self.keep or ():
            checks.choice(name, "a name in keep", [*Result(**estimate).fields, "breakdowns"])
        kept = {
            name: value for name, value in estimate.items() if self.keep is None or name in (*self.keep, evidence.FIELD)
        }
        return state, kept, (broken, [term(Result(**estimate), step, data.truth) for term in self.terms])


def filtering_job(
    problem: Problem,
    extent: Extent,
    *,
    keep: tuple[str, ...] | None,
    terms: tuple[Term, ...] = (),
    truth: PyTree = None,
    sparse: bool = False,
) -> tuple[Job, list[Array]]:
    """The engine's job for a problem. Its totals are (breakdowns, the sum of each term)."""
    tile = problem.filter.algorithm.runs_at_once
    try:
        return plan(_Filtering(keep, terms), _Data(problem, truth), extent, tile=tile, sparse=sparse)
    except ValueError as error:
        raise ValueError(problem.as_given(str(error).removeprefix("problem."))) from None


def run(
    filter: Filter,
    model: StateSpace,
    observations: ArrayLike,
    *,
    source: arguments.Sources = None,
    inputs: ArrayLike | None = None,
    key: Array | int | None = None,
    keep: Sequence[str] | None = None,
    sparse: bool = False,
) -> Result:
    """Filter a series, or a batch of them. It also works inside `jit`, `vmap` and `grad`.

    Args:
        filter: The algorithm and its transfer rule.
        model: The target's model.
        observations: The readings, (..., steps, nz). Leading axes are independent runs, and NaN marks a missing
            component. Their dtype sets the precision.
        source: A predictor whose mean is (..., steps, nz), or a list of them. `Fusion` takes raw observations.
        inputs: Known inputs, of shape (..., steps, nu).
        key: A JAX key or an integer seed, for `Particle`.
        keep: The names of the fields to store. What is not kept is not computed.
        sparse: Always compile in the zeros and repeats in the model's matrices, and again whenever they move.
            By default that is done for the first three patterns, and any later one is taken as dense.

    Returns:
        A `Result`, with `mean` (..., steps, nx), `cov` (..., steps, nx, nx), `predictor` and further fields.

    >>> model = jt.models.random_walk(q=0.1).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> precise = model.replace(sensor=jt.Gaussian(0.01))
    >>> data = jt.simulate(model, 200, key=0, sources=[precise])
    >>> source = jt.run(jt.Kalman(), precise, data.sources[0])
    >>> target = jt.run(jt.Kalman(transfer=jt.Robust()), model, data.observations, source=source.predictor)
    >>> target.mean.shape, target.cov.shape, target.log_likelihood.shape
    ((200, 1), (200, 1, 1), (200,))
    """
    names = None if keep is None else (keep,) if isinstance(keep, str) else tuple(keep)
    call = call_cache.call(filter, model, (str(names), bool(sparse)), (observations, source, inputs))
    if call is not None and (known := _CACHE.recall(call)) is not None:
        (stored, (breakdowns, _)), batch = known[0](call.arrays), known[1]
        problems.report_breakdowns(filter, breakdowns, batch)
        fields = stored | {"breakdowns": breakdowns}
        return deferred(tuple(fields), lambda name: unbatch(fields[name], batch))
    gaps = None if call is None else call.gaps
    problem, extent = arguments.for_series(filter, model, observations, source, inputs, key, gaps=gaps)
    job, leaves = filtering_job(problem, extent, keep=names, sparse=sparse)
    outcome = execute(job, leaves)
    if call is not None and _CACHE.is_due(call) and call_cache.passed_through(call, problem, source):
        data = ("problem.observations", "problem.source", "problem.inputs")
        places = [i for i, leaf in enumerate(describe(job.data(leaves))) if leaf.name.startswith(data)]
        if problem.key is None and (again := prepared(job, leaves, places)) is not None:
            _CACHE.remember(call, (again, extent.batch))
    problems.report_breakdowns(filter, outcome.totals[0], extent.batch)
    stored, (breakdowns, _) = unbatch(outcome, extent.batch)
    return Result(**stored, breakdowns=breakdowns)
