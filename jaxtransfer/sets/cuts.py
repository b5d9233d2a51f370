"""Two ways to cut a set by several strips, which differ in what they do when one misses it."""

import jax.numpy as jnp
from jax import Array

from jaxtransfer.sets import frames
from jaxtransfer.sets.base import Set
from jaxtransfer.sets.strips import Strip


def unless_missed(states: Set, strips: Strip) -> tuple[Set, Array]:
    """Cut the set by all of the strips, or by none if one misses it; and whether one did."""

    def cut(carried: tuple[Set, Array], strip: Strip) -> tuple[Set, Array]:
        view = carried[0]._view(strip)
        return carried[0]._cut(view._replace(active=view.cuts)), carried[1] | view.misses

    before = states._with_room(len(strips.value))
    after, missed = strips.fold(cut, (before, jnp.asarray(False)))
    return frames.choose(missed, before, after), missed


def stretching(states: Set, strips: Strip) -> tuple[Set, Array, Array]:
    """Cut the set by each strip, after stretching it to any that misses.

    Also returns whether one did, and the log density of the strips' values, each taken as uniform
    over all that would have met the set.
    """

    def cut(carried: tuple[Set, Array, Array], strip: Strip) -> tuple[Set, Array, Array]:
        states, missed, log_density = carried
        stretched = states._stretched(strip)
        view = stretched._view(strip)
        interval = jnp.where(strip.active, 2 * (view.reach + view.half_width), 1)
        return stretched._cut(view), missed | states._view(strip).misses, log_density - jnp.log(interval)

    start = states._with_room(len(strips.value)), jnp.asarray(False), jnp.zeros_like(states.centre[0])
    return strips.fold(cut, start)
