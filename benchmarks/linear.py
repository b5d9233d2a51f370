"""Kalman filters: robust transfer against its transcription, and the plain filter against its peers."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np

import jaxtransfer as jt
from benchmarks import literal, peers, problems
from benchmarks.problems import RUNS, STEPS, ours
from benchmarks.timing import Row, race

_IN_JAX = ("dynamax", "kalman-py")


def robust() -> Iterator[Row]:
    model, filter = problems.tracking(), jt.Kalman(transfer=jt.Robust())
    data, source = problems.with_source(model, jt.Gaussian(0.01), jt.Kalman())
    matrices, z = jax.device_put(problems.matrices(model)), data.observations
    transcribed = jax.jit(jax.vmap(lambda m, *series: literal.kalman(m, *series, (0.0, 0.0))[0], (None, 0, 0, 0)))
    contenders = {
        "jaxtransfer": ours(filter, model, z, source=source),
        "jaxtransfer, sparse=True": ours(filter, model, z, source=source, sparse=True),
        "jaxtransfer, square_root=True": ours(filter.replace(square_root=True), model, z, source=source),
        "jaxtransfer, storing everything": lambda: jt.run(filter, model, z, source=source).mean,
        "literal": lambda: transcribed(matrices, z, source.mean, source.cov),
    }
    yield from race("Robust transfer", contenders, RUNS * STEPS, tolerance=problems.tolerance())


def _plain(job: str, model: jt.Model, runs: int | None, steps: int, names: Iterable[str], *, shared: bool) -> list[Row]:
    z = np.asarray(jt.simulate(model, steps, key=0, runs=runs).observations)
    if not shared:
        levels = np.linspace(0.5, 2, runs or 1)[:, None, None, None]
        model = model.replace(sensor=jt.Gaussian(levels * model.sensor.cov))
    contenders = {"jaxtransfer": ours(jt.Kalman(), model, jax.device_put(z))}
    contenders |= {name: peers.ALL[name](problems.matrices(model), z) for name in names}
    return race(job, contenders, (runs or 1) * steps, tolerance=problems.tolerance())


def batches() -> Iterator[Row]:
    names = peers.ALL if jax.config.jax_enable_x64 else _IN_JAX
    model = problems.tracking("continuous")
    yield from _plain("Kalman, a model per run", model, RUNS, STEPS, names, shared=False)
    yield from _plain("Kalman, one model for all runs", model, RUNS, STEPS, names, shared=True)


def single() -> Iterator[Row]:
    yield from _plain("One run of 100,000 steps", problems.tracking("continuous"), None, 10**5, peers.ALL, shared=True)
    yield from _plain("64 states, one run", problems.dense(64), None, STEPS, peers.ALL, shared=True)
    yield from _plain("64 states, one model for 1,000 runs", problems.dense(64), RUNS, STEPS, ["dynamax"], shared=True)


def sizes() -> Iterator[Row]:
    for states in (2, 4, 8, 16, 32, 64):
        yield from _plain(f"{states} states", problems.dense(states), 128, 50, (*_IN_JAX, "simdkalman"), shared=False)


def runs() -> Iterator[Row]:
    for count in (1, 10, 100, 1000, 10**4, 10**5):
        job = f"{count:,} run{'s' * (count > 1)}"
        yield from _plain(job, problems.tracking("continuous"), count, 50, _IN_JAX, shared=False)
