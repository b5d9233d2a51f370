"""Calls the step of a filter or a rule, and checks that what comes back is a state and an estimate."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxtransfer import _boundary as boundary
from jaxtransfer._types import Estimate
from jaxtransfer.filters.beliefs import Belief, finite
from jaxtransfer.models.law import Law
from jaxtransfer.models.model import StateSpace
from jaxtransfer.transfer.step import Step


class _Starts(Protocol):
    def start(self, model: StateSpace, key: Array | None, sources: int) -> PyTree: ...


class _Advances(Protocol):
    def advance(self, state: PyTree, step: Step) -> tuple[PyTree, Estimate]: ...


def start_checked(owner: _Starts, model: StateSpace, key: Array | None, sources: int) -> PyTree:
    state = owner.start(model, key, sources)
    return boundary.arrays(state, model.prior.mean.dtype, boundary.method(owner, "start"), "a state")


def advance_checked(owner: _Advances, state: PyTree, step: Step, *, current: bool = False) -> tuple[PyTree, Estimate]:
    """`owner.advance`. The estimate always has `healthy`, which by default says that it is finite.

    With `current`, the predictor is that of the estimate itself.
    """
    who, dtype = boundary.method(owner, "advance"), step.observation.dtype
    states, observed = step.model.state_size, step.model.observation_size
    returned = owner.advance(state, step)
    if type(returned) is not tuple or len(returned) != 2:
        raise ValueError(f"{who} must return the new state and a dict of fields, got {type(returned).__name__}")
    estimate = boundary.named(returned[1], dtype, who)
    if "mean" not in estimate:
        raise ValueError(f"{who} must return a field 'mean', got {', '.join(estimate) or 'none'}")
    for name, shape in (("mean", (states,)), ("cov", (states, states)), ("log_likelihood", ())):
        if name in estimate:
            estimate[name] = boundary.shaped(estimate[name], [shape], dtype, who, f"a {name}")
    if current:
        if "cov" not in estimate:
            raise ValueError(f'{who} must return a cov for message="current"')
        estimate["predictor"] = Belief(estimate["mean"], estimate["cov"]).predictor(step)
    elif "predictor" in estimate:
        estimate["predictor"] = _predictor(estimate["predictor"], observed, who)
    if "healthy" in estimate:
        estimate["healthy"] = boundary.shaped(estimate["healthy"], [()], bool, who, "healthy")
    else:
        cov = estimate.get("cov", jnp.zeros((states, states), dtype))
        estimate["healthy"] = finite(estimate["mean"], cov) & ~jnp.isnan(estimate.get("log_likelihood", 0.0))
    return boundary.carried(returned[0], state, dtype, who, "a state"), estimate


def _predictor(law: object, size: int, who: str) -> Law:
    if not isinstance(law, Law) or law.mean is None:
        raise ValueError(f"{who} must return a predictor such as Gaussian(cov, mean=mean), got {law!r:.80}")
    boundary.shaped(law.mean, [(size,)], law.mean.dtype, who, "a predictor with a mean")
    return law.sized(size, f"the predictor from {who}")
