"""Draws states and observations from a model."""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node, array
from jaxtransfer.engine import keys
from jaxtransfer.engine.batch import Extent, execute, plan, unbatch
from jaxtransfer.engine.devices import follows_arguments
from jaxtransfer.engine.draws import normals
from jaxtransfer.models.law import Law, sample
from jaxtransfer.models.laws import paired
from jaxtransfer.models.model import Model, StateSpace, check_model, input_series
from jaxtransfer.models.nonlinear import NonlinearModel

_FURTHER_STREAM = 1 << 24


class Simulation(NamedTuple):
    """What `simulate` returns. A batch has a first axis of runs.

    Attributes:
        states: The true states, (..., steps, nx).
        observations: The readings of the model's own sensor, (..., steps, nz).
        sources: A tuple with the readings of each further sensor.

    >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> states, observations, sources = jt.simulate(model, 50, key=0)
    >>> states.shape, observations.shape, sources
    ((50, 1), (50, 1), ())
    """

    states: Array
    observations: Array
    sources: tuple[Array, ...]


class _Noise(Node):
    model: StateSpace
    inputs: Float[Array, "... nu"] | None = array(1)
    initial: Float[Array, "... k"] = array(1, timed=False)
    process: Float[Array, "... k"] = array(1)
    sensor: Float[Array, "... k"] = array(1)


def _draw(law: Law, unit_noise: Array) -> Array:
    return law.mean + sample(law, unit_noise)


@dataclass(frozen=True)
class _Evolve:
    store_states: bool

    def start(self, noise: _Noise) -> Array:
        return _draw(noise.model.prior, noise.initial)

    def advance(self, noise: _Noise, state: Array) -> tuple[Array, tuple[Array | None, Array], tuple[()]]:
        model = noise.model
        state = model.move(state, noise.inputs) + _draw(model.process, noise.process)
        observation = model.wrap(model.observe(state, noise.inputs) + _draw(model.sensor, noise.sensor))
        return state, (state if self.store_states else None, observation), ()


class Draws:
    """The unit noise of some runs, drawn once and shared by every model that is simulated from it."""

    def __init__(self, key: Array, indices: np.ndarray, steps: int, dtype: DTypeLike) -> None:
        self.keys = keys.for_runs(key, indices)
        self.extent = Extent((len(indices),), steps, dtype)
        self._drawn: dict[tuple[int, int], Array] = {}
        self._locks: dict[tuple[int, int], threading.Lock] = {}

    def normals(self, stream: int, size: int) -> Array:
        """Enough normals for a law of this size at the prior and at each step."""
        with self._locks.setdefault((stream, size), threading.Lock()):
            if (stream, size) not in self._drawn:
                shape = (self.extent.steps + 1, paired(size))
                drawn = normals(self.keys, stream, shape, self.extent.dtype)
                self._drawn[stream, size] = checks.namespace(drawn).asarray(drawn)
        return self._drawn[stream, size]

    def _normals_for(self, stream: int, *laws: Law) -> Array:
        """A law that needs more than the usual normals shares those, and takes the rest from a stream of its own."""
        usual = self.normals(stream, laws[0].mean.shape[-1])
        if (more := max(law.normals_needed for law in laws) - usual.shape[-1]) <= 0:
            return usual
        return checks.namespace(usual).concatenate([usual, self.normals(_FURTHER_STREAM + stream, more)], -1)

    def simulate(
        self, model: StateSpace, inputs: Array | None, sensor: int, *, sparse: bool = False, states: bool = True
    ) -> tuple[PyTree, PyTree]:
        """States, if wanted, and observations. Sensors with different numbers have independent noise."""
        process = self._normals_for(0, model.process, model.prior)
        errors = self._normals_for(1 + sensor, model.sensor)
        noise = _Noise(model, inputs, process[:, 0], process[:, 1:], errors[:, 1:])
        outputs = execute(*plan(_Evolve(states), noise, self.extent, sparse=sparse)).stored
        # Outputs without noise are shared between the runs.
        return jax.tree.map(lambda x: checks.namespace(x).broadcast_to(x, self.extent.batch + x.shape[1:]), outputs)


@follows_arguments
def simulate(
    model: StateSpace,
    steps: int,
    *,
    key: Array | int,
    runs: int | None = None,
    inputs: ArrayLike | None = None,
    sources: Law | StateSpace | Sequence[Law | StateSpace] = (),
) -> Simulation:
    """Draw states and readings from a model.

    Args:
        model: The true model.
        steps: The length of a run.
        key: A JAX key or an integer seed. Run i depends on it and on i alone.
        runs: The size of a batch. Without it there is one run, and no axis of runs.
        inputs: Known inputs, (..., steps, nu).
        sources: Further sensors of the same states, with independent noise. Each is a noise law, or a model
            whose observation and sensor are used.

    Returns:
        A `Simulation`, with `states` (runs, steps, nx), `observations` (runs, steps, nz) and `sources`.

    >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> data = jt.simulate(model, 50, key=0, runs=3, sources=[jt.Gaussian(0.01)])
    >>> data.states.shape, data.sources[0].shape
    ((3, 50, 1), (3, 50, 1))
    """
    check_model(model)
    steps, inputs = checks.count(steps, "steps"), input_series(model, inputs)
    batch = () if runs is None else (checks.count(runs, "runs"),)
    draws = Draws(keys.as_key(key), np.arange(runs or 1), steps, jnp.result_type(float))
    states, observations = draws.simulate(model, inputs, 0)
    if not checks.traced(states) and not np.isfinite(states).all():
        raise ValueError(f"the simulated states overflow within {steps} steps: the model is unstable")
    sources = sources if isinstance(sources, Iterable) else [sources]
    others = tuple(draws.simulate(with_sensor(model, s), inputs, 1 + i)[1] for i, s in enumerate(sources))
    if not checks.traced(observations, others) and not all(np.isfinite(z).all() for z in (observations, *others)):
        raise ValueError("a simulated observation is not finite: the states leave the domain of the observation")
    return unbatch(Simulation(states, observations, others), batch)


def with_sensor(model: StateSpace, source: Law | StateSpace) -> StateSpace:
    """`model` as another sensor sees it."""
    if isinstance(source, Law):
        return model.replace(sensor=source)
    if isinstance(model, Model) and isinstance(source, Model):
        return model.replace(sensor=source.sensor, C=source.C)
    if isinstance(model, NonlinearModel) and isinstance(source, NonlinearModel):
        return model.replace(sensor=source.sensor, observation=source.observation, angles=source.angles)
    raise ValueError(f"sources must be noise laws or of type {type(model).__name__}, got {type(source).__name__}")
