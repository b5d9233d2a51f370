"""However the engine runs a job, the result is the same."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxtransfer as jt
from jaxtransfer.compiler import limits
from jaxtransfer.engine import batch
from jaxtransfer.filters.arguments import for_series
from jaxtransfer.inference.run import filtering_job
from tests.oracles.cases import FILTERS, RUNS, assert_matches, each_filter, fields, random_case, slow
from tests.oracles.kalman import Sent, kalman


def planned(name, case):
    return filtering_job(*for_series(FILTERS[name], case.model_for(name), case.z, case.source, None, 0), keep=None)


def literal(case):
    runs = [
        kalman(case.but(z=z), [Sent("robust", zs, case.Rs, alpha=0.5, beta=0.3)])
        for z, zs in zip(case.z, case.zs, strict=True)
    ]
    return jax.tree.map(lambda *values: np.stack(values), *runs)


@each_filter(without=["Particle"])
@pytest.mark.parametrize("sizes", [(2, 1), slow((3, 2))], ids=str)
def test_the_kernel_equals_the_plain_form(name, sizes, monkeypatch):
    case = random_case(sum(sizes), *sizes, runs=RUNS + sizes[1])
    case = case.with_gaps().with_singular_process() if sizes[0] == 2 else case
    found = case.run(name)
    assert jt.last_backend().form == "kernel"
    monkeypatch.setenv("JAXTRANSFER_BACKEND", "xla")
    assert_matches(case.run(name), found, 1e-11)
    assert jt.last_backend().form == "xla"


@pytest.mark.parametrize("states", [1, slow(9)])
@pytest.mark.parametrize("backend", ["", "xla"])
def test_threads_and_the_last_few_runs_change_nothing(states, backend, monkeypatch):
    monkeypatch.setenv("JAXTRANSFER_BACKEND", backend)
    monkeypatch.setattr(limits, "FEWEST_FOR_THREADS", 0)
    case = random_case(2, states, 1, steps=3, runs=150)
    expected = literal(case)
    for threads in ("1", "4"):
        monkeypatch.setenv("JAXTRANSFER_THREADS", threads)
        assert_matches(case.run("Kalman"), expected)


@pytest.mark.slow
def test_particles_do_not_depend_on_threads_or_the_size_of_the_batch(monkeypatch):
    z = random_case(3, 1, 1, steps=3, runs=19).z
    model, means = random_case(3, 1, 1).model(), []
    for threads, runs in (("1", 19), ("3", 19), ("2", 9)):
        monkeypatch.setenv("JAXTRANSFER_THREADS", threads)
        means.append(jt.run(jt.Particle(), model, z[:runs], key=0, keep=("mean",)).mean[:9])
    np.testing.assert_allclose(means[1:], [means[0]] * 2, rtol=1e-12)


def test_several_batch_axes_and_values_that_runs_share():
    case = random_case(4, 1, 1, runs=6)
    found = fields(jt.run(jt.Kalman(), case.model(), case.z.reshape(2, 3, -1, 1)))
    assert found["breakdowns"].shape == (2, 3)
    assert_matches({name: value[1, 1] for name, value in found.items()}, kalman(case.but(z=case.z[4])))


def test_a_bad_thread_count_is_refused(monkeypatch):
    monkeypatch.setenv("JAXTRANSFER_THREADS", "0")
    with pytest.raises(ValueError, match="JAXTRANSFER_THREADS must be a positive integer, got '0'"):
        random_case(2, 1, 1, steps=3, runs=150).run("Kalman")


SHARDED = """
import jax
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import jaxtransfer as jt
from tests.engine.test_forms import assert_matches, fields, kalman, literal, random_case

case = random_case(5, 2, 1, runs=8).with_gaps()
result = case.run("Kalman")
assert len({str(shard.index) for shard in result.mean.addressable_shards}) == 4, result.mean.sharding
assert_matches(result, literal(case))
case = case.but(z=case.z[:7], zs=case.zs[:7])
assert_matches(case.run("Kalman"), literal(case))
one = case.but(z=case.z[0])
assert_matches(jt.run(jt.Kalman(), one.model(), one.z), kalman(one))
"""


@pytest.mark.slow
def test_runs_are_shared_out_over_several_devices():
    root, environment = Path(__file__).parents[2], os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", SHARDED], cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@each_filter(quick=["Kalman", "Particle"])
def test_kernels_lower_for_cuda(name):
    work, leaves = planned(name, random_case(runs=RUNS).with_gaps())
    text = jax.export.export(jax.jit(lambda leaves: batch.execute(work, leaves)), platforms=["cuda"])(
        leaves
    ).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text
