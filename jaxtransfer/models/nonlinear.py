"""A state-space model made of the user's functions."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtransfer import _checks as checks
from jaxtransfer._tree import array, describe, static, store
from jaxtransfer._types import Inputs, ObservationVector, StateVector
from jaxtransfer.compiler.tracing import ieee
from jaxtransfer.models import functions
from jaxtransfer.models.functions import ModelFunction
from jaxtransfer.models.model import StateSpace

_FUNCTIONS = ("transition", "observation")


class NonlinearModel(StateSpace):
    r"""A model whose transition and observation are JAX functions, of one state (nx,) and its inputs (nu,).

    $$x_i = f(x_{i-1}, u_i) + w_i, \qquad z_i = h(x_i, u_i) + v_i$$

    The functions are read when the model is built. A later change to an attribute, a global or an array that
    they use reaches only a new model. Numbers bound with `jax.tree_util.Partial` can also be tuned.

    Args:
        transition: f(x) or f(x, u), which returns (nx,). If it can take inputs, it is given them.
        observation: h(x) or h(x, u), which returns (nz,). It is given inputs only if it cannot be called without.
        process: The law of $w$.
        sensor: The law of $v$.
        prior: The law of the state one step before the first observation. It sets nx, so give it a mean
            or a full covariance.
        angles: The components of the observation that are angles in radians.
        state_angles: Those of the state. The transition may then wrap them or not, as it likes.

    >>> model = jt.NonlinearModel(
    ...     transition=jnp.sin, observation=lambda x: x[:1] * x[1:],
    ...     process=jt.Gaussian(0.1), sensor=jt.Gaussian(1), prior=jt.Gaussian(1, mean=[1, 2]))
    >>> model.state_size, model.observation_size
    (2, 1)
    """

    _: KW_ONLY
    transition: Callable[..., Array] = array()
    observation: Callable[..., Array] = array()
    angles: tuple[int, ...] = static(default=())
    state_angles: tuple[int, ...] = static(default=())

    def __post_init__(self) -> None:
        for name in _FUNCTIONS:
            if not callable(function := getattr(self, name)):
                raise ValueError(f"{name} must be a function of the state, got {type(function).__name__}")
        if (states := self._shown_size("prior")) is None:
            raise ValueError("prior must show the size of the state: give it a mean or a full covariance")
        for name, size in zip(_FUNCTIONS, (states, self._shown_size("sensor")), strict=True):
            function, optional = getattr(self, name), name == "transition"
            taken = functions.snapshot(function)
            if taken is None or (not optional and all(taken.arguments)):
                store(self, **{name: functions.read(function, states, optional_inputs=optional, size=size)})
        observed = self._observed_size(states)
        store(self, angles=_indices(self.angles, "angles", "observation", observed))
        store(self, state_angles=_indices(self.state_angles, "state_angles", "state", states))
        self._size_laws(states, observed)

    def __setstate__(self, fields: dict[str, object]) -> None:
        store(self, **fields)
        if "state_angles" not in fields:  # pickled by a version that did not read the functions
            self.__post_init__()

    def _shown_size(self, law: str) -> int | None:
        return next(
            (leaf.value.shape[-1] for leaf in describe(self._law(law)) if leaf.core and np.ndim(leaf.value)), None
        )

    def _snapshot(self, name: str) -> ModelFunction:
        taken = functions.snapshot(getattr(self, name))
        assert taken is not None
        return taken

    def _observed_size(self, states: int) -> int:
        taken = self._snapshot("observation")
        inputs = (taken.probe or 1) if taken.arguments.inputs else None
        if inputs and (size := self._shown_size("sensor")):
            return size
        with functions.blamed("observation", states, inputs):
            if jax.config.jax_disable_jit and not taken.originals:  # type: ignore[attr-defined]
                shape = np.shape(self.observation(*(jnp.ones(size) for size in (states, inputs) if size)))
            else:
                shape = taken.shape(functions.call_for(self.observation, states, inputs))
        if len(shape) > 1:
            raise ValueError(f"observation must return a vector, got shape {shape}")
        return math.prod(shape)

    def check_inputs(self, inputs: Array | None) -> None:
        taken = {name: self._snapshot(name) for name in _FUNCTIONS}
        if inputs is not None and not any(function.arguments.inputs for function in taken.values()):
            raise functions.FunctionError(
                "inputs were given, but transition takes only the state, and observation can be called without them. "
                "Write transition(x, u), or observation(x, u) with no default for u."
            )
        for name, function in taken.items():
            if inputs is None and not function.arguments.alone:
                raise functions.FunctionError(f"{name} takes (x, u), so inputs of shape (steps, size of u) are needed")
            size = inputs.shape[-1] if inputs is not None and function.arguments.inputs else None
            # An error comes again, and is explained, when the function is called.
            with contextlib.suppress(Exception):
                if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                    function.shape(functions.call_for(getattr(self, name), self.state_size, size))
            if jax.config.jax_disable_jit and function.changed():  # type: ignore[attr-defined]
                warnings.warn(
                    f"{name} reads something that has changed since the model was built. Under jax.disable_jit() "
                    "the function itself runs, with the new values; otherwise the model keeps the old ones.",
                    stacklevel=2,
                )

    def _call(self, name: str, state: StateVector, inputs: Inputs) -> Array:
        given = () if inputs is None or not self._snapshot(name).arguments.inputs else (inputs,)
        # The ready-made functions are our own algebra, whose zeros may be dropped.
        ours = getattr(self._snapshot(name).function, "__module__", None) == "jaxtransfer.models.tracking"
        function = getattr(self, name) if ours else ieee(getattr(self, name))
        with functions.blamed(name, len(state), np.size(given[0]) if given else None):
            return jnp.asarray(function(state, *given)).astype(state.dtype)

    def move(self, state: StateVector, inputs: Inputs = None) -> StateVector:
        moved = self._call("transition", state, inputs)
        if moved.shape != state.shape:
            raise ValueError(f"transition must return a state of shape {state.shape}, got {moved.shape}")
        return moved

    def observe(self, state: StateVector, inputs: Inputs = None) -> ObservationVector:
        seen = jnp.atleast_1d(self._call("observation", state, inputs))
        if seen.shape != (self.observation_size,):
            raise ValueError(
                f"observation must return a vector of shape ({self.observation_size},) to match sensor, got "
                f"{seen.shape}. If its size depends on the inputs, give sensor a mean or a full covariance to show it."
            )
        return seen


def _indices(given: tuple[int, ...], name: str, whole: str, size: int) -> tuple[int, ...]:
    if np.ndim(given) != 1:
        raise ValueError(f"{name} must list components of the {whole}, such as (1,), got {given!r}")
    indices = tuple(checks.count(i, f"each of {name}", least=0) for i in given)
    if any(i >= size for i in indices):
        raise ValueError(
            f"{name} must index {'a state' if whole == 'state' else 'an observation'} of size {size}, got {indices}"
        )
    return indices
