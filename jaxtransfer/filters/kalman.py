"""The Kalman filter with transfer."""

from dataclasses import KW_ONLY
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxtransfer import _boundary as boundary
from jaxtransfer import _checks as checks
from jaxtransfer import linalg
from jaxtransfer._boundary import method
from jaxtransfer._tree import Node, altered, array, static, store, unchecked
from jaxtransfer._types import Estimate, StateVector
from jaxtransfer.filters import evidence, sensing
from jaxtransfer.filters.base import Algorithm
from jaxtransfer.filters.beliefs import Belief, sound
from jaxtransfer.filters.checked_steps import advance_checked
from jaxtransfer.filters.evidence import Evidence
from jaxtransfer.filters.factors import Factors
from jaxtransfer.filters.forms import F, with_infinite
from jaxtransfer.filters.learning.rules import Related, Tracklet
from jaxtransfer.models import linearise
from jaxtransfer.models.diffuse import Diffuse
from jaxtransfer.models.law import Law
from jaxtransfer.models.laws import Gaussian, core
from jaxtransfer.models.linearise import Unscented
from jaxtransfer.models.model import Model, StateSpace
from jaxtransfer.transfer.bounded import SetRule
from jaxtransfer.transfer.offers import Offer
from jaxtransfer.transfer.rule import Rule
from jaxtransfer.transfer.rules import CovarianceIntersection, Fusion, Informal, Robust, Static
from jaxtransfer.transfer.step import Message, Step

# The value of `square_root` in the copy of a filter that runs on readings without noise.
_EXACT = "exact"


class _Remembering(Node):
    """The belief, and what each source's rule has kept."""

    belief: Belief | Factors
    memories: tuple[PyTree, ...]


class _Delegated(Node):
    """The state of a rule that owns the belief. `mean` shows the size and the precision of the problem."""

    mean: StateVector
    state: PyTree
    sources: int


