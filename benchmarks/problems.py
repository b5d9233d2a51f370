"""The models and data that the benchmarks share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxtransfer as jt
from benchmarks.literal import Matrices

RUNS, STEPS = 1000, 400


def tracking(noise: str = "discrete") -> jt.Model:
    """The Kalman paper's model. Continuous noise gives the definite Q that some peers need."""
    motion = jt.models.constant_velocity(0.1, q=0.01, dim=2, noise=noise)  # type: ignore[arg-type]
    return motion.model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1e-5))


def dense(states: int) -> jt.Model:
    """A stable random model with half as many observations as states."""
    rng, seen = np.random.default_rng(states), states // 2
    A, C = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(seen, states))
    return jt.Model(A=A, C=C, process=jt.Gaussian(0.1), sensor=jt.Gaussian(1), prior=jt.Gaussian(1))


def matrices(model: Any) -> Matrices:
    Q, R = (getattr(law, "cov", getattr(law, "scale", None)) for law in (model.process, model.sensor))
    arrays = model.A, model.C, Q, R[:, 0] if R.ndim == 4 else R, model.prior.mean, model.prior.cov
    return Matrices(*(np.asarray(array, jax.dtypes.canonicalize_dtype(float)) for array in arrays))


def with_source(model: Any, sensor: Any, family: Any, runs: int = RUNS, steps: int = STEPS) -> tuple[Any, Any]:
    """Simulated data, and the predictor of a source with that sensor."""
    data = jt.simulate(model, steps, key=0, runs=runs, sources=[sensor])
    return data, jt.run(family, model.replace(sensor=sensor), data.sources[0], keep="predictor").predictor


def ours(filter: Any, model: Any, z: Any, **options: Any) -> Callable[[], Any]:
    return lambda: jt.run(filter, model, z, keep="mean", **options).mean


def tolerance() -> float:
    """dynamax adds 1e-9 to its covariances, so even float64 agreement is limited."""
    return 1e-6 if jax.config.jax_enable_x64 else 1e-3
