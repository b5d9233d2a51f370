"""Fills in a study's tables at one grid point: each "$name", and each function of the axes."""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any

from jax.tree_util import Partial

from jaxtransfer._checks import suggest
from jaxtransfer._tree import Node
from jaxtransfer.studies.catalogue import DEEPEST
from jaxtransfer.studies.python_objects import MARK, Contents, Tokens, called
from jaxtransfer.studies.schema import Table, place

# How far "$names" may multiply the values that a study was written with.
_MOST_GROWTH = 100

Place = tuple[str | int, ...]


class Filler:
    """A function is called once for each set of values that it takes. `used` collects the names that were read."""

    def __init__(self, size: int) -> None:
        self.used: set[str] = set()
        self._limit = 10**4 + _MOST_GROWTH * size
        self._tokens = Tokens()
        self._returned: dict[str, Contents] = {}

    def __call__(self, tables: Table, values: Table) -> Table:
        self._values, self._room = values, self._limit
        return self._fill(tables, (), ())

    def _fill(self, item: Any, where: Place, chain: tuple[str, ...]) -> Any:
        self._room -= 1
        if self._room < 0:
            raise ValueError(f'the "$names" multiply the study to over {_MOST_GROWTH} times its size')
        if len(where) + len(chain) > DEEPEST:
            raise ValueError(f'tables, "$names" and functions are nested over {DEEPEST} deep')
        if isinstance(item, dict):
            return {key: self._fill(value, (*where, key), chain) for key, value in item.items()}
        if isinstance(item, list):
            return [self._fill(value, (*where, i), chain) for i, value in enumerate(item)]
        if isinstance(item, str) and item.startswith("$"):
            return self._look_up(item[1:], where, chain)
        if isinstance(item, str) and item.startswith(MARK):
            raise ValueError(f"{_dotted(where)} was a Python object, which a record does not hold: give it again")
        is_type = where[-1:] == ("type",) and isinstance(item, type)
        if callable(item) and not isinstance(item, Node | Partial) and not is_type:
            return self._apply(item, where, chain)
        return item

    def _look_up(self, name: str, where: Place, chain: tuple[str, ...]) -> Any:
        if name not in self._values:
            raise ValueError(f'"${name}" is neither an axis nor in [parameters]. {self._hint(name)}')
        if name in chain:
            raise ValueError(f'"${name}" is defined in terms of itself')
        self.used.add(name)
        return self._fill(self._values[name], where, (*chain, name))

    def _apply(self, function: Callable[..., Any], where: Place, chain: tuple[str, ...]) -> Any:
        """Where a model or a metric has a function of its own, one whose first argument is no axis is that function."""
        parameters = _parameters(function)
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        may_be_own = where[-1] in ("motion", "observation") or where[0] == "metrics"
        own = may_be_own and not (named[0].name in self._values if named else not parameters)
        names = [p.name for p in named if p.name in self._values]
        if not own and any(p.kind is p.VAR_KEYWORD for p in parameters):
            names = [name for name in self._values if name not in chain]
        if own and not names:
            return function
        arguments = {name: self._look_up(name, where, chain) for name in names}
        key = self._tokens([function, arguments])
        if key not in self._returned:
            with place(f"{_dotted(where)}: the function {called(function)}"):
                made = _bound(function, arguments) if own else self._call(function, named, arguments)
                self._returned[key] = Contents(made)
        self._room += self._returned[key].size
        return self._fill(self._returned[key].value, where, (*chain, ""))

    def _call(self, function: Callable[..., Any], named: list[Parameter], arguments: Table) -> Any:
        for p in named:
            if p.name not in arguments and p.default is p.empty:
                raise ValueError(f"it takes '{p.name}', which is neither an axis nor a parameter. {self._hint(p.name)}")
        by_position = {p.name: arguments.get(p.name, p.default) for p in named if p.kind is p.POSITIONAL_ONLY}
        return function(*by_position.values(), **{k: v for k, v in arguments.items() if k not in by_position})

    def _hint(self, name: str) -> str:
        return suggest(name, self._values) if self._values else "The study has none."


def _parameters(function: Callable[..., Any]) -> list[Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # written in C
        return [Parameter("arguments", Parameter.VAR_POSITIONAL)]


def _bound(function: Callable[..., Any], arguments: Table) -> Partial:
    """Real numbers are bound as data, so that a model needs no new compilation for each."""
    numbers = {name: value for name, value in arguments.items() if isinstance(value, float)}
    modes = {name: value for name, value in arguments.items() if name not in numbers}
    return Partial(functools.partial(function, **modes) if modes else function, **numbers)


def _dotted(where: Place) -> str:
    return ".".join(map(str, where))
