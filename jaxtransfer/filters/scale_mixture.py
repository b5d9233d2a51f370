"""A Student-t filter that integrates over the noise scales instead of iterating on them."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtransfer import _checks as checks
from jaxtransfer._tree import static
from jaxtransfer.filters import views
from jaxtransfer.filters.base import Algorithm, Estimate
from jaxtransfer.filters.beliefs import Moments, sound
from jaxtransfer.filters.problem import Step
from jaxtransfer.filters.views import Part
from jaxtransfer.linalg import small
from jaxtransfer.models import linearise
from jaxtransfer.models.laws import Gaussian, Law, StudentT, core, inverse_dof, normal_log_density
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer.rules import Fusion, Informal, Robust, Static


class _Branch(NamedTuple):
    """One process scale: the state's mean gains P H' pull, and its covariance loses P H' weight H P."""

    pull: Array
    weight: Array
    log_mass: Array


class ScaleMixture(Algorithm):
    """A Student-t filter without iteration, for heavy tails in the process, the sensor or both.

    Each noise scale takes a few values. Every pair of them gives a Kalman update, weighted by its
    prior mass and its predictive density, and the updates are merged by matching moments. The
    result adds the posterior means `process_scale` and `sensor_scale`, and each source's `scale`.

    Args:
        transfer: A rule, or a tuple with one rule per source.
        message: As for `Kalman`.
        nodes: Values for each scale.
        iterations: Passes of the loop for a source's scale.
        linearisation: As for `Kalman`.

    >>> model = jt.models.random_walk().model(sensor=jt.StudentT(1, dof=3), prior=jt.Gaussian(1))
    >>> bool(abs(jt.run(jt.ScaleMixture(), model, [0.0, 1e12, 0.0]).mean).max() < 1e-6)
    True
    """

    _: KW_ONLY
    nodes: int = static(default=4)
    iterations: int = static(default=5)
    linearisation: Any = None

    _laws = (Gaussian, StudentT)
    _rules = (Static, Informal, Robust, Fusion)
    _gaussian = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            nodes=checks.count(self.nodes, "nodes", least=2),
            iterations=checks.count(self.iterations, "iterations"),
            linearisation=linearise.method(self.linearisation),
        )

    def _check(self, model: StateSpace) -> None:
        super()._check(model)
        linearise.check_points(self.linearisation, model)
        views.require_definite_sensor(model)

    def _start(self, model: Any, key: Array | None, sources: int) -> Moments:
        return Moments.of(model.prior.mean, core(model.prior).cov)

    def _advance(self, state: Moments, step: Step) -> tuple[Moments, Estimate]:
        model, points = step.model, self.linearisation
        own, sources = views.readings(step)
        move = linearise.transition(model, step.inputs, *state, points)
        F, Q = move.cov(state.cov), small.symmetric(core(model.process).cov)
        predicted = Moments(move.value, F + Q)
        view, (*others, mine) = views.stack(model, [*sources, own], *predicted, points)
        H = view.matrix
        seen_F, seen_Q = view.cov(F), small.symmetric(H @ (Q @ H.T))

        xi, xi_mass = self._nodes(model.process)
        lam, lam_mass = self._nodes(model.sensor, mine.channel.scale(mine.residual, 0 * mine.channel.noise))
        S = seen_F + (jnp.exp(xi_mass) @ xi) * seen_Q
        scales = [p.channel.settle(p.residual, S[p.rows, p.rows], self.iterations) for p in others]

        def branch(xi: Array, log_mass: Array) -> tuple[_Branch, Array, Array]:
            S = seen_F + xi * seen_Q
            informed = _Branch(jnp.zeros_like(S[0]), jnp.zeros_like(S), log_mass)
            for part, scale in zip(others, scales, strict=True):
                informed, _ = _observe(informed, S, part, scale[None], jnp.zeros_like(scale)[None])
            return *_observe(informed, S, mine, lam, lam_mass), informed.log_mass

        branches, lam_means, before = jax.vmap(branch)(xi, xi_mass)
        share, after = _normalise(branches.log_mass)

        cross = F @ H.T + xi[:, None, None] * (Q @ H.T)
        shifts = jnp.einsum("kij,kj->ki", cross, branches.pull)
        shift = share @ shifts
        losses = jnp.einsum("kij,kjl->kil", cross, share[:, None, None] * branches.weight)
        spread = (share * (shifts - shift).T) @ (shifts - shift)
        widened = F + (share @ xi) * Q
        state = Moments.of(move.value + shift, widened - jnp.einsum("kij,klj->il", losses, cross) + spread)

        return state, {
            "mean": state.mean,
            "cov": state.cov,
            "predictor": views.predictor(model, *(state if self.message == "current" else predicted), points),
            "log_likelihood": after - _normalise(before)[1],
            "process_scale": share @ xi,
            "sensor_scale": share @ lam_means,
            **step.per_source("scale", scales),
            "healthy": sound(*state, widened),
        }

    def _nodes(self, law: Law, reach: Array | None = None) -> tuple[Array, Array]:
        """Values of a law's scale and their log masses: the inverse-gamma density on a grid in log s.

        The last node moves out to `reach`, so that no outlier is too large to be explained.
        """
        one = jnp.ones(1, core(law).cov.dtype)
        if not isinstance(law, StudentT):
            return one, 0 * one
        tail = inverse_dof(law.dof)
        spacing = jnp.where(tail > 0, jnp.where(tail > 0, tail, 1) ** (1 / 3), 0) * 9 / (self.nodes - 1)
        logs = spacing * np.arange(self.nodes, dtype=one.dtype)

        def log_density(logs: Array) -> Array:
            return -(logs + jnp.expm1(-logs)) * small.reciprocal(2 * tail)

        total = _normalise(log_density(logs))[1]
        values, masses = jnp.exp(logs), log_density(logs) - total
        if reach is None:
            return values, masses
        far = jnp.maximum(values[-1:], reach)
        far_mass = -(jnp.log(far) + 1 / far - 1) * small.reciprocal(2 * tail) - total
        far_mass = jnp.where(far > values[-1], far_mass, masses[-1])
        return jnp.concatenate([values[:-1], far]), jnp.concatenate([masses[:-1], far_mass])


