"""Tuned settings, and their file."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from jaxtransfer._files import atomic
from jaxtransfer.filters.base import Filter
from jaxtransfer.models.model import StateSpace
from jaxtransfer.tuning import names

FORMAT, VERSION = "jaxtransfer tuned settings", 1


class Entry(msgspec.Struct, forbid_unknown_fields=True):
    """Values by name. From a study they are for one `filter` label, and for the grid points that match `point`."""

    values: dict[str, float | list[Any]]
    filter: str | None = None
    point: dict[str, float | str | None] = {}

    def __post_init__(self) -> None:
        # JSON has no infinity, and null stands for it. An axis has no other value that is not finite.
        self.point = {axis: math.inf if value is None else value for axis, value in self.point.items()}

    def covers(self, point: Mapping[str, Any]) -> bool:
        return all(axis in point and same(value, point[axis]) for axis, value in self.point.items())


def same(first: Any, second: Any) -> bool:
    """Whether two values of an axis are equal but for rounding."""
    return first == second or (
        not isinstance(first, str) and not isinstance(second, str) and math.isclose(first, second)
    )


class Settings(msgspec.Struct):
    """The numbers that tuning found, as they are saved and applied. Make one with `of` or `load`.

    Attributes:
        entries: Sets of values by name. Those from a study are each for one filter and grid point.

    >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> settings = jt.Settings.of({"transfer.alpha": 20.0})
    >>> settings.apply(jt.Kalman(transfer=jt.Robust()), model)[0].transfer
    Robust(alpha=20.0, beta=0.0)
    """

    entries: list[Entry]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Settings":
        """Settings for any filter that has these numbers. `values` is a dict of them by their full names."""
        return cls([Entry({name: np.asarray(value, float).tolist() for name, value in values.items()})])

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Settings":
        """The settings in the JSON file at `path`, from `save`, `Tuned.save` or `jaxtransfer tune`."""
        try:
            document = msgspec.json.decode(Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf"))
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise ValueError(f'{path} is not a file of tuned settings: it lacks "format": "{FORMAT}"')
            if document.get("version") != VERSION:
                raise ValueError(f"{path} has format version {document.get('version')}; upgrade jaxtransfer to read it")
            return msgspec.convert(document, cls)
        except msgspec.MsgspecError as error:
            raise ValueError(f"{path} is not a valid file of tuned settings: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file to `path`, which `sweep` and `jaxtransfer filter` also take."""
        document = {"format": FORMAT, "version": VERSION, "entries": self.entries}
        with atomic(Path(path)) as scratch:
            scratch.write_bytes(msgspec.json.format(msgspec.json.encode(document)) + b"\n")

    def values(self, **point: Any) -> dict[str, Any]:
        """A dict of the values by name. If they were tuned per grid point, `point` gives each axis its value."""
        found = [entry for entry in self.entries if entry.covers(point)]
        if len(found) != 1:
            listed = "; ".join(f"{entry.filter} at {entry.point}" for entry in self.entries[:3])
            raise ValueError(
                f"the settings hold {len(self.entries)} entries ({listed}...), and one is needed. "
                "Name a grid point, or tune one setting for all of them with --over mean."
            )
        return dict(found[0].values)

    def apply(self, filter: Filter, model: StateSpace, **point: Any) -> tuple[Filter, StateSpace]:
        """Copies of `filter` and `model` with the values put in. `point` is as for `values`."""
        return names.assign(filter, model, self.values(**point))
