"""A weighted cloud of particles: drawing, moving, observing, resampling and summarising it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtransfer import linalg
from jaxtransfer._tree import unchecked
from jaxtransfer._types import Inputs, Number, StateMatrix, StateVector
from jaxtransfer.filters.particle_gradients import ancestors_slope, with_slope_of
from jaxtransfer.models.law import Law, sample
from jaxtransfer.models.laws import Empirical, core, paired
from jaxtransfer.models.linearise import gated
from jaxtransfer.models.model import Model, StateSpace
from jaxtransfer.transfer.step import Step

Points: TypeAlias = Float[Array, "particles size"]
Weights: TypeAlias = Float[Array, " particles"]


class Image(NamedTuple):
    """A function at each particle. Where it is not `defined`, a finite value stands in."""

    values: Points
    defined: Bool[Array, "particles size"]


def draw(law: Law, key: Array, count: int) -> Points:
    size = max(paired(len(law.mean)), law.normals_needed)
    return law.mean + sample(law, jax.random.normal(key, (count, size), law.mean.dtype))


def moved(step: Step, x: Points) -> Image:
    """The transition, before noise."""
    return _image(lambda model, state, inputs: model.move(state, inputs), step, x, np.ones(x.shape[1], bool))


def observed(step: Step, x: Points, needed: Array | np.ndarray) -> Image:
    """The expected observations, of which this step has a use for the `needed` components."""
    return _image(lambda model, state, inputs: model.observe(state, inputs) + model.sensor.mean, step, x, needed)


def _image(
    function: Callable[[StateSpace, Array, Inputs], Array], step: Step, x: Points, needed: Array | np.ndarray
) -> Image:
    each = jax.vmap(function, (None, 0, None))
    if isinstance(step.model, Model):
        values = each(step.model, x, step.inputs)
        return Image(values, jnp.ones(values.shape, bool))
    values = each(step.model, x, step.inputs)
    defined = jnp.isfinite(values)
    # Going backwards, a weight of 0 times an undefined slope is NaN. So slopes come from a second
    # evaluation, in which a particle that counts for nothing takes the place of one that counts.
    counts = defined.all(-1) | (needed.any() & (defined | ~needed).all(-1))
    inside = jnp.where(counts[:, None], x, x[counts.argmax()])
    values = with_slope_of(values, each(*gated((step.model, inside, step.inputs), counts.any())))
    return Image(jnp.where(defined, values, 0), defined)


def among(model: StateSpace, log_weights: Weights, defined: Bool[Array, "particles size"]) -> tuple[Weights, Number]:
    """The log weights of the particles that are wholly `defined`, and the log of their share. If it is 0, all stay."""
    if isinstance(model, Model):
        return log_weights, jnp.zeros((), log_weights.dtype)
    alive = defined.all(-1)
    weights = jnp.exp(log_weights)
    share = jnp.where(alive, weights, 0).sum() / weights.sum()
    log_share = jnp.log(jnp.where((share > 0) & ~alive.all(), share, 1))
    left = jnp.where(alive | ~(share > 0), log_weights - log_share, -jnp.inf)
    return left, jnp.where(share > 0, log_share, -jnp.inf)


def moments(points: Points, weights: Weights) -> tuple[Array, Array]:
    mean = weights @ points
    return mean, _scatter(points - mean, weights)


def state_moments(model: StateSpace, x: Points, weights: Weights) -> tuple[StateVector, StateMatrix]:
    """The mean, which for an angle is the direction of the mean unit vector, and the covariance about it."""
    mean = weights @ x
    for i in model.state_angles:
        mean = mean.at[i].set(jnp.arctan2(weights @ jnp.sin(x[:, i]), weights @ jnp.cos(x[:, i])))
    return mean, _scatter(model.wrap_state(x - mean), weights)


def _scatter(deviations: Points, weights: Weights) -> Array:
    return linalg.symmetric((weights * deviations.T) @ deviations)


def resampled(x: Points, log_weights: Weights, key: Array, threshold: Number, method: str) -> tuple[Points, Weights]:
    """The cloud with even weights, if its effective size is below `threshold` times its size."""
    count, weights = len(x), lax.stop_gradient(jnp.exp(log_weights))
    due = (threshold * count * (weights @ weights) > 1) | (threshold >= 1)
    chosen = jnp.where(due, _choose(key, weights, count, method), jnp.arange(count))
    even = ancestors_slope(log_weights[chosen]) - jnp.log(count).astype(weights.dtype)
    return x[chosen], jnp.where(due, even, log_weights)


def _choose(key: Array, weights: Weights, count: int, method: str) -> Int[Array, " count"]:
    """Indices drawn in proportion to `weights`."""
    if method == "multinomial":
        return jax.random.choice(key, len(weights), (count,), p=weights)
    # One comb of evenly spaced teeth. Particle i ends where its cumulative weight passes a tooth.
    total = jnp.cumsum(weights)
    ends = jnp.ceil(count * total[:-1] / total[-1] - jax.random.uniform(key, dtype=weights.dtype)).astype(int)
    return jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop"))


def predictor(model: StateSpace, image: Image, log_weights: Weights, key: Array, count: int) -> Empirical:
    """The law of the observation, over the particles at which it is defined. A component that none has is NaN."""
    y, known = image.values, (image.defined & jnp.isfinite(log_weights)[:, None]).any(0)
    log_weights, log_share = among(model, log_weights, image.defined | ~known)
    weights, known = jnp.exp(log_weights), known & jnp.isfinite(log_share)
    choose_key, noise_key = jax.random.split(key)
    noise = draw(model.sensor, noise_key, count) - model.sensor.mean
    samples = y[_choose(choose_key, weights, count, "systematic")] + noise
    anchor = y[weights.argmax()]
    offset, cov = moments(model.wrap(y - anchor), weights)
    samples, mean = (jnp.where(known, model.wrap(value), jnp.nan) for value in (samples, anchor + offset))
    return unchecked(Empirical, samples=samples, mean=mean, cov=cov + core(model.sensor).cov)
