"""The built-in metrics of a study, as terms that are added up inside the scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtransfer.filters.result import Result
from jaxtransfer.metrics import definitions
from jaxtransfer.transfer.step import Step

if TYPE_CHECKING:
    import xarray

Pick = Callable[[Array], Array]
# What one step adds, and what it counts for if that is not 1.
Part = tuple[Array, Array | None]

OWN = "own"
# What follows a metric's name in the variables that `over_time` gives.
SUFFIXES = ("_over_time", "_over_time_stderr", "_over_time_dof", "_bound", "_bound_all_sensors")


def _error(estimate: Result, step: Step, truth: Array, pick: Pick) -> Array:
    return pick(step.model.wrap_state(estimate.mean - truth))


def _squared(estimate: Result, step: Step, truth: Array, pick: Pick) -> Part:
    return definitions.squared(_error(estimate, step, truth, pick)), None


def _length(estimate: Result, step: Step, truth: Array, pick: Pick) -> Part:
    return definitions.length(_error(estimate, step, truth, pick)), None


def _nees(estimate: Result, step: Step, truth: Array, pick: Pick) -> Part:
    return definitions.normalised(_error(estimate, step, truth, pick), pick(pick(estimate.cov).T))


def _nis(estimate: Result, step: Step, truth: Array, pick: Pick) -> Part:
    predictor = estimate.predictor.moments()
    return definitions.normalised(pick(step.model.wrap(step.observation - predictor.mean)), pick(pick(predictor.cov).T))


def _trust(estimate: Result, step: Step, truth: Array, pick: Pick) -> Part:
    return pick(jnp.atleast_1d(estimate.trust)).mean(), None


def _contained(estimate: Result, step: Step, truth: Array, pick: Pick) -> Part:
    return estimate.set.contains(truth), None


class Kind(NamedTuple):
    """`term` reads the result's `field`, by default as it is. `better` is the sign of an improvement, or 0."""

    label: str
    field: str
    term: Callable[[Result, Step, Array, Pick], Part] | None = None
    better: int = 0
    log: bool = False
    finish: Callable[[np.ndarray, np.ndarray], np.ndarray] = definitions.mean
    worst: float = np.inf

    @property
    def chi_square(self) -> bool:
        return self.term in (_nees, _nis)

    @property
    def has_bound(self) -> bool:
        return self.term is _squared


KINDS = {
    "mnse": Kind("MNSE", "mean", _squared, -1, True),
    "tnse": Kind("TNSE", "mean", _squared, -1, True, definitions.total),
    "rmse": Kind("RMSE", "mean", _squared, -1, True, definitions.root_mean),
    "mne": Kind("MNE", "mean", _length, -1, True),
    "nees": Kind("NEES per dimension", "cov", _nees, 0, True),
    "nis": Kind("NIS per dimension", "predictor", _nis, 0, True),
    "log_likelihood": Kind("log likelihood per step", "log_likelihood", better=1, worst=-np.inf),
    "trust": Kind("mean trust", "trust", _trust, worst=0),
    "containment": Kind("containment rate", "set", _contained, 1, worst=0),
    "log_volume": Kind("log volume", "log_volume", better=-1),
    "contradictions": Kind("contradicted steps", "contradicted", finish=definitions.total),
    "collapses": Kind("collapsed steps", "collapsed", finish=definitions.total),
}


@dataclass(frozen=True)
class Measure:
    """A term for the scan. It gives nothing for a filter that lacks the field, or if it is the user's `OWN`.

    Its truth is the state and, with a burn-in, whether this step is counted.
    """

    type: str
    components: tuple[int, ...] | None = None
    every_step: bool = False

    @property
    def kind(self) -> Kind:
        return KINDS.get(self.type, Kind("", ""))

    def __call__(self, estimate: Result, step: Step, truth: tuple[Array, Array | None]) -> Part | None:
        kind, (state, counted) = self.kind, truth
        if kind.field not in estimate.fields:
            return None
        amount, count = (
            kind.term(estimate, step, state, self.pick) if kind.term else (getattr(estimate, kind.field), None)
        )
        if amount.ndim:
            raise ValueError(f"{self.type} needs one number per step in '{kind.field}', got shape {amount.shape}")

        def added(value: Array) -> Array:
            value = value.astype(state.dtype)
            return value if counted is None or self.every_step else jnp.where(counted[0] > 0, value, 0)

        return added(amount), None if count is None else added(count)

    def pick(self, values: Array) -> Array:
        if self.components is None:
            return values
        if max(self.components) >= len(values):
            raise ValueError(f"components of {self.type} must be below {len(values)}, got {list(self.components)}")
        return jnp.stack([values[i] for i in self.components])


def stored(declared: Mapping[str, Measure], results: "xarray.Dataset") -> dict[str, Measure]:
    """The measures of each run in some results: those `declared`, and those that the filters brought."""
    return dict(declared) | {
        name: Measure(name) for name in KINDS if name in results.data_vars and name not in declared
    }
