"""What a filter returns."""

from typing import Any

import jax

from jaxtransfer import _checks as checks
from jaxtransfer.models.model import StateSpace, check_model


@jax.tree_util.register_pytree_with_keys_class
class Result:
    """A filter's outputs, as attributes. From `run` each has leading axes (..., steps).

    Every filter gives `mean`, `cov`, `predictor` and `log_likelihood`, and adds its own
    diagnostics; `fields` lists what this result holds. `breakdowns` counts, per run, the steps
    at which the arithmetic failed.
    """

    def __init__(self, **values: Any) -> None:
        self.__dict__.update(values)

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(self.__dict__)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"this result has no '{name}'; it holds {', '.join(self.fields)}. "
            "What is stored depends on the filter and on keep=."
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Result is immutable")

    def __repr__(self) -> str:
        parts = (f"{k}: {getattr(v, 'shape', type(v).__name__)}" for k, v in self.__dict__.items())
        return f"Result({', '.join(parts)})"

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        names = tuple(sorted(self.__dict__))
        return [(jax.tree_util.GetAttrKey(name), self.__dict__[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Result":
        return cls(**dict(zip(names, values, strict=True)))


def moments_of(result: Any, model: StateSpace) -> tuple[Any, Any]:
    """The mean and covariance of a result that a user hands back, checked against its model."""
    check_model(model)
    if not isinstance(result, Result):
        raise ValueError(f"result must come from run, got {type(result).__name__}")
    needed = {"mean", "cov"} - set(result.fields)
    if needed:
        raise ValueError(f"result must hold {' and '.join(sorted(needed))}; add that to keep=")
    checks.last_axes(result.mean, "mean of result", (model.state_size,), " to match the model")
    return result.mean, result.cov
