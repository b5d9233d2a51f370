"""A study that has been read: its grid, and its tables at each point of it."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from jaxtransfer._checks import suggest
from jaxtransfer.studies import schema
from jaxtransfer.studies.schema import Document, Range, Table, place

# The other columns and dimensions of the outputs.
RESERVED = (
    "filter",
    "run",
    "metric",
    "mean",
    "median",
    "q25",
    "q75",
    "stderr",
    "diverged",
    "baseline",
    "change",
    "change_stderr",
)
_VARIABLE = ("model", "truth", "target", "source", "filters", "inputs")
_MOST_CELLS = 10**6


class Axis(NamedTuple):
    """The values along an axis, and the parameters that each of them sets."""

    values: list[Any]
    settings: list[Table]


class Study:
    def __init__(self, tables: Mapping[str, Any], **overrides: Any) -> None:
        if isinstance(version := tables.get("version"), int) and version != schema.VERSION:
            raise ValueError(f"the study has format version {version}; this jaxtransfer reads {schema.VERSION}")
        given = {**tables, **{name: value for name, value in overrides.items() if value is not None}}
        try:
            given = json.loads(json.dumps(given, default=_plain))
        except (TypeError, RecursionError) as error:
            raise ValueError(f"a study holds only numbers, text, lists and tables: {error}") from None
        self.document = document = schema.convert(given, Document)
        self.axes: dict[str, Axis] = {}
        for name, spec in document.axes.items():
            with place(f"[axes] {name}"):
                self.axes[name] = _axis(name, spec)
        self.shape = (len(document.filters), *(len(axis.values) for axis in self.axes.values()))
        if math.prod(self.shape) > _MOST_CELLS:
            raise ValueError(f"filters times grid points is {math.prod(self.shape):,}; the limit is {_MOST_CELLS:,}")

    @property
    def json(self) -> str:
        """The whole study, with every default written out."""
        return json.dumps(msgspec.to_builtins(self.document))

    def points(self) -> Iterator[tuple[Table, Table]]:
        """Each grid point, last axis fastest, and the tables with its "$names" filled in."""
        used: set[str] = set()
        tables = {name: getattr(self.document, name) for name in _VARIABLE}
        for picks in itertools.product(*(zip(*axis, strict=True) for axis in self.axes.values())):
            values = self.document.parameters | {name: v for _, setting in picks for name, v in setting.items()}
            point = {name: value for name, (value, _) in zip(self.axes, picks, strict=True)}
            yield point, _fill(tables, values, used, ())
        declared = {name for axis in self.axes.values() for setting in axis.settings for name in setting}
        for name in sorted((declared | set(self.document.parameters)) - used):
            raise ValueError(f'{name} would change nothing: no setting has the value "${name}"')


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if not hasattr(value, "tolist") and not isinstance(value, msgspec.Struct):
        raise TypeError(f"got a {type(value).__name__}")
    return msgspec.to_builtins(value) if isinstance(value, msgspec.Struct) else value.tolist()


def check_name(name: str) -> None:
    if name in RESERVED or not name.isidentifier():
        raise ValueError(f"'{name}' cannot be a name: use letters, digits and _, and none of {', '.join(RESERVED)}")


def _axis(name: str, spec: list[Any] | Table) -> Axis:
    check_name(name)
    if isinstance(spec, dict) and spec and all(isinstance(case, dict) for case in spec.values()):
        return Axis(list(spec), list(spec.values()))
    values = _spaced(schema.convert(spec, Range)) if isinstance(spec, dict) else spec
    numbers = all((type(value) in (int, float) and abs(value) < 1e300) or value == math.inf for value in values)
    if not values or not (numbers or all(isinstance(value, str) for value in values)):
        raise ValueError(f"expected a list of numbers or of words, got {values!r}")
    if len(set(values)) < len(values):
        raise ValueError("the same value is listed twice")
    return Axis(values, [{name: value} for value in values])


def _spaced(span: Range) -> list[float]:
    if not math.isfinite(span.stop - span.start) or (span.spacing == "log" and min(span.start, span.stop) <= 0):
        raise ValueError('start and stop must be finite, and positive unless spacing = "linear"')
    values = (np.geomspace if span.spacing == "log" else np.linspace)(span.start, span.stop, span.points)
    return [float(f"{value:.12g}") for value in values]  # so that 0.01 is exactly 0.01


def _fill(item: Any, values: Table, used: set[str], chain: tuple[str, ...]) -> Any:
    if isinstance(item, dict):
        return {key: _fill(value, values, used, chain) for key, value in item.items()}
    if isinstance(item, list):
        return [_fill(value, values, used, chain) for value in item]
    if not isinstance(item, str) or not item.startswith("$"):
        return item
    name = item[1:]
    if name not in values:
        raise ValueError(f'"{item}" is neither an axis nor in [parameters]. {suggest(name, values) if values else ""}')
    if name in chain:
        raise ValueError(f'"{item}" is defined in terms of itself')
    used.add(name)
    return _fill(values[name], values, used, (*chain, name))
