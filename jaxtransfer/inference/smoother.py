"""Smoothing: the estimate of each state from all of the data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node
from jaxtransfer.engine.batch import Extent, execute, plan, unbatch
from jaxtransfer.engine.devices import follows_arguments
from jaxtransfer.engine.job import Program
from jaxtransfer.filters.evidence import Evidence
from jaxtransfer.filters.problem import BreakdownWarning
from jaxtransfer.filters.result import Result, evidence_of, moments_of
from jaxtransfer.inference.rts import Filtered, RauchTungStriebel, Rounded
from jaxtransfer.inference.square_root_smoother import Backwards, Record, Replay, Smoothed, Tie
from jaxtransfer.models import linearise
from jaxtransfer.models.diffuse import Diffuse
from jaxtransfer.models.laws import StudentT, core
from jaxtransfer.models.linearise import Unscented
from jaxtransfer.models.model import StateSpace, input_series


@follows_arguments
def smooth(
    model: StateSpace,
    result: Result,
    *,
    inputs: ArrayLike | None = None,
    linearisation: str | Unscented | None = None,
) -> Result:
    r"""Estimate each state from all the data, what was transferred included.

    $$m_i^s = m_i + P_i A^\top (A P_i A^\top + Q)^{-1} (m_{i+1}^s - A m_i)$$

    Here $(m_i, P_i)$ is the filtered estimate of step i, and $m_i^s$ the smoothed mean.
    The recursion is that of Rauch, Tung and Striebel, "Maximum likelihood estimates of linear dynamic systems"
    (1965). Where the filtered moments hold too few digits for it, as under a wide prior or an exact sensor, the
    readings that a run of `Kalman` or `StudentVB` carries are weighed again in square-root form. Other results
    get a `BreakdownWarning` then.

    Args:
        model: The model of the run. Student-t process noise takes the scales that the filter inferred.
        result: From `run`, with `mean` and `cov`, of any filter but `Particle` and `Bounded`.
        inputs: Those of the run, (..., steps, nu).
        linearisation: That of the run.

    Returns:
        A `Result` with `mean` (..., steps, nx) and `cov` (..., steps, nx, nx). Its `breakdowns`
        counts, per run, the steps that cannot be trusted.

    >>> model = jt.models.random_walk(q=0.0).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> jt.smooth(model, jt.run(jt.Kalman(), model, [1.0, 2.0, 5.0])).mean[:, 0].round(9).tolist()
    [2.0, 2.0, 2.0]
    """
    mean, cov = moments_of(result, model)
    evidence = evidence_of(result) or Evidence()
    if {"effective_size", "contradicted"} & set(result.fields):
        raise ValueError("result must come from a filter with a Gaussian posterior, not from Particle or Bounded")
    if evidence.refusal:
        raise ValueError(f"result cannot be smoothed: {evidence.refusal}")
    if mean.ndim < 2:
        raise ValueError(f"result must be a series from run, with mean (..., steps, nx), got shape {mean.shape}")
    points = linearise.method(linearisation)
    linearise.check_points(points, model)
    record = Record(model, points, input_series(model, inputs), evidence, checks.traced(model, inputs, result))
    extent = Extent(mean.shape[:-2], mean.shape[-2], mean.dtype)

    # Traced numbers cannot show whether the moments suffice, so there the form of the run decides.
    diffuse = not checks.traced(cov) and isinstance(model.prior, Diffuse) and np.isinf(cov).any()
    delicate = evidence.exact or diffuse or (record.slopes and (evidence.factored or evidence.exact is None))
    if delicate and (smoothed := _from_readings(record, result, extent)):
        return _reported(smoothed.mean, smoothed.cov, False)
    if diffuse:
        raise ValueError("result holds infinite variances, so it must be the whole result of run with this model")

    mean, cov, error = _from_moments(record, result, extent)
    error, spread = jax.lax.stop_gradient((error, cov))
    xp = checks.namespace(error, spread)
    error, variances = xp.asarray(error), xp.diagonal(xp.asarray(spread), 0, -2, -1)
    accurate = checks.traced(error) or (error <= np.finfo(extent.dtype).eps ** 0.6 * variances).all()
    if not (accurate or delicate) and (smoothed := _from_readings(record, result, extent)):
        return _reported(smoothed.mean, smoothed.cov, False)
    # A state that is known exactly is judged against the noise that drives it.
    driven = jnp.diagonal(core(model.process).cov, 0, -2, -1)
    return _reported(mean, cov, (error > 1e-2 * (variances + 1e-4 * checks.namespace(driven).asarray(driven))).any(-1))


def _from_readings(record: Record, result: Result, extent: Extent) -> Smoothed | None:
    readings = record.evidence.readings
    if not readings or readings[-1].value.shape[-1] != record.model.observation_size:
        return None
    ties = _scan(Replay(), record, extent)
    return _scan(Backwards(), ties, extent, backwards=True) if _begins_alike(ties, result) else None


def _from_moments(record: Record, result: Result, extent: Extent) -> Rounded:
    scale = getattr(result, "process_scale", record.evidence.process_scale)
    if isinstance(record.model.process, StudentT) and scale is None:
        raise ValueError("result must hold process_scale for a model with StudentT process noise; add that to keep=")
    xp = checks.namespace(result.mean, result.cov)
    mean, cov = xp.asarray(result.mean), xp.asarray(result.cov)
    earlier, last = (xp.roll(mean, 1, -2), xp.roll(cov, 1, -3)), (mean[..., -1, :], cov[..., -1, :, :])
    data = Filtered(record.model, record.points, record.inputs, 1.0 if scale is None else scale, *earlier, *last)
    return _scan(RauchTungStriebel(), data, extent, backwards=True)


def _scan(program: Program, data: Node, extent: Extent, *, backwards: bool = False) -> PyTree:
    """What a program stores, over the steps in either direction."""

    def turned(series: Array, axis: int) -> Array:
        return checks.namespace(series).flip(series, axis) if backwards else series

    job, leaves = plan(program, data, extent)
    leaves = [turned(x, int(axes.runs)) if axes.steps else x for x, axes in zip(leaves, job.axes, strict=True)]
    return unbatch(jax.tree.map(lambda x: turned(x, 1), execute(job, leaves).stored), extent.batch)


def _begins_alike(ties: Tie, result: Result) -> bool:
    """False for a part of a run, or another model's: the evidence can only be weighed from the run's own prior."""
    if checks.traced(ties, result) or np.any(getattr(result, "breakdowns", 0)):
        return True
    again, first = (np.asarray(mean)[..., 0, :] for mean in (ties.mean, result.mean))
    deviations = np.sqrt(np.abs(np.diagonal(np.asarray(result.cov)[..., 0, :, :], 0, -2, -1)))
    size = np.abs(first).max(-1, keepdims=True)
    return bool((np.abs(again - first) <= 0.02 * deviations + np.finfo(first.dtype).eps ** 0.5 * size).all())


def _reported(mean: Array, cov: Array, doubtful: Array | bool) -> Result:
    xp = checks.namespace(mean, cov, doubtful)
    failed = ~xp.isfinite(xp.asarray(mean)).all(-1) | xp.isnan(xp.diagonal(xp.asarray(cov), 0, -2, -1)).any(-1)
    if not checks.traced(failed) and failed.any():
        raise ValueError("the smoothed estimates are not finite: result holds a breakdown, or is not of this model")
    counts = (failed | doubtful).sum(-1, dtype="int32")
    if not checks.traced(counts) and counts.any():
        warnings.warn(
            f"smooth lost its digits in {np.count_nonzero(counts)} of {counts.size} runs (see result.breakdowns): the "
            "filtered moments do not determine the answer under so wide a prior or so exact a sensor. "
            "Smooth the whole result of run with Kalman or StudentVB, which carries the readings.",
            BreakdownWarning,
            stacklevel=4,
        )
    return Result(mean=mean, cov=cov, breakdowns=jnp.asarray(counts))
