"""Transfer that checks its sources against the target's own data."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer import linalg
from jaxtransfer._tree import altered, array, store, unchecked
from jaxtransfer._types import Estimate, Flag, Number, Promoted
from jaxtransfer.filters import evidence, sensing
from jaxtransfer.filters.base import ALGORITHMS, Algorithm, Filter
from jaxtransfer.filters.beliefs import Belief, finite
from jaxtransfer.filters.checked_steps import start_checked
from jaxtransfer.models.diffuse import Diffuse
from jaxtransfer.models.laws import Gaussian, core
from jaxtransfer.models.linearise import Unscented
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer import trust
from jaxtransfer.transfer.channel import Channel
from jaxtransfer.transfer.step import Message, Step
from jaxtransfer.transfer.trust import Health

# The target's sensor can never rule out a small offset, so covariances keep this much of the isolated filter.
_DOUBT = 0.05


class _Guarding(NamedTuple):
    """The filter with no source, with each source alone, and, if there are several, with the trusted ones."""

    isolated: PyTree
    shadows: list[PyTree]
    joint: PyTree
    healths: list[Health]
    strains: list[Array]


class Guarded(Filter):
    r"""Transfer that drops a source which is confidently wrong, and takes it back when it recovers.

    The wrapped filter runs both without the source and with it. Which of the two predicts the
    target's own observations better is the evidence in a two-state model of the source's health.
    At its core, each reading $z$ updates the odds $o$ that the source is healthy:

    $$\log o \leftarrow \log o + \log \frac{p(z \mid \text{with the source})}{p(z \mid \text{alone})} + t$$

    Here $t$ is `tolerance`. The estimate mixes the two copies by those odds, and its covariance includes their
    disagreement. The method is this library's own, and the manual's page on methods has all its terms.

    Args:
        filter: A `Kalman`, `StudentVB` or `ScaleMixture` with a transfer rule.
        fault_rate: The chance per step that a healthy source fails.
        recovery_rate: The chance per step that a failed source recovers, if it agrees with the target.
        tolerance: Log evidence granted to a source at each observation. Raise it when the target's
            errors are autocorrelated, since its own data then speak against even a better source.

    Result:
        trust: The probability that the source is healthy, (..., steps). Several sources add a last axis.

    >>> model = jt.models.random_walk(q=0.01).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> lying = jt.Gaussian(0.01, mean=np.full((50, 1), 3.0))
    >>> result = jt.run(jt.Guarded(jt.Kalman(transfer=jt.Robust())), model, np.zeros(50), source=lying)
    >>> bool(result.trust[-1] < 0.01)
    True
    """

    filter: Algorithm
    _: KW_ONLY
    fault_rate: Promoted[Number] = array(default=5e-5, constraint="probability")
    recovery_rate: Promoted[Number] = array(default=0.1, constraint="probability")
    tolerance: Promoted[Number] = array(0, default=0.0, constraint="positive")

    def __post_init__(self) -> None:
        if not isinstance(self.filter, Algorithm) or not self.filter.gaussian:
            names = ", ".join(name for name, cls in ALGORITHMS.items() if cls.gaussian)
            raise ValueError(f"filter of Guarded must be one of {names}, got {type(self.filter).__name__}")
        if self.filter.transfer is None:
            raise ValueError("filter of Guarded has no source to guard: give it a rule, such as transfer=Robust()")
        for name in ("fault_rate", "recovery_rate"):
            store(self, **{name: checks.rate(getattr(self, name), name)})
        store(self, tolerance=checks.number(self.tolerance, "tolerance"))

    @property
    def algorithm(self) -> Algorithm:
        return self.filter

    def check_model(self, model: StateSpace) -> None:
        self.filter.check_model(model)
        if isinstance(model.prior, Diffuse):
            raise ValueError(
                "Guarded compares likelihoods from the first step on, so it needs a Gaussian prior, not Diffuse"
            )

    def for_exact_readings(self) -> Self:
        return altered(self, filter=self.filter.for_exact_readings())

    def start(self, model: StateSpace, key: Array | None, sources: int) -> _Guarding:
        sources = max(sources, len(self.filter.transfers))
        health = Health.unknown(model.prior.mean.dtype)
        strains = [health.disagreement for _ in trust.pairs(sources)]
        isolated = start_checked(altered(self.filter, transfer=None), model, key, 0)
        shadows = [start_checked(self._for_source(k), model, key, 1) for k in range(sources)]
        joint = start_checked(self.filter, model, key, sources) if sources > 1 else None
        return _Guarding(isolated, shadows, joint, [health] * sources, strains)

    def _for_source(self, k: int) -> Algorithm:
        rules = self.filter.transfers
        return altered(self.filter, transfer=rules[k % len(rules)])

    def advance(self, state: _Guarding, step: Step) -> tuple[_Guarding, Estimate]:
        count = len(state.shadows)
        if len(step.messages) not in (0, count):
            raise ValueError(f"the state is for {count} sources, got {len(step.messages)}; pass sources= to init")

        def advance(filter: Algorithm, state: PyTree, messages: Sequence[Message]) -> tuple[PyTree, Estimate]:
            state, estimate = filter.checked_step(
                state, step._replace(messages=tuple(messages), several=len(messages) > 1)
            )
            if missing := [name for name in sensing.STANDARD_FIELDS if name not in estimate]:
                owner = next((rule for rule in filter.transfers if rule.owns_belief), filter)
                raise ValueError(f"{type(owner).__name__}.advance must also return {', '.join(missing)} to be guarded")
            return state, estimate

        isolated, alone = advance(altered(self.filter, transfer=None), state.isolated, ())
        shadows, tried = zip(
            *(advance(self._for_source(k), s, step.messages[k : k + 1]) for k, s in enumerate(state.shadows)),
            strict=True,
        )

        rates, grace = (self.fault_rate, self.recovery_rate), jnp.where(step.present.any(), self.tolerance, 0)
        before = [
            self._switch(health, step, *_disagreement(step, k, alone, tried[k], self.filter.points))
            for k, health in enumerate(state.healths)
        ]
        ratios = [estimate["log_likelihood"] - alone["log_likelihood"] + grace for estimate in tried]
        healths = [health.weigh(value) for health, value in zip(before, ratios, strict=True)]
        strains = trust.compare(state.strains, [e["mean"] for e in tried], [e["cov"] for e in tried])
        trusts = trust.vote([trust.probability(health.odds) for health in healths], strains)

        joint, informed = None, tried[0]
        if count > 1:
            admitted = [m._replace(present=m.present & (t > 0.5)) for m, t in zip(step.messages, trusts, strict=False)]
            joint, informed = advance(self.filter, state.joint, admitted)
        # This step's disagreement has seen the observation, so predictions do without it.
        ahead = [h.switch(*rates, h.disagreement, jnp.asarray(False)).odds for h in state.healths]
        odds, weight = functools.reduce(jnp.maximum, ahead), functools.reduce(jnp.maximum, trusts)
        estimate = self._mix(step, alone, informed, odds, weight)
        healthy = jnp.stack([e["healthy"] for e in (alone, informed, *tried)]).all()
        estimate["healthy"] = healthy & finite(estimate["mean"], estimate["cov"])
        if evidence.FIELD in informed and informed[evidence.FIELD].refusal:
            estimate[evidence.FIELD] = informed[evidence.FIELD]
        step = step._replace(several=step.several or count > 1)
        for name in dict.fromkeys(name for e in tried for name in e if name not in alone and name[0] != "_"):
            estimate |= step.per_source(name, [e[name] for e in tried if name in e])
        return _Guarding(isolated, list(shadows), joint, healths, strains), estimate | step.per_source("trust", trusts)

    def _switch(self, health: Health, step: Step, disagreement: Number, sent: Flag) -> Health:
        return health.switch(self.fault_rate, self.recovery_rate, disagreement, sent)

    def _mix(self, step: Step, alone: Estimate, informed: Estimate, odds: Array, weight: Array) -> Estimate:
        """Predictions are mixed by the `odds` before this observation, and estimates by the `weight` after it."""
        chance = trust.probability(odds)
        first, second = (unchecked(Gaussian, mean=e["mean"], cov=e["cov"]) for e in (alone, informed))
        state = _merge(weight, first, second, step.model.wrap_state)
        share = weight if self.filter.message == "current" else chance
        predictor = _merge(share, core(alone["predictor"]), core(informed["predictor"]), step.model.wrap)
        terms = (
            alone["log_likelihood"] + jnp.log(trust.probability(-odds)),
            informed["log_likelihood"] + jnp.log(chance),
        )
        top = jnp.maximum(*terms)
        return {
            "mean": state.mean,
            "cov": state.cov,
            "predictor": altered(predictor, mean=step.model.wrap(predictor.mean)),
            "log_likelihood": top + jnp.log(jnp.exp(terms[0] - top) + jnp.exp(terms[1] - top)),
        } | {
            name: jax.tree.map(functools.partial(_between, weight), alone[name], informed[name])
            for name in alone
            if name not in sensing.STANDARD_FIELDS and name[0] != "_" and name in informed
        }


def _disagreement(
    step: Step, k: int, alone: Estimate, tried: Estimate, points: Unscented | None
) -> tuple[Number, Flag]:
    """How far source k's message, as its rule read it, lies from the isolated estimate; and whether it sent one."""
    if not step.messages:
        return jnp.zeros_like(alone["log_likelihood"]), jnp.asarray(False)
    message, belief = step.messages[k], Belief(alone["mean"], alone["cov"])
    channel = Channel(tried.get("_observed", [message.mean])[0], message.present, message.cov)
    seen = sensing.sight(step, channel, message.C, sensing.view_of(step, message.C, belief, points, message.present))
    cov = linalg.restrict(seen.view.cov(belief.cov) + message.cov, message.present)
    return trust.distance(seen.residual, cov), message.present.any()


def _between(weight: Number, first: Array, second: Array) -> Array:
    """The mixture of two numbers, or the likelier of two flags or counts."""
    if jnp.issubdtype(first.dtype, jnp.floating):
        return (1 - weight) * first + weight * second
    return jnp.where(weight > 0.5, second, first)


def _merge(weight: Array, first: Gaussian, second: Gaussian, wrap: Callable[[Array], Array]) -> Gaussian:
    """The mean of the mixture that gives `weight` to the second, and the spread about it with some doubt left."""
    gap, share = wrap(second.mean - first.mean), (1 - _DOUBT) * weight
    apart = (1 - share) * weight**2 + share * (1 - weight) ** 2
    cov = (1 - share) * first.cov + share * second.cov + jnp.outer(apart * gap, gap)
    return unchecked(Gaussian, mean=first.mean + weight * gap, cov=linalg.symmetric(cov))
