"""State-space models with additive noise."""

from dataclasses import KW_ONLY
from typing import cast

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtransfer import _checks as checks
from jaxtransfer._released import ModelHooks
from jaxtransfer._tree import Node, array, describe, store
from jaxtransfer._types import Inputs, ObservationVector, Promoted, StateVector
from jaxtransfer.models.angles import wrapped
from jaxtransfer.models.law import Law
from jaxtransfer.models.laws import Empirical


class StateSpace(Node, ModelHooks):
    """What linear and nonlinear models share. `move`, `observe` and `wrap` act on one run at one step."""

    _: KW_ONLY
    process: Law
    sensor: Law
    prior: Law = array(timed=False)

    angles = state_angles = cast(tuple[int, ...], ())  # a linear model has none

    @property
    def state_size(self) -> int:
        return self.prior.mean.shape[-1]

    @property
    def observation_size(self) -> int:
        return self.sensor.mean.shape[-1]

    def _law(self, name: str) -> Law:
        law = getattr(self, name)
        if not isinstance(law, Law) or isinstance(law, Empirical):
            raise ValueError(
                f"{name} must be a Gaussian, StudentT or Uniform, got {type(law).__name__}. For another, subclass Law."
            )
        return law

    def _size_laws(self, states: int, observations: int) -> None:
        for name, size in (("process", states), ("sensor", observations), ("prior", states)):
            law = self._law(name)
            for leaf in describe(law, name):
                if leaf.core:
                    checks.has_gaps(leaf.value, leaf.name, allowed=False)
            store(self, **{name: law.sized(size, name)})

    def check_inputs(self, inputs: Array | None) -> None:
        """Refuse inputs that the model cannot take, or their absence where it needs them."""
        raise NotImplementedError

    def move(self, state: StateVector, inputs: Inputs = None) -> StateVector:
        """The next state, before noise."""
        raise NotImplementedError

    def observe(self, state: StateVector, inputs: Inputs = None) -> ObservationVector:
        """The observation, before noise."""
        raise NotImplementedError

    def wrap(self, value: Array) -> Array:
        """An observation or a difference of two, with its angles in [-pi, pi]."""
        return wrapped(value, self.angles)

    def wrap_state(self, difference: Array) -> Array:
        """A difference of two states, with its angles in [-pi, pi]."""
        return wrapped(difference, self.state_angles)


class Model(StateSpace):
    r"""A linear state-space model, with nx states, nz observations and nu known inputs.

    $$x_i = A x_{i-1} + B u_i + w_i, \qquad z_i = C x_i + v_i$$

    Any matrix may have a leading axis of steps, whose entry i is the move into step i. Axes of
    runs go before it; use (runs, 1, ...) for a constant matrix per run.

    Args:
        A: The transition, (..., nx, nx).
        C: The observation matrix, (..., nz, nx). A vector is a single row.
        B: The effect of the inputs, (..., nx, nu), if there are any.
        process: The law of $w$.
        sensor: The law of $v$.
        prior: The law of the state one step before the first observation.

    >>> model = jt.Model(A=1, C=1, process=jt.Gaussian(0.1), sensor=jt.Gaussian(1), prior=jt.Gaussian(10))
    >>> model.replace(sensor=jt.Gaussian(0.5)).sensor.cov
    array([[0.5]])
    """

    _: KW_ONLY
    A: Promoted[Float[Array, "... nx nx"]] = array(2)
    C: Promoted[Float[Array, "... nz nx"]] = array(2)
    B: Promoted[Float[Array, "... nx nu"]] = array(2, default=None)

    def __post_init__(self) -> None:
        A = checks.floats(self.A, "A")
        A = A.reshape(1, 1) if A.size == 1 and A.ndim < 2 else A
        if A.ndim < 2 or A.shape[-1] != A.shape[-2] or not A.size:
            raise ValueError(f"A must be square, of shape (..., states, states), got {A.shape}")
        size = A.shape[-1]
        store(self, A=A, C=observation_matrix(self.C, size, "C"))
        if self.B is not None:
            B = checks.floats(self.B, "B")
            B = B.reshape(-1, 1) if B.ndim < 2 else B
            if B.shape[-2] != size or not B.size:
                raise ValueError(f"B must have shape (..., {size}, inputs) to match A, got {np.shape(self.B)}")
            store(self, B=B)
        self._size_laws(size, self.C.shape[-2])

    def check_inputs(self, inputs: Array | None) -> None:
        if self.B is None and inputs is not None:
            raise ValueError("inputs were given, but the model has no B to apply them")
        if self.B is not None and inputs is None:
            raise ValueError(f"the model has B, so inputs of shape (steps, {self.B.shape[-1]}) are needed")
        if inputs is not None:
            checks.last_axes(inputs, "inputs", self.B.shape[-1:], " to match B")

    def move(self, state: StateVector, inputs: Inputs = None) -> StateVector:
        self.check_inputs(inputs)
        return self.A @ state if inputs is None else self.A @ state + self.B @ inputs

    def observe(self, state: StateVector, inputs: Inputs = None) -> ObservationVector:
        return self.C @ state


def observation_matrix(value: object, states: int, name: str) -> Array:
    """A matrix with one column per state. A vector is a single row."""
    matrix = checks.floats(value, name)
    shaped = matrix.reshape(1, -1) if matrix.ndim < 2 else matrix
    if shaped.shape[-1] != states or not shaped.size:
        raise ValueError(f"{name} must have shape (..., observations, {states}), got {matrix.shape}")
    return shaped


def check_model(model: object) -> None:
    if not isinstance(model, StateSpace):
        raise ValueError(f"model must be a Model or a NonlinearModel, got {type(model).__name__}")


def input_series(model: StateSpace, given: object) -> Array | None:
    """Inputs as (..., steps, size). A vector is one input over time."""
    inputs = None
    if given is not None:
        inputs = checks.floats(given, "inputs")
        inputs = inputs.reshape(-1, 1) if inputs.ndim < 2 else inputs
    model.check_inputs(inputs)
    return inputs
