"""A Kalman filter for sensors of one quantity, which weighs each by whether the others bear it out."""

import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxtransfer import _checks as checks
from jaxtransfer import linalg
from jaxtransfer._tree import array, store
from jaxtransfer._types import Estimate, Number, Promoted
from jaxtransfer.filters.base import Algorithm
from jaxtransfer.filters.beliefs import Belief
from jaxtransfer.filters.jumps import Suspects
from jaxtransfer.filters.unrest import Unrest
from jaxtransfer.models.laws import core
from jaxtransfer.models.model import Model, StateSpace
from jaxtransfer.transfer.rules import Robust
from jaxtransfer.transfer.step import Step
from jaxtransfer.transfer.watch import NOISY, STUCK, SensorWatch, Verdict

# Forecasts are scored by a Student-t density, whose best squared scale for Gaussian errors is this share of
# their variance.
_DOF, _SCALE = 5.0, 0.73
_LOG_NORM = math.lgamma(_DOF / 2) - math.lgamma((_DOF + 1) / 2) + math.log(_DOF * math.pi) / 2
# The log of the common factor relaxes to 0 at this share of the rate at which it adapts, within these limits.
_RELAXATION, _LOG_LIMITS = 0.05, (-4.6, 20.0)
# A surprise of its own costs a reading weight beyond this many standard deviations.
_GATE = 3.0
# The reported weight of a reading is halved when its noise is this many times the variance of its forecast.
_DOUBTFUL = 6.0
# A reading after a very long gap is given at least this share of the forecast's variance, to survive rounding.
_PRECISION = 1e-10
# The noise of a suspect, over the square of its leap. It is large since that error recurs in every reading.
_SUSPECTED = 10.0
_EACH = ("tail", "adaptation", "patience")


class _Fusing(NamedTuple):
    belief: Belief
    log_volatility: Array
    unrest: Unrest
    suspects: Suspects
    travelled: Array
    """The sum of the level's predicted moves."""
    trust: Array
    error: Array
    standing_in: Array
    watching: PyTree


