"""A study that has been read: its grid, and its tables at each point of it."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from jaxtransfer.studies import metric_lists, schema
from jaxtransfer.studies.python_objects import Contents, record
from jaxtransfer.studies.schema import Document, Range, Table, check_name, place
from jaxtransfer.studies.substitution import Filler

_VARIABLE = ("model", "truth", "target", "source", "filters", "inputs")
_MOST_CELLS = 10**6
_MOST_AXES = 30  # netCDF has 32 dimensions


class Axis(NamedTuple):
    """The values along an axis, and the parameters that each of them sets."""

    values: list[Any]
    settings: list[Table]


class Study:
    """`metrics` and `over_time` hold the measures by name, and `functions` the user's own among them."""

    def __init__(self, tables: Mapping[str, Any], **overrides: Any) -> None:
        if isinstance(version := tables.get("version"), int) and not 1 <= version <= schema.VERSION:
            raise ValueError(f"the study has format version {version}; this jaxtransfer reads up to {schema.VERSION}")
        given = Contents({**tables, **{name: value for name, value in overrides.items() if value is not None}})
        self._size, self.has_objects = given.size, given.objects
        self.document = document = metric_lists.with_names(schema.convert(given.value, Document))
        if document.burn_in >= document.steps:
            raise ValueError(f"burn_in must be below the study's {document.steps} steps, got {document.burn_in}")
        if len(document.axes) > _MOST_AXES:
            raise ValueError(f"a study has at most {_MOST_AXES} axes, got {len(document.axes)}")
        self.axes: dict[str, Axis] = {}
        self.shape: tuple[int, ...] = (len(document.filters),)
        for name, spec in document.axes.items():
            with place(f"[axes] {name}"):
                self.axes[name] = _axis(name, spec)
            self.shape += (len(self.axes[name].values),)
            if (cells := math.prod(self.shape)) > _MOST_CELLS:
                raise ValueError(f"filters times grid points is at least {cells:,}; the limit is {_MOST_CELLS:,}")
        self.metrics, self.over_time, self.functions = metric_lists.read(document)

    @classmethod
    def recorded(cls, text: str) -> "Study":
        """A study from its `json`, enough to label its results. Its Python objects are only text."""
        return cls(json.loads(text))

    @property
    def json(self) -> str:
        """The whole study, with every default written out."""
        tables = msgspec.structs.asdict(self.document) | {"settings": msgspec.to_builtins(self.document.settings)}
        return json.dumps(record(tables))

    def grid(self) -> list[Table]:
        """The value of each axis at each grid point, last axis fastest."""
        values = itertools.product(*(axis.values for axis in self.axes.values()))
        return [dict(zip(self.axes, point, strict=True)) for point in values]

    def points(self) -> Iterator[tuple[Table, Table]]:
        """Each point of the `grid`, and the tables with its "$names" and functions of the axes filled in."""
        fill = Filler(self._size)
        tables = {name: getattr(self.document, name) for name in _VARIABLE} | {"metrics": self.functions}
        settings = itertools.product(*(axis.settings for axis in self.axes.values()))
        for point, picks in zip(self.grid(), settings, strict=True):
            values = point | self.document.parameters | {name: v for setting in picks for name, v in setting.items()}
            yield point, fill(tables, values)
        declared = {name for axis in self.axes.values() for setting in axis.settings for name in setting}
        for name in sorted((declared | set(self.document.parameters)) - fill.used):
            also = ", and no function takes it" if self.has_objects else ""
            raise ValueError(f'{name} would change nothing: no setting has the value "${name}"{also}')


def _axis(name: str, spec: list[Any] | Table) -> Axis:
    check_name(name)
    if isinstance(spec, dict) and spec and all(isinstance(case, dict) for case in spec.values()):
        return Axis(list(spec), list(spec.values()))
    if Contents(spec).objects:
        raise ValueError('objects go in named cases, such as {"mine": {"rule": MyRule()}, "robust": {...}}')
    values = _spaced(schema.convert(spec, Range)) if isinstance(spec, dict) else spec
    numbers = all((type(value) in (int, float) and abs(value) < 1e300) or value == math.inf for value in values)
    if not values or not (numbers or all(isinstance(value, str) for value in values)):
        raise ValueError(f"expected a list of numbers or of words, got {values!r}")
    if numbers and max(map(abs, values)) >= 2**63:  # no array of integers holds them
        values = [float(value) if abs(value) >= 2**63 else value for value in values]
    if len(set(np.array(values).tolist())) < len(values):
        raise ValueError("the same value is listed twice")
    return Axis(values, [{name: value} for value in values])


def _spaced(span: Range) -> list[float]:
    if not math.isfinite(span.stop - span.start) or (span.spacing == "log" and min(span.start, span.stop) <= 0):
        raise ValueError('start and stop must be finite, and positive unless spacing = "linear"')
    values = (np.geomspace if span.spacing == "log" else np.linspace)(span.start, span.stop, span.points)
    return [float(f"{value:.12g}") for value in values]  # so that 0.01 is exactly 0.01
