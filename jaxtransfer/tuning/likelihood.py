"""The negative log likelihood of a model that is built from numbers, and its gradient."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtransfer._tree import Leaf, altered, check_constraint, describe
from jaxtransfer.engine.gradients import Loss
from jaxtransfer.filters import arguments
from jaxtransfer.filters import problem as problems
from jaxtransfer.filters.base import Filter
from jaxtransfer.inference.run import filtering_job
from jaxtransfer.models.model import StateSpace
from jaxtransfer.tuning import objectives
from jaxtransfer.tuning.building import Building, ByDifferences, ByTracing
from jaxtransfer.tuning.coordinates import Coordinates
from jaxtransfer.tuning.probes import Terrain, Vector, Vectors


class Observed(NamedTuple):
    """The arguments of `run` other than the model."""

    filter: Filter
    observations: ArrayLike
    source: arguments.Sources
    inputs: ArrayLike | None


class Likelihood:
    """The loss of `fit` at vectors of `coordinates`, per observed value. `count` is how many there are."""

    def __init__(self, build: Callable[..., StateSpace], coordinates: Coordinates, observed: Observed) -> None:
        self._build, self._coordinates = build, coordinates
        filter, observations, source, inputs = observed
        start = coordinates.vector({})
        # Plain numbers first, so that a mistake in build or in the data gets its ordinary message.
        given, extent = arguments.for_series(filter, self.model(start), observations, source, inputs, 0)
        observations, source, inputs = jax.tree.map(_on_host, (given.observations, source, given.inputs))
        self.count = int((~np.isnan(observations)).sum())
        if not self.count:
            raise ValueError("observations are all missing, so there is nothing to fit")
        observations = np.asarray(observations, extent.dtype)

        # Positive numbers change no rank, so the square-root form can do without the slopes towards a higher one.
        slopes = not coordinates.logs.all()

        def pose(model: StateSpace) -> problems.Problem:
            problem = arguments.for_series(filter, model, observations, source, inputs, 0)[0]
            # The filter keeps the form that the start called for.
            return altered(problem, filter=given.filter, exact=given.exact, slopes=slopes, observations=None)

        self._building: Building
        try:
            self._building = ByTracing(lambda vector: pose(build(**coordinates.values(vector))), start)
        except (TypeError, ValueError, IndexError):  # JAX's own complaints, and NumPy's on meeting a tracer
            origin = coordinates.vector({name: np.zeros(()) for name in coordinates.charts})
            self._building = ByDifferences(lambda vector: pose(self.model(vector)), start, coordinates.logs, origin)
        if not self._building.moving:
            raise ValueError("the model that build returns does not depend on any number in start")

        extent = extent._replace(batch=extent.batch or (1,))  # a single run is a batch of one
        problem = altered(
            self._building.problem, observations=observations.reshape(extent.batch + observations.shape[-2:])
        )
        self._rows = np.arange(np.prod(extent.batch))
        weight = np.full((extent.steps, 1), len(self._rows) / self.count)
        job, leaves = filtering_job(
            problem, extent, keep=(), terms=(objectives.surprise,), truth=(None, weight), sparse=True
        )
        described = list(describe(self._building.problem))
        self._moving = [described[i] for i in self._building.moving]
        names = [leaf.name.removeprefix("problem.") for leaf in describe(job.data(leaves))]
        places = tuple(names.index(leaf.name) for leaf in self._moving)
        self._shapes = [(1, *leaves[i].shape) for i in places]
        self._loss = Loss(job, leaves, places, objectives.total)
        self.rounding = float(np.finfo(extent.dtype).eps)
        noises = self._noises(start) & coordinates.logs
        self.terrain = Terrain(coordinates.logs, noises, max(1e-9, 8 * self.rounding), unit=1.0)

    def _noises(self, start: Vector) -> np.ndarray:
        """The coordinates on which a noise's covariance depends."""
        marked = [leaf.constraint == "covariance" and ".prior." not in leaf.name for leaf in self._moving]
        slopes = [
            mark * np.sign(np.asarray(leaf.value, float)) for mark, leaf in zip(marked, self._moving, strict=True)
        ]
        return np.abs(self._building.pull(start, slopes)) > 0

    def values(self, vector: Vector) -> dict[str, Any]:
        """The numbers by name, as floats and NumPy arrays."""
        return plain(self._coordinates.values(vector))

    def model(self, vector: Vector) -> StateSpace:
        with np.errstate(all="ignore"):
            model = self._build(**self.values(vector))
        if not isinstance(model, StateSpace):
            raise TypeError(f"build must return a Model or a NonlinearModel, got {type(model).__name__}")
        return model

    def __call__(self, vectors: Vectors) -> tuple[np.ndarray, Vectors]:
        losses, gradients = zip(*map(self._one, vectors), strict=True)
        return np.array(losses), np.array(gradients)

    def _one(self, vector: Vector) -> tuple[float, Vector]:
        if np.abs(vector[self.terrain.logs]).max(initial=0) > (80 if self.rounding > 1e-10 else 700):
            return np.nan, 0 * vector  # beyond the range of the floats
        try:
            leaves = self._building.leaves(vector)
            for leaf, value in zip(self._moving, leaves, strict=True):
                _check(leaf, value)
        except (ValueError, ArithmeticError):
            return np.inf, 0 * vector
        values = [leaf.reshape(shape) for leaf, shape in zip(leaves, self._shapes, strict=True)]
        (loss,), slopes = self._loss.evaluate(values, self._rows, gradient=True)
        if not np.isfinite(loss):
            return np.nan, 0 * vector
        shaped = [slope.reshape(leaf.shape) for slope, leaf in zip(slopes, leaves, strict=True)]
        return loss, self._building.pull(vector, shaped)


def plain(values: Mapping[str, Array | np.ndarray]) -> dict[str, Any]:
    return {name: np.array(value, float) if np.ndim(value) else float(value) for name, value in values.items()}


def _on_host(value: Any) -> Any:
    """Work on a JAX array would be traced along with `build`."""
    return np.asarray(value) if isinstance(value, jax.Array) else value


def _check(leaf: Leaf, value: np.ndarray) -> None:
    """Refuse what the constructors would have, had they seen plain numbers."""
    if (~np.isfinite(value) & np.isfinite(leaf.value)).any():
        raise ValueError(f"{leaf.name} must be finite")
    check_constraint(value, leaf.name, leaf.constraint)
