"""Affine approximations of a model about a Gaussian belief."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtransfer import _checks as checks
from jaxtransfer import linalg
from jaxtransfer._tree import Node, array, store
from jaxtransfer._types import Flag, Inputs, Number, Present, Promoted
from jaxtransfer.models.angles import winding
from jaxtransfer.models.model import Model, StateSpace
from jaxtransfer.models.nonlinear import NonlinearModel
from jaxtransfer.models.tracking import is_bearing

T = TypeVar("T")

# A gate copies its array at every step, which a table is spared.
_LARGEST_GATED = 256


class Affine(NamedTuple):
    """f(x) ≈ value + matrix (x - mean) + noise of covariance `spread`."""

    value: Array
    matrix: Array
    spread: Array

    def cov(self, cov: Array) -> Array:
        """The covariance of f(x), from that of x."""
        return linalg.symmetric(self.matrix @ (cov @ self.matrix.T) + self.spread)


class Unscented(Node):
    r"""Scaled sigma points, for `linearisation=`. "unscented" means these defaults, and "cubature" `beta=0`.

    For a belief of $n$ states with mean $m$ and covariance $S S^\top$, a function is evaluated at $m$ and at

    $$m \pm \alpha \sqrt{n + \kappa}\ S_j, \qquad j = 1, \dots, n,$$

    where $S_j$ is a column of $S$. Julier, "The scaled unscented transformation" (2002).

    Args:
        alpha: Scales the distance of the points from the mean.
        beta: Adds to the weight of the centre in the covariance. 2 suits a Gaussian belief.
        kappa: Adds to $n$ in the distance. It must be above $-n$.

    >>> square = jt.NonlinearModel(transition=jnp.square, observation=lambda x: x,
    ...     process=jt.Gaussian(0), sensor=jt.Gaussian(1), prior=jt.Gaussian(1, mean=[0]))
    >>> result = jt.run(jt.Kalman(linearisation=jt.Unscented()), square, [np.nan])
    >>> result.mean.item(), result.cov.item()  # the moments of a squared standard normal
    (1.0, 2.0)
    """

    _: KW_ONLY
    alpha: Promoted[Number] = array(default=1.0, constraint="positive")
    beta: Promoted[Number] = array(default=2.0, constraint="positive")
    kappa: Promoted[Number] = array(default=0.0)

    def __post_init__(self) -> None:
        kappa = checks.floats(self.kappa, "kappa")
        if kappa.ndim:
            raise ValueError(f"kappa must be a single number, got shape {kappa.shape}")
        alpha = checks.number(self.alpha, "alpha", positive=True)
        store(self, alpha=alpha, beta=checks.number(self.beta, "beta"), kappa=kappa[()])


def method(value: object) -> Unscented | None:
    """The sigma points that `linearisation=` names, or None for the Jacobian."""
    if value is None or isinstance(value, Unscented):
        return value
    checks.choice(value, "linearisation", ("extended", "unscented", "cubature"))
    return {"extended": None, "unscented": Unscented(), "cubature": Unscented(beta=0.0)}[str(value)]


def check_points(points: Unscented | None, model: StateSpace) -> None:
    if points is not None and not checks.traced(points.kappa) and model.state_size + float(points.kappa) <= 0:
        raise ValueError(f"kappa must be above minus the state size, {-model.state_size}, got {points.kappa}")


def exact(value: Array, matrix: Array) -> Affine:
    return Affine(value, matrix, jnp.zeros((len(value), len(value)), value.dtype))


def transition(model: StateSpace, inputs: Inputs, mean: Array, cov: Array, points: Unscented | None) -> Affine:
    """The move to the next step, with the mean of the process noise."""

    def move(state: Array) -> Array:
        return model.move(state, inputs) + model.process.mean

    if isinstance(model, Model):
        return exact(move(mean), model.A)
    if points is None:
        return exact(move(mean), _jacobian(move, mean, "transition"))
    return _regression(move, model.wrap_state, model.state_angles, mean, cov, points)


def observation(
    model: StateSpace,
    inputs: Inputs,
    mean: Array,
    cov: Array,
    points: Unscented | None,
    *,
    present: Present | None = None,
) -> Affine:
    """The observation, with the mean of the sensor noise.

    A nonlinear one is 0 in the rows that are not `present`, so it need not be defined there.
    """
    if isinstance(model, Model):
        return exact(model.observe(mean, inputs) + model.sensor.mean, model.C)

    def observe(state: Array) -> Array:
        if present is None:
            return model.observe(state, inputs) + model.sensor.mean
        return observe_present(model, state, inputs, present)

    if points is None:
        affine = exact(observe(mean), _jacobian(observe, mean, "observation"))
    else:
        angles = model.angles if isinstance(model, NonlinearModel) and not is_bearing(model.observation) else ()
        affine = _regression(observe, model.wrap, angles, mean, cov, points)
    return affine._replace(value=model.wrap(affine.value))


def observe_present(model: StateSpace, state: Array, inputs: Inputs, present: Present) -> Array:
    """The expected observation in its present components, and 0 in the others."""
    # Going backwards, 0 times an undefined slope is NaN. Where nothing is present, none of that is let through.
    model, state, inputs = gated((model, state, inputs), present.any())
    return jnp.where(present, model.observe(state, inputs) + model.sensor.mean, 0)


def gated(tree: T, flows: Flag) -> T:
    """The same values, through which a gradient passes only if it `flows`, even one that is NaN."""

    def gate(leaf: Array) -> Array:
        moving = checks.traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size <= _LARGEST_GATED
        return jnp.where(flows, leaf, lax.stop_gradient(leaf)) if moving else leaf

    return jax.tree.map(gate, tree)


def _jacobian(function: Callable[[Array], Array], mean: Array, name: str) -> Array:
    """The slopes, by the first mode of differentiation that the function allows."""

    def transposed(point: Array) -> Array:
        # Forward mode made out of a reverse rule. Unlike `jacrev`, it keeps an undefined slope to its own row.
        value, pull = jax.vjp(function, point)
        push = jax.linear_transpose(lambda weights: pull(weights)[0], value)
        return jax.vmap(push, out_axes=1)(linalg.identity(len(point), point))[0]

    errors = []
    for mode in (jax.jacfwd(function), transposed, jax.jacrev(function)):
        try:
            return mode(mean)
        except Exception as error:  # JAX has no one type for a derivative that is missing
            errors.append(error)
    raise ValueError(
        f"{name} has no derivative that JAX can take, which the extended filter needs. Use sigma points, as in "
        f'Kalman(linearisation="unscented"), or Particle. JAX said: {errors[0]}'
    ) from errors[0]


def _regression(
    function: Callable[[Array], Array],
    wrap: Callable[[Array], Array],
    angles: tuple[int, ...],
    mean: Array,
    cov: Array,
    points: Unscented,
) -> Affine:
    """The regression on the sigma points, which has the unscented mean, covariance and cross-covariance.

    Values are taken relative to the centre. `angles` are those that may turn by over half a circle from there.
    """
    centre = function(mean)
    lower, pivots = linalg.ldl(cov)
    reach = points.alpha**2 * (len(mean) + points.kappa)
    lengths = linalg.root(reach * pivots)
    offsets = (lower * lengths).T
    ahead, behind = (wrap(jax.vmap(function)(mean + sign * offsets) - centre) for sign in (1, -1))
    if angles:
        turn = winding(function, angles, mean, centre, offsets)
        ahead, behind = (jnp.where(turn == 0, x, t + wrap(x - t)) for x, t in ((ahead, turn), (behind, -turn)))
    slopes = (ahead - behind).T * linalg.reciprocal(2 * lengths)
    bends = (ahead + behind) / 2
    shift = bends.sum(0) / reach
    spread = bends.T @ bends / reach + (points.beta - points.alpha**2) * jnp.outer(shift, shift)
    matrix = slopes @ linalg.solve_unit_lower(lower, linalg.identity(len(mean), cov))
    return Affine(centre + shift, matrix, linalg.symmetric(spread))