class Consensus(Algorithm):
    r"""Fuse sensors of one quantity through outliers, jumps and failures.

    The model is linear, its first state is the quantity, and each component of a reading is one sensor of it,
    as from `models.SensorSuite`. With $d_j$ a sensor's forecast error over its deviation $\sqrt{S_j}$, its noise is

    $$R_j + \text{adaptation}_j \, E_j + \text{tail}_j \, S_j \max(u_j - 9, 0), \qquad
    u_j = d_j^2 \, / \, (1 + \text{mean}_{i \ne j} \, d_i^2)$$

    So a surprise costs a reading its weight unless the others share it. $E_j$ is the sensor's part in their recent
    disagreement, beyond what the model allows. A surprise that they share, or that lasts, is a jump and is added
    to the process noise. A common factor on all noises follows the score of the forecasts, as in Harvey,
    "Dynamic Models for Volatility and Heavy Tails" (2013).

    Args:
        tail, adaptation: As above. One number, or one for each sensor, (k,).
        rate: The weight of the latest step in the recent disagreement.
        volatility: How fast the common factor moves. 0 keeps it at 1.
        patience: How many large surprises in a row are outliers, if no other sensor can check them. The next is a jump.
            One number, or (k,).
        watch: A `SensorWatch`, to drop a sensor that fails, and to add to the noise of one that is in doubt.
        robust: A `Robust`, whose rule then sets the noise of the later sensors from that of the first.
        message: As for `Kalman`.
        transfer: Must stay None: the sensors are the components of a reading.

    Result:
        noise: The variance that each reading was given, (k,).
        outlier, weight: Whether it was an outlier; and from 0 to 1, how far it was taken as the model has it.
        process: The process covariance that was used, with which `smooth` can follow.
        aligned: The readings in the unit of the quantity, less its predicted motion, for `SensorWatch.learn`.
        trust, fault: With a watch: 1 for a sensor in use; and 0, or 1 to 4 for stuck, noisy, shifted, drifting.
        unresolved: With a watch: the mean square of a disagreement that it cannot settle. `cov` leaves this out.

    >>> model = jt.models.SensorSuite(noise_sd=[0.1, 0.1], level_sd=0.01).model(1.0, level=0.0, spread=1.0)
    >>> spike_then_jump = [[0, 0], [0, 0], [50, 0], [0, 0], [50, 50]]
    >>> jt.run(jt.Consensus(), model, spike_then_jump).mean[:, 0].round().tolist()
    [0.0, 0.0, 0.0, 0.0, 50.0]
    """

    _: KW_ONLY
    tail: Promoted[Float[Array, " k"]] = array(default=0.2, constraint="positive")
    adaptation: Promoted[Float[Array, " k"]] = array(default=1.0, constraint="positive")
    rate: Promoted[Number] = array(default=0.1, constraint="probability")
    volatility: Promoted[Number] = array(default=0.0, constraint="positive")
    patience: Promoted[Float[Array, " k"]] = array(default=1.0, constraint="positive")
    watch: SensorWatch | None = None
    robust: Robust | None = None

    gaussian = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (*_EACH, "rate", "volatility"):
            value = checks.floats(getattr(self, name), name)
            if value.ndim > (name in _EACH) or (not checks.traced(value) and (value < 0).any()):
                raise ValueError(f"{name} must be a number of at least 0, got {getattr(self, name)}")
            store(self, **{name: value})
        if not checks.traced(self.rate) and self.rate > 1:
            raise ValueError(f"rate must be a share from 0 to 1, got {self.rate}")
        for name, kind in (("watch", SensorWatch), ("robust", Robust)):
            if not isinstance(getattr(self, name), kind | None):
                raise ValueError(f"{name} must be a {kind.__name__} or None, got {getattr(self, name)!r}")

    def check_model(self, model: StateSpace) -> None:
        super().check_model(model)
        if not isinstance(model, Model) or not (checks.traced(model.C) or np.all(model.C[..., 0])):
            raise ValueError("Consensus needs a linear Model in which every sensor reads the first state")
        cov, count = core(model.sensor).cov, model.observation_size
        if not checks.traced(cov) and np.any(cov * (1 - np.eye(count))):
            raise ValueError("Consensus needs a diagonal sensor covariance. Put a shared error into the state.")
        sized = {name: getattr(self, name) for name in _EACH} | {
            "watch": self.watch.normal.repeats if self.watch else 0
        }
        for name, value in sized.items():
            if np.shape(value) not in ((), (count,)):
                raise ValueError(f"{name} is for {np.size(value)} sensors, but the model has {count}")

    def start(self, model: StateSpace, key: Array | None, sources: int) -> _Fusing:
        belief = Belief(model.prior.mean, core(model.prior).cov)
        ones, zero = jnp.ones(model.observation_size, belief.mean.dtype), jnp.zeros((), belief.mean.dtype)
        watching = self.watch.start(ones) if self.watch else None
        unrest, suspects = Unrest(ones, 0 * ones), Suspects.none(ones)
        return _Fusing(belief, zero, unrest, suspects, zero, ones, 0 * ones, ones < 0, watching)

    def advance(self, state: _Fusing, step: Step) -> tuple[_Fusing, Estimate]:
        model = step.model
        assert isinstance(model, Model)
        C, gain, factor = model.C, model.C[:, 0], jnp.exp(state.log_volatility)
        process, usual = factor * core(model.process).cov, factor * linalg.diagonal(core(model.sensor).cov)
        belief = Belief.of(step.move(state.belief.mean), model.A @ state.belief.cov @ model.A.T + process)
        predictor, residual = belief.predictor(step), step.residual(belief.mean)
        travelled = state.travelled + belief.mean[0] - state.belief.mean[0]
        lag = C[:, 1] * belief.mean[1] if len(belief.mean) > 1 else 0
        fields = {"aligned": (step.observation - model.sensor.mean - lag) / gain - travelled}
        used, added, modelled = step.present, jnp.zeros_like(belief.mean), usual
        charge, cleared = jnp.zeros_like(usual), jnp.zeros_like(used)
        if self.watch:
            watching, verdict = self.watch.advance(state.watching, step.observation, fields["aligned"], step.present)
            used, standing_in, added = _admitted(state, verdict, belief, step, usual / gain**2)
            residual -= standing_in * gain * verdict.bias
            usual, charge = usual + verdict.noise * gain**2, verdict.charge * verdict.trust
            # Once one sensor is blamed or suspected, the disagreement says nothing against the others.
            accused = ((verdict.fault == NOISY) & (verdict.noise > 0)) | (charge > 0)
            cleared = accused.any() & ~accused
            state = state._replace(trust=verdict.trust, error=verdict.error, standing_in=standing_in, watching=watching)
            unresolved = jnp.maximum(verdict.unresolved, (standing_in * verdict.error).max())
            fields |= {"trust": verdict.trust, "fault": verdict.fault, "unresolved": unresolved}

        surprise = residual / gain
        unrest, extra, normal = state.unrest.update(
            surprise, surprise - state.suspects.left, C / gain[:, None], belief.cov, usual / gain**2, used, self.rate
        )
        plain, extra = usual == modelled, jnp.where(cleared, 0, extra)
        scored, as_modelled = used & plain, jnp.where(plain, 1, modelled / jnp.where(plain, 1, usual))
        usual += self.adaptation * extra * gain**2
        spread = ((C @ belief.cov) * C).sum(1) + C**2 @ added + usual
        misfit = jnp.where(used, residual**2 / spread, 0)
        density = -(jnp.log(_SCALE * spread) + (_DOF + 1) * jnp.log1p(misfit / (_SCALE * _DOF))) / 2 - _LOG_NORM
        suspects, jump = state.suspects.judge(surprise, spread / gain**2 + charge, used, self.patience)
        # If the estimate has followed a suspect's leap, the surprise of the others takes it back.
        followed = ((suspects.left**2 < charge / 4) * charge).max()
        misled = used & cleared & (surprise**2 > 0.4 * followed) & (surprise**2 < 2.5 * followed)
        jump = jnp.maximum(jump, (misled * surprise**2).max())
        first = np.eye(len(added))[0]
        added = linalg.from_diagonal(added + first * jump)
        belief, widened = Belief(belief.mean, belief.cov + added), spread + gain**2 * jump

        squares = jnp.where(used, residual**2 / widened, 0)
        own = squares / (1 + (1 - np.eye(len(gain))) @ squares / jnp.maximum(used.sum() - 1, 1))
        if self.robust is not None:
            usual = _by_rule(self.robust, residual, widened - usual, usual, gain)
        doubt = self.tail * jnp.maximum(own - _GATE**2, 0)
        noise = usual + jnp.maximum(widened * (doubt + _PRECISION), _SUSPECTED * charge * gain**2)
        before, wild = belief.mean, 1 + (jnp.minimum(doubt, 1e12) / _DOUBTFUL) ** 2
        for j in range(len(gain)):
            value = residual[j : j + 1] + C[j] @ before
            belief = belief.condition(C[j : j + 1], value, noise[j].reshape(1, 1), used[j : j + 1])[0]

        score = jnp.where(
            scored, (_DOF + 1) * misfit / (_SCALE * _DOF + misfit) - 1 - _RELAXATION * state.log_volatility, 0
        )
        log_volatility = state.log_volatility + self.volatility * score.sum() / jnp.maximum(scored.sum(), 1)
        state = state._replace(
            belief=belief,
            log_volatility=jnp.clip(log_volatility, *_LOG_LIMITS),
            unrest=unrest,
            suspects=suspects.after(belief.mean[0] - before[0]),
            travelled=travelled,
        )
        return state, fields | {
            "mean": belief.mean,
            "cov": belief.cov,
            "predictor": predictor,
            "log_likelihood": jnp.where(used, density, 0).sum(),
            "noise": noise,
            "outlier": doubt > 1,
            "weight": used * (charge == 0) * as_modelled / (1 + self.adaptation * extra / normal) / wild,
            "process": process + added,
        }


