"""One step on live data. Its arithmetic takes less than a microsecond, so what counts is the Python around it."""

import functools
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._tree import altered
from jaxtransfer._types import Estimate
from jaxtransfer.compiler import backend
from jaxtransfer.compiler.arrays import adopt
from jaxtransfer.compiler.kernel import COMPILING
from jaxtransfer.compiler.limits import Unsupported
from jaxtransfer.compiler.straight import Straight
from jaxtransfer.compiler.tracing import conventions, staging
from jaxtransfer.filters import arguments, call_cache
from jaxtransfer.filters.problem import Problem
from jaxtransfer.filters.result import Result, deferred
from jaxtransfer.models.model import StateSpace

if TYPE_CHECKING:
    from jaxtransfer.filters.base import Filter

# The new state, the estimate, and whether it is healthy.
Stepped = tuple[PyTree, Result, Literal[True] | Array | np.ndarray]


@conventions()
def _advance(data: tuple[PyTree, ...], state: PyTree, rest: Problem) -> tuple[Array, PyTree, Estimate]:
    state, estimate = altered(rest, observations=data[0], source=data[1], inputs=data[2]).advance(state)
    healthy = estimate.pop("healthy")
    return healthy, state, estimate | {"breakdowns": (~healthy).astype("int32")}


_jitted = jax.jit(_advance)


class _Kernel:
    """`_advance` as machine code. The state that it returns holds NumPy arrays, which cost the least."""

    def __init__(self, structure: Any, shapes: list[jax.ShapeDtypeStruct]) -> None:
        function, (_, state, estimate) = jax.make_jaxpr(_advance, return_shape=True)(*structure.unflatten(shapes))
        self._code = Straight(function)
        self._state: Any = jax.tree.structure(state)
        self._head, self._fields = slice(1 + len(jax.tree.leaves(state))), {}
        first = self._head.stop
        for name in sorted(estimate):
            field: Any = jax.tree.structure(estimate[name])
            self._fields[name] = field, slice(first, first := first + field.num_leaves)
        self._names = tuple(self._fields)

    def __call__(self, given: bytes) -> Stepped:
        memory = self._code(given)
        healthy, *state = self._code.read(memory, self._head)
        backend.record(self._code.backend)

        def field(name: str) -> PyTree:
            structure, which = self._fields[name]
            return structure.unflatten([adopt(x, x.shape) for x in self._code.read(memory, which)])

        return self._state.unflatten(state), deferred(self._names, field), True if healthy else healthy


@functools.lru_cache(maxsize=128)
def _kernel(structure: PyTreeDef, shapes: tuple[tuple[tuple[int, ...], np.dtype], ...], wide: bool) -> _Kernel | str:
    try:
        return _Kernel(structure, [jax.ShapeDtypeStruct(*each) for each in shapes])
    except Unsupported as reason:
        return str(reason)


class _Prepared(NamedTuple):
    """The types that the kernel takes its data and state in, and the bytes of its other arguments."""

    kernel: _Kernel
    dtypes: list[np.dtype]
    rest: bytes


_CACHE: call_cache.CallCache[_Prepared] = call_cache.CallCache()


def step(
    filter: "Filter",
    model: StateSpace,
    state: PyTree,
    observation: ArrayLike,
    source: arguments.Sources,
    inputs: ArrayLike | None,
) -> Stepped:
    """`Filter.step`, but for its warning."""
    call = call_cache.call(filter, model, None, (_array(observation), source, _array(inputs)), state)
    if call is not None and (known := _CACHE.recall(call)) is not None:
        pairs = zip(call.arrays, known.dtypes, strict=True)
        return known.kernel(b"".join([x.astype(dtype, copy=False).tobytes() for x, dtype in pairs]) + known.rest)

    problem = arguments.for_step(filter, model, state, observation, source, inputs)
    parts = call_cache.changing(problem), state, altered(problem, observations=None, source=(), inputs=None)
    leaves, structure = jax.tree.flatten(parts)
    kernel: _Kernel | str | None = backend.obstacle() or _obstacle(leaves)
    if kernel is None:
        arrays = [x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False) for x in map(np.asarray, leaves)]
        with COMPILING:
            kernel = _kernel(structure, tuple((x.shape, x.dtype) for x in arrays), jax.enable_x64.value)
    if isinstance(kernel, str):
        backend.record(backend.Backend("xla", kernel))
        healthy, state, estimate = _jitted(*parts)
        return state, Result(**estimate), healthy
    if call is not None and _CACHE.is_due(call) and call_cache.passed_through(call, problem, source):
        given, rest = arrays[: len(call.arrays)], arrays[len(call.arrays) :]
        _CACHE.remember(call, _Prepared(kernel, [x.dtype for x in given], b"".join(x.tobytes() for x in rest)))
    return kernel(b"".join([x.tobytes() for x in arrays]))


def _array(value: Any) -> ArrayLike | None:
    """A reading may come as a number, or as a list of them."""
    listed = type(value) in (list, tuple) and set(map(type, value)) <= {float, np.float64}
    return np.asarray(value) if listed or isinstance(value, float | np.floating) else value


def _obstacle(leaves: list[ArrayLike]) -> str | None:
    if staging() or checks.traced(leaves):
        return "a single step is part of a transformed function"
    return None if all(isinstance(getattr(x, "dtype", np.dtype(float)), np.dtype) for x in leaves) else "random keys"
