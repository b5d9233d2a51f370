"""The papers' algorithms for one run, as one would first write them in JAX. Batch them with `jit(vmap(...))`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import solve


class Matrices(NamedTuple):
    A: Any
    C: Any
    Q: Any
    R: Any
    m0: Any
    P0: Any


def update(m: Array, P: Array, C: Array, z: Array, R: Array) -> tuple[Array, Array]:
    S = C @ P @ C.T + R
    K = solve(S, C @ P).T
    return m + K @ (z - C @ m), P - K @ S @ K.T


def misfit(m: Array, P: Array, C: Array, z: Array, R: Array, extra: Any = 0) -> Array:
    return jnp.trace(solve(R, jnp.outer(z - C @ m, z - C @ m) + C @ P @ C.T + extra))


def kalman(model: Matrices, z: Array, zs: Any = None, noise: Any = None, prior: Any = None) -> tuple[Array, ...]:
    """Means, covariances and the predictor. `zs` is taken in with `noise`, or robustly if `prior` is (alpha, beta)."""
    A, C, Q, R, m0, P0 = model

    def step(carried: tuple[Array, Array], data: tuple[Any, ...]) -> Any:
        z, zs, Rs = data
        mp, Pp = A @ carried[0], A @ carried[1] @ A.T + Q
        m, P = mp, Pp
        if prior is not None:
            for _ in range(5):
                scale = (prior[1] + misfit(m, P, C, zs, R, Rs)) / (prior[0] + len(zs))
                m, P = update(mp, Pp, C, zs, scale * R)
        elif zs is not None:
            m, P = update(mp, Pp, C, zs, Rs)
        m, P = update(m, P, C, z, R)
        return (m, P), (m, P, C @ mp, C @ Pp @ C.T + R)

    return lax.scan(step, (m0, P0), (z, zs, noise))[1]


def student(model: Matrices, omega: float, nu: float, delta: float, z: Array, zs: Array, Rs: Array) -> Array:
    """The means of the Student-t paper's Algorithm 1, with 16 iterations and alpha = beta = delta."""
    A, C, Q, R, m0, P0 = model
    nx, nz = len(A), len(C)

    def step(carried: tuple[Array, ...], data: tuple[Array, ...]) -> Any:
        (z, zs, Rs), (m, P) = data, carried[:2]

        def iterate(_: int, values: tuple[Array, ...]) -> tuple[Array, ...]:
            x, X, b, Pb, L = values
            G, w = jnp.eye(nx) - A @ L, x - A @ b
            xi = (omega + jnp.trace(solve(Q, jnp.outer(w, w) + G @ X @ G.T + A @ Pb @ A.T))) / (omega + nx)
            Pp = A @ P @ A.T + xi * Q
            L = solve(Pp, A @ P).T
            kappa = (delta + misfit(x, X, C, zs, R, Rs)) / (delta + nz)
            lam = (nu + misfit(x, X, C, z, R)) / (nu + nz)
            new = update(*update(A @ m, Pp, C, zs, kappa * R), C, z, lam * R)
            return *new, m + L @ (x - A @ m), P - L @ Pp @ L.T, L

        carried = lax.fori_loop(0, 16, iterate, carried)
        return carried, carried[0]

    return lax.scan(step, (m0, P0, m0, P0, jnp.zeros_like(P0)), (z, zs, Rs))[1]
