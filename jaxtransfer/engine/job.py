"""What the engine is asked to do."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax


class Program(Protocol):
    """A recursion for a single run. It must be hashable: equal programs share compiled code."""

    def start(self, data: Any) -> Any:
        """The carried state, from the first step's data."""

    def advance(self, data: Any, state: Any) -> tuple[Any, Any, Any]:
        """The next state, what to store for this step, and what to add up over the steps."""


class Axes(NamedTuple):
    """Which of the leading axes (runs, steps) one array has, in that order.

    `pattern` labels the entries in flat order: 0 and 1 stand for those numbers, and entries with
    the same higher label are equal. None means that nothing is known.
    """

    runs: bool
    steps: bool
    pattern: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Job:
    """Everything about a scan except the numbers, which travel as a list of leaves.

    `unroll` allows the entry-by-entry form. `tile` caps the runs that a CPU core takes at once.
    """

    program: Program
    structure: Any
    axes: tuple[Axes, ...]
    steps: int
    unroll: bool
    tile: int | None = None

    def data(self, leaves: Any) -> Any:
        return jax.tree.unflatten(self.structure, leaves)


class Outcome(NamedTuple):
    """Stored values as (runs, steps, ...) and totals as (runs, ...).

    The first axis has length 1 where all runs share the value.
    """

    stored: Any
    totals: Any
