"""The optax loop, for several starts at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array


class Descent(NamedTuple):
    """`path` is (steps, starts, size) and `losses` (steps, starts), NaN once a start has failed.

    `ends` holds each start's best vector or, with mini-batches, its last good one.
    """

    path: np.ndarray
    losses: np.ndarray
    ends: np.ndarray


def default_optimiser(steps: int) -> optax.GradientTransformation:
    """Adam, with a short memory of gradient sizes, since they span decades in log space."""
    return optax.adam(optax.cosine_decay_schedule(0.5, steps, 0.05), b1=0.6, b2=0.9, eps=1e-12)


def descend(
    loss: Callable[[Array, Any], Array],
    starts: Array,
    optimiser: Any,
    batches: list[Any],
    on_step: Callable[[], None],
) -> Descent:
    """Take one step for each of `batches`. `loss(vectors, batch)` gives one value per start."""
    optimiser = optax.with_extra_args_support(optimiser)

    @jax.jit
    def update(vectors: Array, states: Any, values: Array, slopes: Array, batch: Any) -> tuple[Array, Any]:
        def one(vector: Array, state: Any, value: Array, slope: Array) -> tuple[Array, Any]:
            extras = {"value": value, "grad": slope, "value_fn": lambda v: loss(v[None], batch)[0]}
            change, state = optimiser.update(slope, state, vector, **extras)
            return vector + change, state

        return jax.vmap(one)(vectors, states, values, slopes)

    vectors, states = starts, jax.vmap(optimiser.init)(starts)
    alive, path, losses = np.ones(len(starts), bool), [], []
    for batch in batches:
        values, pull = jax.vjp(lambda v: loss(v, batch), vectors)  # noqa: B023
        (slopes,) = pull(jnp.ones_like(values))
        alive &= np.isfinite(values) & np.isfinite(vectors).all(1)
        path.append(np.asarray(vectors))
        losses.append(np.where(alive, values, np.nan))
        on_step()
        if not alive.any():
            break
        vectors, states = update(vectors, states, values, slopes, batch)
    history = np.array(losses)
    merit = history if batches[0] is None else np.where(np.isnan(history), np.nan, -np.arange(len(history))[:, None])
    best = np.where(np.isnan(merit), np.inf, merit).argmin(0)
    return Descent(np.array(path), history, np.array(path)[best, np.arange(len(starts))])