class Kalman(Algorithm):
    r"""The Kalman filter: predict, take in each source as an observation, then update.

    $$
    \begin{gathered}
    m \leftarrow A m + B u, \qquad P \leftarrow A P A^\top + Q \\
    K = P C^\top (C P C^\top + N)^{-1}, \qquad m \leftarrow m + K (y - C m), \qquad P \leftarrow P - K C P
    \end{gathered}
    $$

    The second line runs for each source, with the value $y$ and the noise $N$ that its rule gives, and then for the
    target's own reading, with $N = R$. Kalman, "A new approach to linear filtering and prediction problems" (1960).

    The result adds `scale`, the factor that the rule put on each source's noise. Each source is
    weighed against the same prediction, so their order does not matter, except that
    `CovarianceIntersection` also discounts the sources before it.

    Args:
        transfer: A rule, or a tuple with one rule per source.
        message: What `predictor` holds: the "predictive" distribution of the observation, from
            the time update alone, or the "current" one, after this step's data.
        iterations: Passes of the variational loop for a scale.
        linearisation: For a nonlinear model: "extended", "unscented", "cubature" or `Unscented(...)`.
        square_root: Carry a factored covariance, which stands ill-conditioning and float32. A singular
            sensor noise or a `Diffuse` prior turns it on.

    >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(2), prior=jt.Gaussian(1))
    >>> jt.run(jt.Kalman(), model, [3.0, np.nan]).mean[:, 0].tolist()
    [1.5, 1.5]
    """

    _: KW_ONLY
    iterations: int = static(default=5)
    linearisation: str | Unscented | None = array(default=None)
    square_root: bool = static(default=False)

    reads_message = True
    laws = (Gaussian, Diffuse)
    rules = (Static, Informal, Robust, Fusion, CovarianceIntersection, Tracklet, Related, Rule)
    remedy = "Use Kalman(square_root=True) or float64; if that fails too, the model itself is unstable or degenerate."

    def __post_init__(self) -> None:
        store(self, linearisation=linearise.method(self.linearisation))
        super().__post_init__()
        checks.choice(self.square_root, "square_root", (False, True))
        iterations = checks.count(self.iterations, "iterations")
        store(self, iterations=iterations)
        for name in (type(rule).__name__ for rule in self.transfers if rule.owns_belief):
            if len(self.transfers) > 1:
                raise ValueError(f"{name} owns the whole belief, so it takes all the sources: give it alone")
            if self.square_root or self.linearisation is not None:
                raise ValueError(f"{name} owns the whole belief, so square_root and linearisation would have no effect")

    def takes(self, rule: Rule) -> bool:
        return not isinstance(rule, SetRule)

    def for_exact_readings(self) -> Self:
        return altered(self, square_root=_EXACT)

    @property
    def points(self) -> Unscented | None:
        return linearise.method(self.linearisation)

    def check_model(self, model: StateSpace) -> None:
        super().check_model(model)
        linearise.check_points(self.points, model)
        if isinstance(model.prior, Diffuse):
            if not isinstance(model, Model):
                raise ValueError("a Diffuse prior needs a linear Model: there is no point to linearise about")
            for rule in self.transfers:
                if rule.owns_belief or isinstance(rule, CovarianceIntersection):
                    raise ValueError(f"{type(rule).__name__} cannot take a Diffuse prior; use a wide Gaussian")
        if any(isinstance(rule, Robust) for rule in self.transfers):
            sensing.require_definite_sensor(model)

    def start(self, model: StateSpace, key: Array | None, sources: int) -> PyTree:
        rules, dtype = self._rules_for(sources), model.prior.mean.dtype
        if rules and rules[0].owns_belief:
            state = boundary.arrays(rules[0].start(model, len(rules)), dtype, method(rules[0], "start"), "a state")
            return _Delegated(model.prior.mean, state, len(rules))
        belief: Belief | Factors = Belief.of(*_known(model.prior))
        if self.square_root or isinstance(model.prior, Diffuse):
            belief = factored_prior(model.prior, exact=self.square_root == _EXACT)
        memories = tuple(boundary.arrays(r.memory(model), dtype, method(r, "memory"), "a memory") for r in rules)
        return _Remembering(belief, memories) if jax.tree.leaves(memories) else belief

    def advance(self, state: PyTree, step: Step) -> tuple[PyTree, Estimate]:
        if isinstance(state, _Delegated):
            step = self._with_every_source(step, state.sources)
            inner, estimate = advance_checked(self.transfers[0], state.state, step, current=self.message == "current")
            refusal = (
                f"{type(self.transfers[0]).__name__} owns the belief, which its mean and cov only summarise. "
                "Smooth a run with a rule such as Robust or Fusion"
            )
            return altered(state, state=inner), estimate | {evidence.FIELD: Evidence(refusal=refusal)}
        if not isinstance(state, _Remembering):
            return self._filter(state, step)[:2]
        step = self._with_every_source(step, len(state.memories))
        messages = tuple(m._replace(memory=kept) for m, kept in zip(step.messages, state.memories, strict=True))
        belief, estimate, offers = self._filter(state.belief, step._replace(messages=messages))
        return _Remembering(belief, tuple(offered.memory for offered in offers)), estimate

    def _filter(self, state: F, step: Step) -> tuple[F, Estimate, list[Offer]]:
        model, points = step.model, self.points

        move = linearise.transition(model, step.inputs, state.mean, state.cov, points)
        predicted = state.moved(move, core(model.process).cov)

        sights, offers = sensing.source_sights(step, predicted, points)
        belief, scales, healthy = sensing.take_in(step, sights, offers, predicted, points, self.iterations)

        own = sensing.own_sight(step, belief, points)
        belief, log_likelihood, precise = sensing.conditioned(step, belief, own, own.channel.noise)

        estimate = {
            "mean": belief.mean,
            "cov": with_infinite(belief.cov, belief.infinite_part(linalg.identity(len(belief.mean), belief.mean))),
            "predictor": sensing.predictor(step, belief if self.message == "current" else predicted, points),
            "log_likelihood": log_likelihood,
            **sensing.source_fields(step, offers, scales),
            "healthy": healthy & precise & sound(belief.mean, belief.cov, predicted.cov),
        }
        if all(offered.discount is None for offered in offers):
            estimate[evidence.FIELD] = Evidence.of(step, offers, scales, factored=isinstance(state, Factors))
        return belief, estimate, offers

    def _rules_for(self, sources: int) -> tuple[Rule, ...]:
        return self.transfers * max(sources, 1) if len(self.transfers) == 1 else self.transfers

    def _with_every_source(self, step: Step, sources: int) -> Step:
        """A rule with a state runs at every step, so a live step without sources gives it empty messages."""
        if len(step.messages) == sources:
            return step
        if step.messages:
            raise ValueError(f"the state is for {sources} sources, got {len(step.messages)}; pass sources= to init")
        nothing = jnp.zeros_like(step.observation)
        law = unchecked(Gaussian, mean=nothing, cov=jnp.diag(nothing))
        messages = tuple(Message(rule, law, jnp.zeros_like(step.present), None) for rule in self._rules_for(sources))
        return step._replace(messages=messages, several=sources > 1)


def factored_prior(prior: Law, *, exact: bool) -> Factors:
    """With `exact`, the factors keep exact account of their rank, as under a diffuse prior."""
    if isinstance(prior, Diffuse):
        return Factors.of(*_known(prior), jnp.asarray(prior.unknown))
    return Factors.of(*_known(prior), jnp.zeros(len(prior.mean), bool) if exact else None)


def _known(prior: Law) -> tuple[StateVector, Array]:
    return prior.known_part() if isinstance(prior, Diffuse) else (prior.mean, core(prior).cov)
