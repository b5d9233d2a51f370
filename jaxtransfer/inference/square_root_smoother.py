"""The square-root smoother: one scan finds how each state depends on the next, and one follows that backwards.

A filtered state is x = mean + basis u, where the u are the independent parts of a square-root filter.
Given the next state and the data up to it, the last u was offset + gain u + noise. Measured in their own
deviations these gains never exceed 1, so no rounding error grows on the way back, and no covariance is inverted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtransfer import linalg
from jaxtransfer._tree import Node, altered, array, static
from jaxtransfer.filters import sensing
from jaxtransfer.filters.beliefs import Belief
from jaxtransfer.filters.evidence import Evidence
from jaxtransfer.filters.factors import Factors
from jaxtransfer.filters.forms import with_infinite
from jaxtransfer.filters.kalman import factored_prior
from jaxtransfer.models import linearise
from jaxtransfer.models.diffuse import Diffuse
from jaxtransfer.models.laws import core
from jaxtransfer.models.linearise import Affine, Unscented
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer.channel import Channel
from jaxtransfer.transfer.step import Step

Vectors = Float[Array, "... nx"]
Matrices = Float[Array, "... nx nx"]


class Tie(Node):
    """One step, and its tie to the step before. `spread` is the filtered covariance of u.

    Under a diffuse prior, the `wide_` matrices are the parts of these covariances that multiply an infinite number.
    """

    mean: Vectors = array(1)
    basis: Matrices = array(2)
    offset: Vectors = array(1)
    gain: Matrices = array(2)
    noise: Matrices = array(2)
    spread: Matrices = array(2)
    wide_noise: Matrices | None = array(2)
    wide_spread: Matrices | None = array(2)


class Record(Node):
    """A run's model and evidence. `slopes` says that derivatives may be taken."""

    model: StateSpace
    points: Unscented | None
    inputs: Array | None = array(1)
    evidence: Evidence
    slopes: bool = static()


@dataclass(frozen=True)
class Replay:
    """A square-root filter of the pair (x, the last u), on the evidence."""

    def start(self, record: Record) -> Factors:
        prior = factored_prior(record.model.prior, exact=record.evidence.exact is not False)
        return prior if record.slopes else prior._replace(slack=None)

    def advance(self, record: Record, before: Factors) -> tuple[Factors, Tie, tuple[()]]:
        model, n = record.model, len(before.mean)
        joint = predicted = _paired(record, before)
        for reading in record.evidence.readings:
            step = Step(model, reading.value, reading.present, (), record.inputs, False, record.evidence.exact)
            noise = core(model.sensor).cov if reading.noise is None else reading.noise
            noise = linalg.restrict(noise if reading.scale is None else reading.scale * noise, reading.present)
            belief = Belief(joint.mean[:n], joint.cov[:n, :n])
            view = sensing.view_of(step, reading.C, belief, record.points, reading.present)
            seen = sensing.sight(step, Channel(reading.value, reading.present, noise), reading.C, view)
            seen = seen._replace(view=seen.view._replace(matrix=jnp.pad(seen.view.matrix, ((0, 0), (0, n)))))
            joint = sensing.conditioned(step, joint, seen, noise)[0]
        now, tie = _split(joint, linalg.diagonal(predicted.cov)[:n])
        diffuse = isinstance(model.prior, Diffuse)
        return now, tie if diffuse else altered(tie, wide_noise=None, wide_spread=None), ()


class Smoothed(NamedTuple):
    mean: Array
    cov: Array
    wide: Array | None


@dataclass(frozen=True)
class Backwards:
    """Runs over the ties, last first."""

    def start(self, tie: Tie) -> Smoothed:
        return Smoothed(jnp.zeros_like(tie.mean), linalg.symmetric(tie.spread), tie.wide_spread)

    def advance(self, tie: Tie, u: Smoothed) -> tuple[Smoothed, Smoothed, tuple[()]]:
        wide = None
        if u.wide is not None and tie.wide_noise is not None:
            wide = _cancelled(tie.gain, u.wide) + tie.wide_noise
        earlier = Smoothed(tie.offset + tie.gain @ u.mean, _seen(tie.gain, u.cov) + linalg.symmetric(tie.noise), wide)
        cov = with_infinite(_seen(tie.basis, u.cov), None if u.wide is None else _cancelled(tie.basis, u.wide))
        return _without_unknown(earlier), Smoothed(tie.mean + tie.basis @ u.mean, cov, None), ()


def _without_unknown(u: Smoothed) -> Smoothed:
    """Clear the mean and the finite covariance along directions that stay unknown, where they would only grow."""
    if u.wide is None:
        return u
    limits = jnp.finfo(u.cov.dtype)
    lower, pivots, whiten = linalg.eliminate(u.wide, limits.eps**0.6 * linalg.diagonal(u.wide))
    rest = linalg.identity(len(pivots), lower) - jnp.where(pivots > 0, lower, 0) @ whiten
    weights = jnp.where(pivots > 0, jnp.clip(pivots, limits.tiny**0.25, limits.tiny**-0.25), 0)
    return Smoothed(rest @ u.mean, _seen(rest, u.cov), _cancelled(lower, linalg.from_diagonal(weights)))


def _seen(matrix: Array, cov: Array) -> Array:
    return linalg.symmetric(matrix @ cov @ matrix.T)


def _cancelled(matrix: Array, cov: Array) -> Array:
    return linalg.cancelled(_seen(matrix, cov), _seen(jnp.abs(matrix), jnp.abs(cov)))


def _paired(record: Record, before: Factors) -> Factors:
    """The time update of x, with the u that it came from as further states."""
    n, unit = len(before.mean), linalg.identity(len(before.mean), before.lower)
    move = linearise.transition(record.model, record.inputs, before.mean, before.cov, record.points)
    noise, scale = core(record.model.process).cov, record.evidence.process_scale
    both = jnp.vstack([unit, linalg.solve_unit_lower(before.lower, unit)])
    stacked = before._replace(
        lower=jnp.vstack([before.lower, unit]), slack=None if before.slack is None else _seen(both, before.slack)
    )
    matrix = jnp.block([[move.matrix, 0 * unit], [0 * unit, unit]])
    paired = Affine(jnp.pad(move.value, (0, n)), matrix, move.spread)
    return stacked.moved(paired, noise if scale is None else scale * noise)


def _split(joint: Factors, variances: Array) -> tuple[Factors, Tie]:
    """The belief about x, and the tie that the rest of the pair's factors hold."""
    n = len(variances)
    lower, pivots, rest = joint.lower[:n, :n], joint.pivots[:n], joint.after(n)
    wide, slack = (None if joint.wide is None else joint.wide[:n]), None
    gain, noise, spread = joint.lower[n:, :n], rest.cov, linalg.from_diagonal(pivots)
    if joint.slack is not None:
        slack, change = joint.slack[:n, :n], joint.slack_given(n)
        usable = pivots > jnp.finfo(pivots.dtype).eps * variances
        gain += change[n:, :n] * linalg.reciprocal(pivots, usable)
        noise, spread = noise + change[n:, n:], spread + change[:n, :n]
    wides = rest.infinite_part(linalg.identity(n, lower)), None if wide is None else linalg.from_diagonal(wide)
    now = Factors(joint.mean[:n], lower, pivots, wide, joint.fresh, slack)
    return now, Tie(now.mean, lower, rest.mean, gain, noise, spread, *wides)
