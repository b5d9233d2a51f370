"""The table of `kalman-source-noise` from a plain `jit(vmap(scan))` script, which writes literal.csv.

Like the library, it draws its noise once, runs each source and the isolated filter once, lets `vmap`
share the covariances where it can, and uses the compilation cache. It draws no figure.
"""

import csv
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.literal import Matrices, kalman

RUNS, STEPS = 1000, 400


@jax.jit
def simulate(key: Array, A: Array, G: Array) -> tuple[Array, Array, Array]:
    keys = jax.random.split(key, 4)
    start, pushes = 1e-5**0.5 * jax.random.normal(keys[0], (RUNS, 4)), jax.random.normal(keys[1], (STEPS, RUNS, 2))
    states = jax.lax.scan(lambda x, push: (x @ A.T + push @ G.T,) * 2, start, pushes)[1].swapaxes(0, 1)
    return states, *(jax.random.normal(key, (RUNS, STEPS, 2)) for key in keys[2:])


@jax.jit
def publish(model: Matrices, z: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda z: kalman(model, z)[2:], out_axes=(0, None))(z)


@jax.jit
def score(model: Matrices, states: Array, z: Array, zs: Any = None, noise: Any = None, prior: Any = None) -> Any:
    def one(states: Array, z: Array, zs: Any) -> tuple[Array, Array]:
        means, covs = kalman(model, z, zs, noise, prior)[:2]
        errors = means - states
        return (errors**2).sum(-1).mean(), (errors * jnp.linalg.solve(covs, errors[..., None])[..., 0]).mean()

    return jax.vmap(one)(states, z, zs)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    A, G = np.kron([[1, 0.1], [0, 1]], np.eye(2)), 0.1 * np.kron([[0.005], [0.1]], np.eye(2))
    model = Matrices(A, np.eye(2, 4), G @ G.T, np.eye(2), np.zeros(4), 1e-5 * np.eye(4))
    states, noise, source_noise = simulate(jax.random.key(0), A, G)
    z, unit = states[..., :2] + noise, np.tile(np.eye(2), (STEPS, 1, 1))
    isolated, rows = score(model, states, z), []
    for level in np.geomspace(1e-4, 1e4, 17):
        raw = states[..., :2] + level**0.5 * source_noise
        zs, Rs = publish(model._replace(R=level * np.eye(2)), raw)
        transfers = {"ST": (zs, unit), "IST": (zs, Rs), "MVF": (raw, level * unit)}
        transfers |= {f"RST-R{i}": (zs, Rs, p) for i, p in enumerate([(1e-10, 1e10), (1e10, 1e10), (1e-10, 1e-10)], 1)}
        scores = {"NT": isolated} | {label: score(model, states, z, *given) for label, given in transfers.items()}
        for label, pair in scores.items():
            rows += [(label, level, name, np.median(v)) for name, v in zip(("mnse", "nees"), pair, strict=True)]
    with open("literal.csv", "w", newline="") as file:
        csv.writer(file).writerows([("filter", "source_noise", "metric", "median"), *rows])


if __name__ == "__main__":
    main()
