"""What a study may hold, and how its Python objects appear in a stored record of it."""

import json
import re
from collections.abc import Mapping
from typing import Any

import jax
import msgspec
import numpy as np
import pandas as pd
import xarray

from jaxtransfer._tree import Node, describe
from jaxtransfer.models.motion import Motion
from jaxtransfer.studies.catalogue import DEEPEST

MARK = "<Python: "
_MOST_VALUES = 2 * 10**7
_ARRAYS = (np.ndarray, np.generic, jax.Array, pd.Series, pd.Index)


def is_object(value: object) -> bool:
    """Whether this is something that a file cannot hold: a law, model, rule, filter or function."""
    return isinstance(value, Node | Motion) or callable(value)


class Contents:
    """`value` in the types of JSON, apart from its objects; the number of values in it; and if it has `objects`."""

    def __init__(self, value: object) -> None:
        self.size, self.objects = 0, False
        self.value = self._copy(value, 0)

    def _copy(self, value: object, depth: int) -> Any:
        self.size += 1
        if depth > DEEPEST or self.size > _MOST_VALUES:
            raise ValueError(f"a study holds at most {_MOST_VALUES:,} values, nested at most {DEEPEST} deep")
        if value is None or type(value) in (bool, int, float, str):
            return value
        if is_object(value):
            self.objects = True
            return value
        if isinstance(value, _ARRAYS):
            return self._copy(value.tolist(), depth + 1)
        if isinstance(value, xarray.DataArray | pd.DataFrame):
            return self._copy(value.to_numpy(), depth)
        if isinstance(value, msgspec.Struct):
            return self._copy(msgspec.to_builtins(value), depth)
        if isinstance(value, list | tuple | range):
            return [self._copy(item, depth + 1) for item in value]
        if isinstance(value, Mapping):
            return {self._key(key): self._copy(item, depth + 1) for key, item in value.items()}
        if isinstance(value, int | float | str):  # a subclass, such as an enumeration
            return json.loads(json.dumps(value))
        raise ValueError(
            "a study holds only numbers, text, lists and tables, and from Python also laws, models, rules, "
            f"filters and functions: got a {type(value).__name__}"
        )

    def _key(self, key: object) -> str:
        plain = self._copy(key, 0)
        if is_object(plain) or isinstance(plain, list):
            raise ValueError(f"a key must be text, got a {type(key).__name__}")
        if isinstance(plain, str) and re.search("[\0\ud800-\udfff]", plain):
            raise ValueError(f"the key {plain!r} holds a character that cannot be stored")
        return plain if isinstance(plain, str) else json.dumps(plain)


def record(value: object) -> Any:
    """`value` for JSON. An object leaves a line of text, from which nothing is ever built."""
    if isinstance(value, dict):
        return {key: record(item) for key, item in value.items()}
    if is_object(value):
        text = repr(value) if isinstance(value, Node) else called(value)
        return MARK + " ".join(re.sub(r" at 0x\w+", "", text).split())[:400] + ">"
    return [record(item) for item in value] if isinstance(value, list) else value


def called(function: object) -> str:
    """The name of a function, beneath any `partial`."""
    inner = getattr(function, "func", function)
    return called(inner) if inner is not function else getattr(function, "__name__", type(function).__name__)


class Tokens:
    """Text that is equal for equal tables, where objects are equal if their classes and numbers are."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[list[object], object]] = {}  # keeps each object, so that its id stays its own
        self._numbers: dict[object, int] = {}

    def __call__(self, value: object) -> str:
        return json.dumps(value, default=self._token)

    def _token(self, value: object) -> list[object]:
        if id(value) not in self._seen:
            try:
                number = self._numbers.setdefault(_identity(value), len(self._numbers))
            except (TypeError, ValueError):  # a static field that cannot be hashed or compared
                number = -id(value)
            self._seen[id(value)] = [MARK, number], value
        return self._seen[id(value)][0]


def _identity(value: object) -> object:
    if not isinstance(value, Node | np.ndarray | jax.Array):
        return id(value)
    arrays = [np.asarray(leaf.value) for leaf in describe(value)]
    return jax.tree.structure(value), *((x.dtype.str, x.shape, x.tobytes()) for x in arrays)