def _normalise(log_masses: Array) -> tuple[Array, Array]:
    """Shares that sum to 1, and the log of the total."""
    if len(log_masses) == 1:
        return jnp.ones_like(log_masses), log_masses[0]
    top = jax.lax.stop_gradient(log_masses.max())
    masses = jnp.exp(log_masses - top)
    return masses * (1 / masses.sum()), top + jnp.log(masses.sum())


def _observe(branch: _Branch, S: Array, part: Part, scales: Array, log_masses: Array) -> tuple[_Branch, Array]:
    """Update a branch on one reading whose scale takes several values. Also gives the mean scale."""
    channel, rows = part.channel, part.rows
    carry = (small.identity(len(S), S) - branch.weight @ S)[:, rows]
    spread = small.symmetric(S[rows] @ carry)
    residual = part.residual - S[rows] @ branch.pull
    size = channel.present.sum(dtype=S.dtype)

    def update(scale: Array) -> tuple[Array, Array, Array]:
        weight, pivots = small.inverse(spread + scale * channel.noise, channel.present)
        pull = weight @ residual
        return pull, weight, normal_log_density(residual @ pull, jnp.log(pivots).sum(), size)

    pulls, weights, densities = jax.vmap(update)(scales)
    share, evidence = _normalise(log_masses + densities)
    pull = share @ pulls
    weight = small.symmetric(jnp.tensordot(share, weights, 1) - (share * (pulls - pull).T) @ (pulls - pull))
    weight = small.symmetric(branch.weight + carry @ weight @ carry.T)
    return _Branch(branch.pull + carry @ pull, weight, branch.log_mass + evidence), share @ scales
