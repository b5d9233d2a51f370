"""Checks the arguments of `run`, `init` and `step`, and makes a `Problem` of them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node, altered, describe, unchecked
from jaxtransfer.engine import keys
from jaxtransfer.engine.batch import Extent
from jaxtransfer.filters.late import Backlog
from jaxtransfer.filters.problem import Problem
from jaxtransfer.models.law import Law
from jaxtransfer.models.laws import Gaussian
from jaxtransfer.models.model import StateSpace, check_model, input_series, observation_matrix
from jaxtransfer.transfer.rule import Rule
from jaxtransfer.transfer.rules import Fusion, Robust, Static
from jaxtransfer.transfer.source import Source

if TYPE_CHECKING:
    from jaxtransfer.filters.base import Filter

# What `source=` takes: a predictor, raw readings for `Fusion`, or a list with one of these for each source.
Sources: TypeAlias = Law | Source | ArrayLike | Sequence[Law | Source | ArrayLike] | None


def for_series(
    filter: "Filter",
    model: StateSpace,
    observations: ArrayLike,
    source: Sources,
    inputs: ArrayLike | None,
    key: Array | int | None,
    *,
    gaps: bool | None = None,
) -> tuple[Problem, Extent]:
    """The problem of `run`.

    A caller that has searched the observations and the source, and found nothing infinite, says if they have `gaps`.
    """
    from jaxtransfer.filters.base import Filter

    if not isinstance(filter, Filter):
        raise ValueError(f"filter must be a filter such as Kalman(), got {filter!r}")
    check_model(model)
    filter.check_model(model)
    z = _series(observations, "observations", model.observation_size)
    if source is None and filter.algorithm.transfer is not None:
        raise ValueError("the filter has a transfer rule, so source is needed; for none, leave out transfer=")
    extent = Extent(z.shape[:-2], z.shape[-2], precision(observations, z))
    problem = _with_sources(Problem(filter, model, z, inputs=input_series(model, inputs)), source, series=True)
    seen = set() if gaps is None else set(map(id, jax.tree.leaves(source)))
    gaps = checks.has_gaps(z, "observations") if gaps is None else gaps
    for leaf in (leaf for leaf in describe(problem.source, "source") if id(leaf.value) not in seen):
        gaps |= leaf.core > 0 and checks.has_gaps(
            leaf.value, problem.as_given(leaf.name), infinite=leaf.constraint == "covariance"
        )
    data = _key_data(filter, key, int(np.prod(extent.batch)))
    # A single run gains nothing from knowing that it has no gaps, and so keeps one compiled form.
    gaps = gaps or not extent.batch
    problem = altered(_for_noise(problem), slopes=checks.traced(problem))
    return altered(problem, gaps=gaps, key=None if data is None else data.reshape(*extent.batch, -1)), extent


def for_start(filter: "Filter", model: StateSpace, key: Array | int | None) -> Problem:
    """The problem of `init`."""
    data = _key_data(filter, key, 1)
    # Only the prior matters yet, so the model may still have its axes of steps.
    filter = _for_noise(Problem(filter, model)).filter
    firsts = [x.value[0] if x.timed and np.ndim(x.value) == x.core + 1 else x.value for x in describe(model)]
    model = jax.tree.unflatten(jax.tree.structure(model), firsts)
    return _single(Problem(filter, model, key=None if data is None else data[0]), jnp.result_type(float))


def for_step(
    filter: "Filter",
    model: StateSpace,
    state: PyTree,
    observation: ArrayLike,
    source: Sources,
    inputs: ArrayLike | None,
) -> Problem:
    """The problem of `step`, in the precision of the state."""
    check_model(model)
    filter.check_model(model)
    z = checks.floats(observation, "observation", gaps=True)
    precision(observation, z, stacklevel=5)
    z = z.reshape(1) if z.ndim == 0 else z
    checks.last_axes(z, "observation", (model.observation_size,))
    if inputs is not None:
        inputs = checks.floats(inputs, "inputs")
        inputs = inputs.reshape(1) if inputs.ndim == 0 else inputs
    model.check_inputs(inputs)
    problem = _with_sources(Problem(filter, model, z, inputs=inputs), source, series=False)
    depth = state.depth if isinstance(state, Backlog) else 0
    if problem.oldest > depth:
        raise ValueError(f"a message is {problem.oldest} steps old, but the state keeps {depth}; pass max_age= to init")
    problem = _for_noise(altered(problem, source=tuple(altered(s, oldest=0) for s in problem.source)))
    dtypes = [x.dtype for x in jax.tree.leaves(state) if getattr(x, "dtype", "") in ("float32", "float64")] or [float]
    if not all(isinstance(x, Array | np.ndarray | np.generic | float) for x in jax.tree.leaves(state)):
        raise ValueError(f"state must come from init or step, got {type(state).__name__}")
    return _single(problem, jax.dtypes.canonicalize_dtype(dtypes[0]))


def _for_noise(problem: Problem) -> Problem:
    """Prepare for a noise that is singular, or is traced and may be. A batch of messages is judged by its first run."""
    sensor, rules = problem.model.sensor, problem.filter.algorithm.transfers
    own = [] if any(isinstance(rule, Robust) for rule in rules) or not isinstance(sensor, Gaussian) else [sensor.cov]
    laws = [
        s.predictor
        for s, rule in zip(problem.source, problem.rules, strict=True)
        if not isinstance(rule, Robust | Static)
    ]
    sent = [np.asarray(law.cov) for law in laws if isinstance(law, Gaussian) and not checks.traced(law.cov)]
    covs = [*(cov for cov in own if not checks.traced(cov)), *(cov[(0,) * max(cov.ndim - 3, 0)] for cov in sent)]
    if any(map(checks.singular, covs)):
        return altered(problem, filter=problem.filter.for_exact_readings(), exact=True)
    return altered(problem, exact=None if checks.traced(own) else False)


def _single(problem: Problem, dtype: DTypeLike) -> Problem:
    for leaf in describe(problem):
        if np.ndim(leaf.value) > leaf.core:
            name = problem.as_given(leaf.name)
            raise ValueError(f"{name} must be for one run and one step, got shape {leaf.value.shape}")

    def cast(value: Array) -> Array:
        value = checks.namespace(value).asarray(value)
        return value.astype(dtype) if value.dtype.kind == "f" else value

    return jax.tree.map(cast, problem)


def precision(given: object, values: Array, stacklevel: int = 4) -> np.dtype:
    """The observations decide the precision. Warns when JAX cannot hold it."""
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    if dtype != values.dtype and (np.asarray(given).dtype.kind not in "biu" or np.abs(values).max() > 2**24):
        warnings.warn(
            "float64 data will be rounded to float32, because JAX is in 32-bit mode. To keep the "
            'precision, first call jax.config.update("jax_enable_x64", True).',
            stacklevel=stacklevel,
        )
    return dtype


def _series(value: object, name: str, size: int) -> Array:
    values = checks.floats(value, name, check=False, copy=False)
    shaped = values[:, None] if values.ndim == 1 and size == 1 else values
    if shaped.ndim < 2 or shaped.shape[-1] != size or not shaped.size:
        raise ValueError(f"{name} must have shape (..., steps, {size}), with no empty axis, got {values.shape}")
    return shaped


def _key_data(filter: "Filter", key: Array | int | None, runs: int) -> np.ndarray | Array | None:
    if not filter.algorithm.random:
        return None
    if key is None:
        raise ValueError(f"{type(filter.algorithm).__name__} draws random numbers, so key is needed, such as key=0")
    return keys.for_runs(keys.as_key(key), np.arange(runs))


def _with_sources(problem: Problem, source: Sources, *, series: bool) -> Problem:
    if source is None:
        return problem
    rule = problem.filter.algorithm.transfer
    if rule is None:
        raise ValueError("source was given, but the filter has no rule for it; add one, such as transfer=Robust()")
    listed = list(source) if isinstance(source, list | tuple) else []
    several = bool(listed) and (isinstance(rule, tuple) or any(isinstance(item, Node) for item in listed))
    sources = listed if several else [source]
    rules = rule if isinstance(rule, tuple) else (rule,) * len(sources)
    if len(rules) != len(sources):
        raise ValueError(f"source must list one source for each of the {len(rules)} rules, got {len(sources)}")
    names = [f"source {i}" for i in range(len(sources))] if several else ["source"]
    prepared = tuple(_source(problem, *item, series) for item in zip(rules, sources, names, strict=True))
    # A Fusion's law now travels with its data.
    rules = tuple(altered(r, sensor=None) if isinstance(r, Fusion) else r for r in rules)
    bare = jax.tree.map(
        lambda x: altered(x, sensor=None) if isinstance(x, Fusion) else x,
        problem.filter,
        is_leaf=lambda x: isinstance(x, Fusion),
    )
    return altered(problem, filter=bare, source=prepared, rules=rules, several=several)


def _source(problem: Problem, rule: Rule, source: Sources, name: str, series: bool) -> Source:
    model = problem.model
    given, C = (source.predictor, source.C) if isinstance(source, Source) else (source, None)
    C = None if C is None else observation_matrix(C, model.state_size, f"C of {name}")
    size = rule.message_size(given, model.observation_size if C is None else C.shape[-2])
    if isinstance(rule, Fusion):
        if isinstance(given, Law):
            raise ValueError(f"Fusion takes raw observations as {name}, got a {type(given).__name__} predictor")
        z = _series(given, name, size) if series else checks.floats(given, name, gaps=True).reshape(-1)
        checks.last_axes(z, name, (size,))
        checks.has_gaps(z, name)
        law = rule.sensor.sized(size, "sensor of Fusion")
        law = problem.filter.algorithm.receive_raw(law, z, model.sensor.mean if C is None else 0)
    else:
        if not isinstance(given, Law) or given.mean is None:
            got = "one without a mean" if isinstance(given, Law) else type(given).__name__
            raise ValueError(
                f"{name} must be a predictor, such as result.predictor or Gaussian(covs, mean=means), "
                f"got {got}. Only Fusion takes raw observations."
            )
        law = given.as_series(size) if series else given
        law = problem.filter.algorithm.receive(rule, law.sized(size, name))
    if series and law.mean.ndim < 2:
        raise ValueError(f"mean of {name} must have shape (..., steps, {size}), got {law.mean.shape}")
    # The engine would repeat a single step, as it does a constant matrix.
    if series and law.mean.shape[-2] == 1 and (steps := problem.observations.shape[-2]) > 1:
        raise ValueError(f"mean of {name} must have shape (..., {steps}, {size}), got {law.mean.shape}")
    if not isinstance(source, Source) or source.age is None:
        return unchecked(Source, predictor=law, C=C)
    # No message is about a step before the first.
    oldest = min(source.oldest, problem.observations.shape[-2]) if series else source.oldest
    return unchecked(Source, predictor=law, C=C, age=source.age, oldest=oldest)
