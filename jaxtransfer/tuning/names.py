"""The numbers of a filter and its model, by name."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node, describe


def canonical(path: str) -> str:
    """One name for a number, whether or not its filter is wrapped: "transfer.alpha", "model.sensor.cov"."""
    return re.sub(r"^(filter\.)+", "", path)


def numbers(filter: Any, model: Any) -> dict[str, Any]:
    return {canonical(leaf.name): leaf.value for leaf in (*describe(filter, "filter"), *describe(model, "model"))}


def find(word: str, names: list[str]) -> list[str]:
    """The names that end in `word`. A bare "alpha" or "beta" means that of every transfer rule."""
    found = [name for name in names if f".{name}".endswith(f".{word}")]
    if word in ("alpha", "beta"):
        found = [name for name in found if name.startswith("transfer.")]
        if not found:
            raise ValueError(f"the filter has no {word}: that needs transfer=Robust(). Or name other parameters.")
    elif len(found) != 1:
        problem = "could mean several numbers" if found else "is not a number of this filter or model"
        short = [re.sub(r"^(transfer|model)\.", "", name) for name in names]
        raise ValueError(f"'{word}' {problem}. {checks.suggest(word, found or short)}")
    return found


def assign(filter: Any, model: Any, values: Mapping[str, Any]) -> tuple[Any, Any]:
    """The filter and the model with some numbers replaced, and checked like new ones."""
    current = numbers(filter, model)
    for name, value in values.items():
        checks.choice(name, "a tuned setting", current)
        if np.shape(value) != np.shape(current[name]):
            raise ValueError(f"{name} must have shape {np.shape(current[name])}, got {np.shape(value)}")
    return _checked(jax.tree.unflatten(jax.tree.structure((filter, model)), (current | dict(values)).values()))


def _checked(value: Any) -> Any:
    if isinstance(value, Node):
        return value.replace(**{name: _checked(field) for name, field in vars(value).items()})
    return tuple(map(_checked, value)) if isinstance(value, tuple) else value
