"""Remembers how a call was prepared, so that the same filter and model on new data need not be checked again."""

import functools
from collections import Counter
from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node
from jaxtransfer.compiler import backend
from jaxtransfer.compiler.tracing import staging
from jaxtransfer.filters.problem import Problem
from jaxtransfer.models.laws import Gaussian
from jaxtransfer.transfer.rules import Robust, Static

T = TypeVar("T")

# Beside the work on more bytes of model or of data than these, the checks do not count.
_MOST_BYTES, _MOST_DATA = 1 << 19, 1 << 25
_MOST_CALLS = 64
_flatten = jax.tree_util.default_registry.flatten


class Call(NamedTuple):
    """`arrays` are the leaves of the data, and `key` is all else on which the preparation depends."""

    fixed: PyTree
    key: Hashable
    arrays: list[np.ndarray]
    gaps: bool


def call(filter: object, model: object, options: Hashable, data: PyTree, state: PyTree = None) -> Call | None:
    """A call on (observations, source, inputs), if those are plain arrays with gaps in the first alone."""
    if staging() or backend.obstacle() or not isinstance(filter, Node):
        return None
    arrays, structure = _flatten(data)
    carried, form = _flatten(state)
    given, size, key = len(arrays), 0, [_identity(filter), id(model), options, structure, form, jax.enable_x64.value]
    arrays, gaps = arrays + carried, False
    for i, array in enumerate(arrays):
        if type(array) is not np.ndarray:
            if not _is_plain(array):
                return None
            array = arrays[i] = np.asarray(array)
        key += array.shape, array.dtype
        size += array.nbytes
    if size > _MOST_DATA:
        return None
    for i, array in enumerate(arrays[:given]):
        if array.dtype.char not in "fd":
            return None
        if not checks.finite(array):
            if i or np.isinf(array).any():
                return None
            gaps = True
    return Call((filter, model), (*key, gaps), arrays, gaps)


def _is_plain(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and isinstance(leaf.dtype, np.dtype)


@functools.lru_cache(maxsize=_MOST_CALLS)
def _identity(filter: Node) -> Hashable:
    """The same for equal filters, since a filter is often made anew for each call."""
    numbers, kind = _flatten(filter)
    return _token(kind, *numbers) if set(map(type, numbers)) <= {float} else object()


@functools.lru_cache(maxsize=_MOST_CALLS)
def _token(*parts: Hashable) -> object:
    """Stands for its parts, and is quicker to hash."""
    return object()


def changing(problem: Problem) -> tuple[PyTree, ...]:
    """The parts of a problem that come from the data of a `call`, in its order."""
    return problem.observations, problem.source, problem.inputs


def passed_through(call: Call, problem: Problem, source: PyTree) -> bool:
    """Whether the data went into the problem as they came, and no choice depended on their values."""
    laws = [*jax.tree.leaves(source, lambda x: isinstance(x, Node)), *(s.predictor for s in problem.source)]
    if any(type(law) is not Gaussian for law in laws) or not all(isinstance(r, Robust | Static) for r in problem.rules):
        return False
    pairs = zip(jax.tree.leaves(changing(problem)), call.arrays, strict=False)
    return all(_same(np.ravel(x), y.ravel()) for x, y in pairs)


def _same(taken: np.ndarray, given: np.ndarray) -> bool:
    bits = f"u{taken.itemsize}"
    return np.array_equal(taken.view(bits), given.astype(taken.dtype, copy=False).view(bits))


class CallCache(Generic[T]):
    """What was prepared for the latest calls. It is forgotten if someone has written into the model's arrays."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[PyTree, list[np.ndarray], list[bytes], T]] = {}
        self._seen: Counter[Hashable] = Counter()

    def is_due(self, call: Call) -> bool:
        """Whether to try to prepare a call: the second time that it comes, and then the 4th, the 8th and so on."""
        if len(self._seen) >= _MOST_CALLS:
            self._seen.clear()
        self._seen[call.key] += 1
        return self._seen[call.key] > 1 and self._seen[call.key].bit_count() == 1

    def recall(self, call: Call) -> T | None:
        if (entry := self._known.get(call.key)) is None:
            return None
        return entry[3] if list(map(np.ndarray.tobytes, entry[1])) == entry[2] else None

    def remember(self, call: Call, prepared: T) -> None:
        watched = [leaf for leaf in jax.tree.leaves(call.fixed) if isinstance(leaf, np.ndarray)]
        if sum(x.nbytes for x in watched) <= _MOST_BYTES:
            if len(self._known) >= _MOST_CALLS:
                self._known.clear()
            # Holding the model keeps its id from being used again.
            self._known[call.key] = call.fixed, watched, [x.tobytes() for x in watched], prepared
