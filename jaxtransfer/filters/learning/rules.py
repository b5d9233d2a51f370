"""`Tracklet` and `Related`. Each is a list of hypotheses for the same bank."""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxtransfer import _checks as checks
from jaxtransfer._tree import array, static, store
from jaxtransfer._types import Estimate, Number, Promoted
from jaxtransfer.filters.beliefs import Belief
from jaxtransfer.filters.learning import joint
from jaxtransfer.filters.learning.bank import Bank
from jaxtransfer.filters.learning.hypotheses import RELATED_STATE, SAME_STATE, Hypothesis
from jaxtransfer.filters.learning.sent import Sent
from jaxtransfer.models.laws import core
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer.rule import Rule
from jaxtransfer.transfer.step import Step


class _Learnt(NamedTuple):
    """The last message and a bank for each source, and, if there are several, the filter that joins them."""

    sents: list[Sent]
    banks: list[Bank]
    together: Belief | None

    @property
    def belief(self) -> Belief:
        return self.banks[0].mixture if self.together is None else self.together


class _Learning(Rule):
    """Runs a bank for each source. Several sources meet in one more filter, in which each behaves as its bank says."""

    _: KW_ONLY
    switch_rate: Promoted[Number] = array(default=1e-3, constraint="probability")
    size: int | None = static(default=None)

    _hypotheses: ClassVar[tuple[Hypothesis, ...]]
    _related: ClassVar[bool]
    _temper: ClassVar[float]

    def __post_init__(self) -> None:
        rate = checks.rate(self.switch_rate, "switch_rate")
        store(self, switch_rate=rate, size=None if self.size is None else checks.count(self.size, "size"))

    def _guesses(self, dtype: DTypeLike) -> Hypothesis:
        return Hypothesis(*(jnp.asarray(column, dtype) for column in np.transpose(np.array(self._hypotheses))))

    def _size(self, model: StateSpace) -> int:
        return max(self.size or 0, model.observation_size)

    def _layout(self, model: StateSpace, sources: int) -> list[joint.Rows]:
        return joint.layout(model.state_size, [self._size(model) * self._related] * sources)

    def start(self, model: StateSpace, sources: int) -> _Learnt:
        prior, size = Belief.of(model.prior.mean, core(model.prior).cov), self._size(model)
        places, dtype = self._layout(model, sources), prior.mean.dtype
        bank, sent = Bank.of(self._guesses(dtype), prior, places[0], size), Sent.nothing(size, model.state_size, dtype)
        return _Learnt([sent] * sources, [bank] * sources, joint.prior(prior, places) if sources > 1 else None)

    def advance(self, state: _Learnt, step: Step) -> tuple[_Learnt, Estimate]:
        guesses, places = self._guesses(step.observation.dtype), self._layout(step.model, len(state.banks))
        sents = [last.then(message) for last, message in zip(state.sents, step.messages, strict=True)]
        banks, conducts, (found, *_) = zip(
            *(
                bank.advance(guesses, self.switch_rate, self._temper, step, sent, places[0])
                for bank, sent in zip(state.banks, sents, strict=True)
            ),
            strict=True,
        )
        together = state.together
        if together is not None:
            together = joint.moved(together, step, places, [conduct.moves for conduct in conducts])
            together, found = joint.informed(together, step, sents, places, conducts)

        after = _Learnt(sents, list(banks), together)
        fields = joint.fields(joint.part(state.belief, places[0].x), joint.part(after.belief, places[0].x), step, found)
        if self._related:
            differences = [after.belief.mean[rows.d] for rows in places]
            fields |= step.per_source("difference", differences)
            fields["_observed"] = [m.mean - d[: len(m.mean)] for m, d in zip(step.messages, differences, strict=True)]
        return after, fields


class Tracklet(_Learning):
    r"""Use only what is new in each message, and so come close to fusing the source's raw readings.

    $$\hat x_{i+1} = A\big(\hat x_i + K_i\,(C x_i + v_i - C \hat x_i)\big), \qquad z_{S,i} = C \hat x_i$$

    The target filters its state $x$ jointly with the source's estimate $\hat x$, which the message shows. The
    source's gain $K$ is unknown, so a bank of such filters tries 16 kinds of source, weighted by likelihood.
    The rule is this library's own. Its bank is that of Blom and Bar-Shalom, "The interacting multiple model
    algorithm for systems with Markovian switching coefficients" (1988).

    It serves `Kalman`, guarded or not, and takes all the sources. It believes a source that is wrong.

    Args:
        switch_rate: The chance per step that a source changes its kind, a number between 0 and 1.
        size: The most components that a `Source` has, if that is more than the target observes.

    >>> model = jt.models.random_walk(q=0.01).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> data = jt.simulate(model, 300, key=0, sources=[jt.Gaussian(0.1)])
    >>> source = jt.run(jt.Kalman(), model.replace(sensor=jt.Gaussian(0.1)), data.sources[0]).predictor
    >>> result = jt.run(jt.Kalman(transfer=jt.Tracklet()), model, data.observations, source=source)
    >>> bool(jt.metrics.mnse(result.mean, data.states) < 0.05)
    True
    """

    _hypotheses = SAME_STATE
    _related = False
    _temper = 1.0


class Related(_Learning):
    r"""Learn how the source's state differs from the target's, and use what is left.

    $$y_i = C x_i + d_i + v_i, \qquad d_i = \phi\, d_{i-1} + \eta_i$$

    The source filters readings $y$ that hold a difference $d$ of its own. As in `Tracklet`, the target filters
    $x$ and $d$ jointly with the source's estimate. A bank tries 28 kinds of source: sizes of $\eta$, memories
    $\phi$, and whether the source itself models $d$. The rule is this library's own.

    It serves `Kalman`, guarded or not, and takes all the sources.

    Args:
        switch_rate: The chance per step that a source changes its kind, a number between 0 and 1.
        size: The most components that a `Source` has, if that is more than the target observes.

    Result:
        difference: The estimate of $d$, (..., steps, nz), or (..., steps, sources, nz) for a list of sources.
            A `Source` with fewer components fills the first ones, and `size` replaces nz.

    >>> model = jt.models.random_walk(q=0.01).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> data = jt.simulate(model, 300, key=0, sources=[jt.Gaussian(0.01, mean=2.0)])
    >>> source = jt.run(jt.Kalman(), model.replace(sensor=jt.Gaussian(0.01)), data.sources[0]).predictor
    >>> result = jt.run(jt.Kalman(transfer=jt.Related()), model, data.observations, source=source)
    >>> round(result.difference[-1].item())
    2
    """

    _hypotheses = RELATED_STATE
    _related = True
    # The messages tell the members apart by fine detail, which says little about a slow difference.
    _temper = 0.5
