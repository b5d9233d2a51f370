"""Other libraries' Kalman filters, each batched as its documentation recommends and returning the means.

`R` may have a first axis of runs. JAX peers are jitted with only the means as output, so XLA drops
whatever else they would compute.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.literal import Matrices


def batched(one_run: Callable[[Matrices, Array], Array], model: Matrices, z: Any) -> Callable[[], Array]:
    axes = Matrices(None, None, None, 0 if model.R.ndim == 3 else None, None, None)
    compiled, arguments = jax.jit(jax.vmap(one_run, (axes, 0)) if z.ndim == 3 else one_run), jax.device_put((model, z))
    return lambda: compiled(*arguments)


def first_prediction(model: Matrices) -> tuple[Any, Any]:
    """For libraries whose prior is on the first observed state."""
    return model.A @ model.m0, model.A @ model.P0 @ model.A.T + model.Q


def dynamax(model: Matrices, z: Any) -> Callable[[], Array]:
    from dynamax.linear_gaussian_ssm import inference

    def one_run(model: Matrices, z: Array) -> Array:
        params = inference.make_lgssm_params(*first_prediction(model), model.A, model.Q, model.C, model.R)
        return inference.lgssm_filter(params, z).filtered_means

    return batched(one_run, model, z)


def cuthbert(model: Matrices, z: Any) -> Callable[[], Array]:
    import cuthbert
    from cuthbert.gaussian import kalman

    def one_run(roots: Matrices, z: Array) -> Array:
        A, C, Q, R, m0, P0 = roots
        steps = kalman.build_filter(m0, P0, lambda _: (A, 0 * m0, Q), lambda z: (C, jnp.zeros_like(z), R, z))
        return cuthbert.filter(steps, z, steps.init_prepare()).mean[1:]

    roots = {name: np.linalg.cholesky(getattr(model, name)) for name in ("Q", "R", "P0")}
    return batched(one_run, model._replace(**roots), z)


def kalman_py(model: Matrices, z: Any) -> Callable[[], Array]:
    from kalman_py.backends.jax_backend import kalman_filter

    return batched(lambda model, z: kalman_filter(*model, z).means, model, z)


def simdkalman(model: Matrices, z: Any) -> Callable[[], Any]:
    import simdkalman

    peer, (m, P) = simdkalman.KalmanFilter(model.A, model.Q, model.C, model.R), first_prediction(model)
    wanted = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    series = z if z.ndim == 3 else z[None]
    return lambda: peer.compute(series, 0, m, P, **wanted).filtered.states.mean


def filterpy(model: Matrices, z: Any) -> Callable[[], Any]:
    from filterpy.kalman import KalmanFilter

    def one_run(R: Any, z: Any) -> Any:
        peer = KalmanFilter(len(model.A), len(model.C))
        peer.F, peer.H, peer.Q, peer.R, peer.x, peer.P = model._replace(R=R)
        return peer.batch_filter(z)[0]

    series = z if z.ndim == 3 else z[None]
    noises = np.broadcast_to(model.R, (len(series), *model.R.shape[-2:]))
    return lambda: np.stack([one_run(*pair) for pair in zip(noises, series, strict=True)])


ALL = {"dynamax": dynamax, "kalman-py": kalman_py, "cuthbert": cuthbert, "simdkalman": simdkalman, "filterpy": filterpy}
