"""Immutable pytrees whose constructors validate, and whose array fields declare their own axes."""

import dataclasses
import functools
import inspect
import re
import types
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple, Self, TypeVar, dataclass_transform, get_args

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtransfer import _checks as checks

Constraint = Literal["positive", "probability", "covariance", "free"]

# The annotations of counts, modes and functions, which cannot be traced.
_STATIC = re.compile(
    r"((typing\.)?Optional\[)?(<class ')?"
    r"(typing\.|collections\.abc\.)?(int|bool|str|Literal|Callable|tuple\[(int|str))\b"
)


def field(
    *,
    default: Any = dataclasses.MISSING,
    axes: int | None = None,
    static: bool = False,
    constraint: Constraint | None = None,
) -> Any:
    """Say more about a field of your own `Rule`, `Algorithm` or `Law` than its annotation does.

    Args:
        default: The value if none is given.
        axes: The number of axes of one value: 0 for a number, 1 for a vector. The field may then have
            leading axes of runs and steps, like a model's matrices. Without it, all runs and steps share the value.
        static: The value is a count or a mode, fixed when the step is compiled. A field annotated `int`,
            `bool`, `str` or `Callable` is static anyway.
        constraint: "positive" (or zero), "probability", "covariance" or "free". New values are checked
            against it, and `tune` keeps to it.

    Returns:
        A declaration, to assign to the field in the class body.

    >>> class Widen(jt.Rule):
    ...     factor: float = jt.field(default=2.0, constraint="positive")
    ...     passes: int = 3
    >>> jax.tree.leaves(Widen(passes=5))
    [2.0]
    """
    if constraint is not None:
        checks.choice(constraint, "constraint", get_args(Constraint))
    core = None if axes is None else checks.count(axes, "axes", least=0)
    metadata = {"core": core, "static": static, "constraint": constraint}
    if default.__hash__ is None:  # an array or a list, which dataclasses refuse as a default
        return dataclasses.field(default_factory=lambda: default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A count or mode. Changing it recompiles."""
    return field(default=default, static=True)


def array(
    core: int | None = None,
    *,
    default: Any = dataclasses.MISSING,
    timed: bool = True,
    constraint: Constraint | None = None,
) -> Any:
    """A field whose last `core` axes are its own. Earlier ones are runs and, if `timed`, the steps."""
    return dataclasses.field(default=default, metadata={"core": core, "timed": timed, "constraint": constraint})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field, static, array))
class Node:
    """Subclasses are frozen dataclasses registered as pytrees.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds one from its leaves.
    """

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            raise TypeError(
                f"{cls.__name__} must not define __init__. "
                "Declare each argument in the class body, as in 'gain: float = 0.5'."
            )
        _declare_fields(cls)
        if not cls.__module__.startswith("jaxtransfer."):
            _check_on_construction(cls)
        dataclasses.dataclass(frozen=True, eq=False)(cls)

        @functools.cache
        def names(static: bool) -> list[str]:
            # Read on first use: cloudpickle makes an empty class, and gives it its fields afterwards.
            return [f.name for f in dataclasses.fields(cls) if bool(f.metadata.get("static")) == static]  # type: ignore[arg-type]

        def flatten(node: Node) -> tuple[list[object], tuple[object, ...]]:
            return [getattr(node, name) for name in names(False)], tuple(getattr(node, name) for name in names(True))

        def flatten_with_keys(node: Node) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            leaves, modes = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, names(False)), leaves, strict=True)), modes

        def unflatten(modes: tuple[object, ...], leaves: Iterable[object]) -> Node:
            return unchecked(cls, **dict(zip(names(True) + names(False), (*modes, *leaves), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy, checked like a new one, in which each keyword of `changes` replaces that argument."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _declare_fields(cls: type) -> None:
    """Make a field of each annotation, and of each new default for an inherited field."""
    inherited: dict[str, dataclasses.Field[object]] = getattr(cls, "__dataclass_fields__", {})
    inherited = {name: f for name, f in inherited.items() if "ClassVar" not in str(f.type)}
    renewed = {name: f.type for name, f in inherited.items() if name in vars(cls)}
    cls.__annotations__ = inspect.get_annotations(cls) | {
        k: v for k, v in renewed.items() if k not in inspect.get_annotations(cls)
    }
    for name, annotation in cls.__annotations__.items():
        if name == "_" or "ClassVar" in str(annotation):
            continue
        given = vars(cls).get(name, dataclasses.MISSING)
        if not isinstance(given, dataclasses.Field):
            setattr(cls, name, given := field(default=given))
            if name in inherited:
                given.metadata, given.kw_only = inherited[name].metadata, inherited[name].kw_only
                continue
        if "static" in given.metadata and _STATIC.match(str(annotation)):
            given.metadata = types.MappingProxyType({**given.metadata, "static": True})


def _check_on_construction(cls: type) -> None:
    """A user's class has its own fields promoted, and its parents' checks made, whether or not it calls `super`."""
    own, names = vars(cls).get("__post_init__"), set(cls.__annotations__) - {"mean"}

    def checked(node: Node) -> None:
        _promote(node, names)
        getattr(super(cls, node), "__post_init__", lambda: None)()  # type: ignore[arg-type]
        if own is not None:
            own(node)

    cls.__post_init__ = checked  # type: ignore[attr-defined]


N = TypeVar("N", bound=Node)


def store(node: Node, /, **values: Any) -> None:
    """Set fields of a node that is still being built, as `__post_init__` must."""
    node.__dict__.update(values)


def unchecked(cls: type[N], /, **values: Any) -> N:
    """A node with exactly these fields, made without its constructor's checks."""
    node = object.__new__(cls)
    store(node, **values)
    return node


def altered(node: N, /, **changes: Any) -> N:
    """`node.replace` without the checks."""
    return unchecked(type(node), **(node.__dict__ | changes))


def _promote(node: Node, names: set[str]) -> None:
    """Turn the numbers and lists in these fields into floats, and check them against their constraints."""
    for f in (f for f in dataclasses.fields(node) if f.name in names):  # type: ignore[arg-type]
        value, name = getattr(node, f.name), f"{f.name} of {type(node).__name__}"
        if f.metadata.get("static"):
            store(node, **{f.name: tuple(value) if isinstance(value, list) else value})
        elif (leaves := jax.tree.leaves(value)) and not _holds_nodes(value) and not isinstance(value, dict):
            if all(isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind in "biu" for leaf in leaves):
                continue  # indices and masks
            if any(isinstance(leaf, str) or callable(leaf) for leaf in leaves):
                raise ValueError(f"{name} must hold numbers, unless it is declared static; got {value!r}")
            value = checks.floats(value, name, check=False)
            if not checks.traced(value):
                if np.isnan(host := np.asarray(value)).any():
                    raise ValueError(f"{name} must be a number, got NaN")
                check_constraint(host, name, f.metadata.get("constraint"))
            store(node, **{f.name: float(value) if isinstance(value, np.ndarray) and not value.ndim else value})


def _holds_nodes(value: object) -> bool:
    def whole(item: object) -> bool:
        return isinstance(item, Node | jax.tree_util.Partial)

    return any(map(whole, jax.tree.leaves(value, whole)))


def check_constraint(host: np.ndarray, name: str, constraint: Constraint | None) -> None:
    if constraint == "covariance" and host.ndim >= 2 and host.shape[-1] == host.shape[-2]:
        checks.covariance(host, name)
    elif constraint not in (None, "free") and (host < 0).any():
        raise ValueError(f"{name} must be non-negative, got {host.min():g}")
    if constraint == "probability" and (host > 1).any():
        raise ValueError(f"{name} must be a probability, from 0 to 1, got {host.max():g}")


class Leaf(NamedTuple):
    """`core` counts the value's own axes, and `timed` says whether it may have one of steps before them.

    `declared` says that its field states `core`, as a model's matrices do and a function's constants do not.
    """

    name: str
    value: Any
    core: int
    timed: bool
    constraint: Constraint | None = None
    declared: bool = True


def describe(
    value: PyTree, name: str = "", core: int | None = None, timed: bool = True, constraint: Constraint | None = None
) -> Iterator[Leaf]:
    """The leaves of a pytree in JAX's order, each with its dotted name and what its field declares."""
    if isinstance(value, Node):
        for f in dataclasses.fields(value):  # type: ignore[arg-type]
            if not (about := f.metadata).get("static"):
                path, in_time = f"{name}.{f.name}".lstrip("."), timed and about.get("timed", True)
                yield from describe(getattr(value, f.name), path, about.get("core"), in_time, about.get("constraint"))
    elif isinstance(value, tuple):
        for i, item in enumerate(value):
            yield from describe(item, f"{name}.{i}", core, timed, constraint)
    else:
        for i, leaf in enumerate(leaves := jax.tree.leaves(value)):
            path = f"{name}.{i}" if len(leaves) > 1 else name
            yield Leaf(path, leaf, np.ndim(leaf) if core is None else core, timed, constraint, core is not None)
