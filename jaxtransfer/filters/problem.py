"""A filter together with its data, which it is handed one step at a time."""

import math
import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree, UInt32

from jaxtransfer._tree import Node, altered, array, static
from jaxtransfer._types import Estimate
from jaxtransfer.engine import keys
from jaxtransfer.filters import evidence
from jaxtransfer.filters.beliefs import Belief
from jaxtransfer.filters.checked_steps import start_checked
from jaxtransfer.filters.factors import Factors, without_slack
from jaxtransfer.filters.late import Backlog
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer.rule import Rule
from jaxtransfer.transfer.source import Source, read
from jaxtransfer.transfer.step import Step

if TYPE_CHECKING:
    from jaxtransfer.filters.base import Filter


class BreakdownWarning(RuntimeWarning):
    """A filter's arithmetic failed: its estimates from that step on cannot be trusted.

    The result's `breakdowns` counts such steps, and the warning says what may help.

    >>> import warnings
    >>> model = jt.Model(A=1e200, C=1, process=jt.Gaussian(1), sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = jt.run(jt.Kalman(), model, [1.0])
    >>> caught[-1].category is jt.BreakdownWarning, result.breakdowns.item()
    (True, 1)
    """


class Problem(Node):
    """Without `gaps` no reading is NaN, and covariances that runs share are computed once.

    `exact` is as in `Step`. Without `slopes` nothing is differentiated.
    """

    filter: "Filter"
    model: StateSpace
    observations: Float[Array, "... nz"] = array(1, default=None)
    source: tuple[Source, ...] = ()
    rules: tuple[Rule, ...] = ()
    inputs: Float[Array, "... nu"] | None = array(1, default=None)
    key: UInt32[Array, "... words"] | None = array(1, default=None, timed=False)
    gaps: bool = static(default=True)
    several: bool = static(default=False)
    exact: bool | None = static(default=False)
    slopes: bool = static(default=True)

    @property
    def oldest(self) -> int:
        """The greatest age of a message."""
        return max((source.oldest for source in self.source), default=0)

    def start(self, sources: int) -> PyTree:
        key = None if self.key is None else keys.from_data(self.key)
        state = start_checked(self.filter, self.filter.algorithm.adapt(self.model), key, sources)
        state = state if self.slopes else without_slack(state)
        return Backlog.of(state, self.oldest).shaped_for(self.step()) if self.oldest else state

    def step(self) -> Step:
        z = self.observations
        present = ~jnp.isnan(z) if self.gaps else jnp.asarray(np.ones(len(z), bool))
        messages = tuple(read(r, s, self.gaps) for r, s in zip(self.rules, self.source, strict=True))
        return Step(
            self.filter.algorithm.adapt(self.model),
            jnp.where(present, z, 0),
            present,
            messages,
            self.inputs,
            self.several,
            self.exact,
        )

    def filtered(self, state: PyTree, step: Step, *, smoothable: bool) -> tuple[PyTree, Estimate]:
        """One step, with any late messages put in their places."""
        if isinstance(state, Backlog):
            return state.advance(self._reported, step, [source.age for source in self.source])
        return self._reported(state, step, smoothable=smoothable)

    def _reported(self, state: PyTree, step: Step, *, smoothable: bool = False) -> tuple[PyTree, Estimate]:
        """The filter's step, without the fields that filters only pass among themselves."""
        state, estimate = self.filter.checked_step(state, step)
        public = {name: value for name, value in estimate.items() if not name.startswith("_")}
        if (taken := estimate.get(evidence.FIELD)) is not None and (smoothable or taken.refusal):
            public[evidence.FIELD] = taken
        return state, public

    def advance(self, state: PyTree) -> tuple[PyTree, Estimate]:
        """One step from a state that a user hands back."""
        seeded = (
            altered(self, key=keys.for_runs(keys.as_key(0), np.arange(1))[0]) if self.filter.algorithm.random else self
        )
        fresh = jax.eval_shape(lambda: seeded.start(max(1, len(self.source))))
        expected, given = _outline(fresh), _outline(state.settled if isinstance(state, Backlog) else state)
        if given != expected:
            raise ValueError(
                f"state must come from init or step, for this filter and model: expected {expected}, got {given}"
            )
        return self.filtered(state, self.step(), smoothable=False)

    def as_given(self, text: str) -> str:
        """`text`, with the dotted names of the sources as the user knows them."""
        return (text if self.several else text.replace("source.0", "source")).replace(".predictor", "")


def _outline(state: PyTree) -> str:
    """A Kalman filter goes on in the form of its state, so the two forms count as one."""
    kind = Belief if isinstance(state, Factors) else np.ndarray if jax.tree_util.all_leaves([state]) else type(state)
    return f"{kind.__name__} of shape {np.shape(next(iter(jax.tree.leaves(state)), ()))}"


def report_breakdowns(filter: "Filter", counts: ArrayLike, batch: tuple[int, ...] = ()) -> None:
    """`counts` has an entry for each run of the `batch`, or one for all."""
    if not isinstance(counts, jax.core.Tracer) and np.count_nonzero(counts):
        runs = math.prod(batch)
        failed = np.count_nonzero(np.broadcast_to(np.ravel(counts), runs))
        warnings.warn(
            f"{type(filter.algorithm).__name__} broke down in {failed} of {runs} runs: rounding, overflow "
            "or an undefined model function or slope spoilt an estimate (see result.breakdowns). "
            + filter.algorithm.remedy,
            BreakdownWarning,
            stacklevel=3,
        )
