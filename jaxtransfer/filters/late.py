"""Messages that come late. The filter keeps its last steps, puts each message where it belongs, and runs them again.

That is exact for every filter and rule: the estimate is the one that the same messages would have given on time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxtransfer._tree import Node, altered, static
from jaxtransfer._types import Estimate, Flag, Inputs, Number
from jaxtransfer.filters import evidence
from jaxtransfer.models.model import StateSpace
from jaxtransfer.sets.frames import choose
from jaxtransfer.transfer.step import Message, Step

_REFUSAL = "its messages came late, so each estimate lacks some. Move each to the step that it is about, and run again"


class _Steps(NamedTuple):
    """The arrays of a `Step`, with a leading axis of steps."""

    model: StateSpace
    observation: Array
    present: Array
    messages: tuple[Message, ...]
    inputs: Inputs


class Backlog(Node):
    """The filter's state `depth` steps ago, and the steps since, of which the last `filled` have happened."""

    settled: PyTree
    filled: Array
    kept: _Steps | None
    depth: int = static()

    @classmethod
    def of(cls, state: PyTree, depth: int) -> "Backlog":
        return cls(state, jnp.zeros((), "int32"), None, depth)

    def shaped_for(self, step: Step) -> "Backlog":
        """With room for steps like this one. A live filter first sees its inputs and messages when they come."""
        like = _Steps(step.model, step.observation, step.present, tuple(map(_unsent, step.messages)), step.inputs)
        blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.depth, *jnp.shape(x))), like)
        kept = blank if self.kept is None else self.kept._replace(messages=self.kept.messages or blank.messages)
        return altered(self, kept=kept)

    def advance(
        self, filtered: Callable[[PyTree, Step], tuple[PyTree, Estimate]], step: Step, ages: Sequence[Number | None]
    ) -> tuple["Backlog", Estimate]:
        """One more step, whose messages have these ages."""
        slots = jnp.arange(self.depth + 1)
        happened = slots >= self.depth - self.filled
        places = [slots == self.depth - (0 if age is None else age) for age in ages]
        window = self._window(step, happened, places)
        several = step.several or len(window.messages) > 1

        def again(states: tuple[PyTree, PyTree], each: tuple[_Steps, Flag, Flag]) -> tuple[PyTree, Estimate]:
            (state, settled), (past, real, oldest) = states, each
            after, estimate = filtered(state, Step(*past, several, step.exact))
            state = choose(real, after, state)
            return (state, choose(oldest, state, settled)), estimate

        (_, settled), estimates = jax.lax.scan(again, (self.settled, self.settled), (window, happened, slots == 0))
        estimate = jax.tree.map(lambda x: x[-1], estimates)
        estimate["healthy"] = (estimates["healthy"] | ~happened).all()
        if places and (scales := estimates.get("scale")) is not None and scales[0].size == len(places):
            estimate["scale"] = jnp.where(jnp.stack(places, 1).reshape(scales.shape), scales, 0).sum(0)
        kept, filled = jax.tree.map(lambda x: x[1:], window), jnp.minimum(self.filled + 1, self.depth)
        estimate[evidence.FIELD] = evidence.Evidence(refusal=_REFUSAL)
        return Backlog(settled, filled, kept, self.depth), estimate

    def _window(self, step: Step, happened: Array, places: Sequence[Array]) -> _Steps:
        """The kept steps and this one, with its messages in their `places`. It also stands in for steps to come."""
        kept = self.shaped_for(step).kept
        assert kept is not None
        messages = step.messages or jax.tree.map(lambda x: x[-1], kept.messages)
        now = _Steps(step.model, step.observation, step.present, tuple(map(_unsent, messages)), step.inputs)
        shapes = [jnp.shape(x)[1:] for x in jax.tree.leaves(kept)], [jnp.shape(x) for x in jax.tree.leaves(now)]
        if len({jax.tree.structure(kept), jax.tree.structure(now)}) > 1 or shapes[0] != shapes[1]:
            raise ValueError("with late messages, the model, inputs and sources must have one form at every step")
        window = jax.tree.map(lambda old, new: jnp.concatenate([old, jnp.asarray(new, old.dtype)[None]]), kept, now)
        window = jax.vmap(choose, (0, 0, None))(happened, window, now)
        if not step.messages:
            return window
        placed = (
            jax.vmap(choose, (0, None, 0))(place & message.present.any(), message, old)
            for place, message, old in zip(places, step.messages, window.messages, strict=True)
        )
        return window._replace(messages=tuple(placed))


def _unsent(message: Message) -> Message:
    return message._replace(present=jnp.zeros_like(message.present))
