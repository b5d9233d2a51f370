"""What a filter returns."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree

from jaxtransfer import _checks as checks
from jaxtransfer.filters import evidence
from jaxtransfer.models.law import Law
from jaxtransfer.models.model import StateSpace, check_model

if TYPE_CHECKING:
    import xarray


@jax.tree_util.register_pytree_with_keys_class
class Result:
    """A filter's outputs, as attributes. From `run` each has leading axes (..., steps), and from `step` none.

    Each filter and rule adds diagnostics of its own. `fields` lists what this result holds.

    Attributes:
        mean: The estimate of the state, (..., steps, nx).
        cov: Its covariance, (..., steps, nx, nx).
        predictor: The distribution of each observation, for another filter's `source=`. Its mean is (..., steps, nz).
        log_likelihood: The log density of each observation, given the past and the sources, (..., steps).
        scale: With a source: the factor that the rule put on its noise. Several sources add a last axis.
        trust: From `Guarded`: the probability that the source is healthy. Several sources add a last axis.
        breakdowns: For each run, the number of steps at which the arithmetic failed, (...).

    >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> jt.run(jt.Kalman(), model, [1.0, 2.0], keep="mean")
    Result(mean: (2, 1), breakdowns: ())
    """

    mean: Float[Array, "... nx"]
    cov: Float[Array, "... nx nx"]
    predictor: Law
    log_likelihood: Float[Array, "..."]
    scale: Float[Array, "..."]
    trust: Float[Array, "..."]
    breakdowns: Int[Array, "..."]

    def __init__(self, **values: PyTree) -> None:
        self.__dict__.update(values)

    def __getstate__(self) -> dict[str, PyTree]:
        """All the fields, by name."""
        if (deferred := self.__dict__.get("_deferred")) is None:
            return self.__dict__
        return {name: getattr(self, name) for name in deferred[0]}

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(name for name in self.__dict__.get("_deferred", [self.__dict__])[0] if name != evidence.FIELD)

    def to_xarray(self, *, time: ArrayLike | None = None, states: Sequence[str] | None = None) -> "xarray.Dataset":
        """The fields as a labelled dataset, ready to select from, to plot, or to save as netCDF.

        Args:
            time: A label for each step, such as dates. The dimension is then `time`, and otherwise `step`.
            states: A name for each state.

        Returns:
            A dataset with the dimensions `run`, `step`, `state`, `observation` and `source`, as far as they occur.
            The mean is called `estimate`, since `mean` is a method of every dataset, and `sd` is added
            beside `cov`. The parts of a field are joined to its name, as in `predictor_mean`.

        >>> model = jt.models.constant_velocity(1.0).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
        >>> data = jt.run(jt.Kalman(), model, [1.0, 2.0, 3.0]).to_xarray(states=["position", "speed"])
        >>> data.estimate.dims, data.sd.sel(state="speed").shape
        (('step', 'state'), (3,))
        """
        from jaxtransfer.filters.labelling import labelled

        return labelled({name: getattr(self, name) for name in self.fields}, time, states)

    def __getattr__(self, name: str) -> PyTree:
        if (deferred := self.__dict__.get("_deferred")) is not None and name in deferred[0]:
            return self.__dict__.setdefault(name, deferred[1](name))
        raise AttributeError(
            f"this result has no '{name}'; it holds {', '.join(self.fields)}. "
            "What is stored depends on the filter and on keep=."
        )

    def __dir__(self) -> set[str]:
        return {*super().__dir__(), *self.fields}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Result is immutable")

    def __repr__(self) -> str:
        parts = (f"{k}: {getattr(v, 'shape', type(v).__name__)}" for k in self.fields for v in [getattr(self, k)])
        return f"Result({', '.join(parts)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], tuple[str, ...]]:
        names = tuple(sorted(self.__getstate__(), key=lambda name: (name == evidence.FIELD, name)))
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[PyTree]) -> "Result":
        return cls(**dict(zip(names, values, strict=True)))


def deferred(names: Sequence[str], make: Callable[[str], PyTree]) -> Result:
    """A result whose fields are made when they are first read."""
    return Result(_deferred=(names, make))


def evidence_of(result: Result) -> evidence.Evidence | None:
    return result.__getstate__().get(evidence.FIELD)


def moments_of(result: object, model: StateSpace) -> tuple[Array, Array]:
    """The mean and covariance of a result that a user hands back, checked against its model."""
    check_model(model)
    if not isinstance(result, Result):
        raise ValueError(f"result must come from run, got {type(result).__name__}")
    needed = {"mean", "cov"} - set(result.fields)
    if needed:
        raise ValueError(f"result must hold {' and '.join(sorted(needed))}; add that to keep=")
    checks.last_axes(result.mean, "mean of result", (model.state_size,), " to match the model")
    return result.mean, result.cov