def _admitted(state: _Fusing, verdict: Verdict, belief: Belief, step: Step, noise: Array) -> tuple[Array, Array, Array]:
    """The readings to use, the distrusted sensors among them, and the variance to add to each state.

    A sensor has misled the filter by the time that it is dropped, so the level is then in doubt by its error,
    as far as it had weight.
    It stands in for silent ones, less its bias, once a forecast is in doubt by a good part of that error.
    """
    trusted = step.present & (verdict.trust > 0)
    needed = state.standing_in | (belief.cov[0, 0] > 0.05 * verdict.error)
    standing_in = needed & ~trusted.any() & (verdict.trust == 0) & (verdict.fault != STUCK)
    noise = noise + verdict.noise + verdict.charge + _PRECISION * belief.cov[0, 0]
    weights = 1 / jnp.where(noise > 0, noise, 1)
    # This step's readings have misled nobody yet, and may hold the outlier that tipped the verdict.
    misled = weights / weights.sum() * jnp.minimum(verdict.error, state.error)
    dropped = ((verdict.trust < state.trust) * misled).max()
    # The slope has been misled too, though less.
    ratio = dropped / jnp.where(belief.cov[0, 0] > 0, belief.cov[0, 0], 1)
    states = np.arange(len(belief.mean))
    added = dropped * (states == 0) + jnp.sqrt(jnp.where(ratio > 0, ratio, 1)) * (ratio > 0) * linalg.diagonal(
        belief.cov
    ) * (states == 1)
    return trusted | (step.present & standing_in), standing_in, added


def _by_rule(rule: Robust, residual: Array, spread: Array, usual: Array, gain: Array) -> Array:
    """The fixed point of Robust's scale for each later sensor, in which the first one's noise is the unit."""
    prior = rule.beta * usual[0] * (gain / gain[0]) ** 2 + usual
    noise = (prior + residual**2 + spread) / (rule.alpha + 1)
    for _ in range(4):
        left = noise / (noise + spread)
        noise = (prior + (left * residual) ** 2 + left * spread) / (rule.alpha + 1)
    return noise.at[0].set(usual[0])
