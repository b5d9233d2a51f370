import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster

import jaxtransfer as jt
from jaxtransfer.studies import chunks
from jaxtransfer.studies.checkpoints import Checkpoints
from jaxtransfer.studies.driver import prepare
from jaxtransfer.studies.study import Study
from jaxtransfer.studies.traces import Traces
from tests.studies import own
from tests.studies.small import TEXT, study

SAMPLES = Path(__file__).parent / "samples"


def interrupted(monkeypatch, out, tables=None):
    """Leave the checkpoints of a sweep that was stopped in its third chunk."""
    compute = chunks.compute

    def failing(plan, first, *rest):
        if first >= 20:
            raise KeyboardInterrupt
        return compute(plan, first, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(chunks, "compute", failing)
        with pytest.raises(KeyboardInterrupt, match="20 of 70 runs are saved"):
            jt.sweep(tables or study(), out=out, chunk=10)


def recorded_starts(monkeypatch):
    starts, compute = [], chunks.compute
    monkeypatch.setattr(
        chunks, "compute", lambda plan, first, *rest: starts.append(first) or compute(plan, first, *rest)
    )
    return starts


def test_a_sweep_resumes_with_any_chunk_size(tmp_path, monkeypatch):
    expected = jt.sweep(study())
    interrupted(monkeypatch, tmp_path)
    starts = recorded_starts(monkeypatch)
    xarray.testing.assert_allclose(jt.sweep(study(), out=tmp_path), expected, rtol=1e-10)
    assert starts == [20]
    assert not (tmp_path / "checkpoints").exists()


def test_another_study_is_refused_and_damage_is_recomputed(tmp_path, monkeypatch):
    interrupted(monkeypatch, tmp_path)
    reordered = dict(reversed(study()["filters"].items()))
    for other, key in [(study(seed=4), "seed"), (study(filters=reordered), "filters")]:
        with pytest.raises(ValueError, match=f"different study .it differs in {key}"):
            jt.sweep(other, out=tmp_path)
    first = min((tmp_path / "checkpoints").iterdir())
    first.write_bytes(first.read_bytes()[:100])
    with pytest.warns(UserWarning, match="damaged"):
        xarray.testing.assert_allclose(jt.sweep(study(), out=tmp_path), jt.sweep(study()), rtol=1e-10)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_checkpoint_of_each_version_still_resumes(tmp_path, monkeypatch, version):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(SAMPLES / f"checkpoint-{version}.npz", tmp_path / "checkpoints" / "runs-000000000.npz")
    starts = recorded_starts(monkeypatch)
    resumed = jt.sweep(SAMPLES / f"study-{version}.toml", out=tmp_path)
    assert starts == [2]
    xarray.testing.assert_allclose(resumed, jt.studies.load(SAMPLES / f"results-{version}.nc"), rtol=1e-8)


def with_code(**changes):
    model = jt.models.random_walk(q=0.1).model(sensor=own.Coin(), prior=jt.Gaussian(2))
    parts = {"model": model, "source": lambda noise: jt.Gaussian(noise), "metrics": [own.miss], "over_time": ["miss"]}
    return study(**parts, filters={"mine": jt.Kalman(transfer=own.Widen())}) | changes


def test_a_study_with_code_resumes_only_while_that_is_unchanged(tmp_path, monkeypatch):
    before = jt.sweep(with_code(), chunk=10)
    interrupted(monkeypatch, tmp_path / "same", with_code())
    shutil.copytree(tmp_path / "same", tmp_path / "changed")
    starts = recorded_starts(monkeypatch)
    xarray.testing.assert_allclose(jt.sweep(with_code(), out=tmp_path / "same", chunk=10), before, rtol=1e-10)
    assert starts[0] == 20
    with pytest.raises(ValueError, match="different study"):
        jt.sweep(study(), out=tmp_path / "changed")

    # The rule and the law read a dict. Neither the saved runs nor the compiled code may outlive its change.
    monkeypatch.setitem(own.KNOBS, "noise", 3.0)
    monkeypatch.setitem(own.KNOBS, "spread", 0.0)
    with pytest.warns(UserWarning, match="starts again.*parts have changed"):
        after = jt.sweep(with_code(), out=tmp_path / "changed", chunk=10)
    monkeypatch.undo()
    same = {"truth": {"sensor": own.Coin(0.0)}, "filters": {"mine": jt.Kalman(transfer=own.Widen(6.0))}}
    xarray.testing.assert_allclose(after, jt.sweep(with_code(**same), chunk=10), rtol=1e-10)


def fingerprint(tables):
    return Traces(prepare(Study(tables))).fingerprint


@pytest.mark.slow
def test_the_fingerprint_follows_code_numbers_and_what_they_read(monkeypatch):
    def swinging(**changes):
        return with_code(model=own.pendulum().replace(sensor=own.Coin()), axes={"noise": [1]}, **changes)

    seen = [fingerprint(swinging())]
    assert fingerprint(swinging(title="new lambdas with the same arithmetic")) == seen[0]
    for knob in own.KNOBS:
        with monkeypatch.context() as patch:
            patch.setitem(own.KNOBS, knob, 4)
            seen.append(fingerprint(swinging()))
    others = [{"source": lambda noise: jt.Gaussian(2 * noise)}, {"seed": 4}, {"burn_in": 1}]
    seen += [fingerprint(swinging(**changes)) for changes in others]
    assert len(set(seen)) == len(seen) and all(seen)


@pytest.mark.slow
def test_code_that_cannot_be_read_never_resumes(tmp_path, monkeypatch):
    def outside(result, truth):
        return jax.pure_callback(np.abs, truth, truth, vmap_method="expand_dims").max()

    tables = with_code(metrics=[outside], over_time=[], filters={"alone": {}})
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "clear", lambda self: None)
        jt.sweep(tables, out=tmp_path, chunk=35)
    starts = recorded_starts(monkeypatch)
    with pytest.warns(UserWarning, match="starts again.*cannot tell"):
        jt.sweep(tables, out=tmp_path, chunk=35)
    assert starts == [0, 35]


SCRIPT = """
import jax.numpy as jnp, xarray, jaxtransfer as jt
from distributed import Client, LocalCluster

class Widen(jt.Rule):
    factor: float
    times: int = 2
    def observe(self, message, target):
        return jt.Observation(message.mean, message.cov, scale=sum([self.factor] * self.times))

class Coin(jt.Law):
    size: float = 1.0
    def draw(self, normals):
        return self.size * jnp.sign(normals)
    def covariance(self):
        return self.size**2

if __name__ == "__main__":
    model = {"motion": lambda x: jnp.sin(x), "C": [1], "process": 1, "sensor": Coin(0.5), "prior": [1]}
    study = {
        "steps": 9, "runs": 6, "axes": {"noise": [1, 2]}, "model": model, "source": lambda noise: jt.Gaussian(noise),
        "over_time": ["rmse", {"name": "gap", "type": lambda result, truth: (result.mean - truth)[:, 0]}],
        "filters": {"mine": jt.Kalman(transfer=Widen(3.0))},
    }
    with LocalCluster(1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster) as client:
            xarray.testing.assert_allclose(jt.sweep(study, client=client, chunk=2), jt.sweep(study), rtol=1e-10)
"""


@pytest.mark.slow
def test_the_classes_and_lambdas_of_a_script_reach_a_cluster(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_class_that_no_worker_could_import_keeps_its_fields():
    class Local(jt.Rule):
        factor: float
        times: int = 2

    leaves, structure = jax.tree.flatten(cloudpickle.loads(cloudpickle.dumps(Local(3.0, 4))))
    assert leaves == [3.0] and vars(jax.tree.unflatten(structure, [5.0])) == {"factor": 5.0, "times": 4}


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_the_command_resumes_after_a_signal(tmp_path, stop, status):
    (tmp_path / "mine.toml").write_text(TEXT)
    # Ignoring SIGINT is inherited, and some test runners do ignore it.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import jaxtransfer.cli as cli; "
    script += "raise SystemExit(cli.main())"
    command = [sys.executable, "-c", script, "sweep", "mine.toml", "--out", "out", "--runs", "30000"]
    with subprocess.Popen([*command, "--chunk", "10"], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(tmp_path.glob("out/checkpoints/runs-*")):
            time.sleep(0.02)
        process.send_signal(stop)
        message = process.communicate()[1]
    assert "Traceback" not in message and ("resumes" in message) == (stop == signal.SIGINT)
    assert process.returncode == status
    resumed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Resuming" in resumed.stderr
    xarray.testing.assert_allclose(jt.studies.load(tmp_path / "out"), jt.sweep(study(), runs=30000), rtol=1e-10)


def test_a_cluster_gives_the_same_result_though_it_loses_a_worker(tmp_path, monkeypatch):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        xarray.testing.assert_allclose(
            jt.sweep(study(), client=cluster.scheduler_address), jt.sweep(study()), rtol=1e-10
        )

        victim, save, killed = min(client.run(os.getpid).values()), Checkpoints.save, threading.Event()

        def save_then_kill(self, chunk):
            save(self, chunk)
            if not killed.is_set():
                killed.set()
                os.kill(victim, signal.SIGKILL)

        monkeypatch.setattr(Checkpoints, "save", save_then_kill)
        results = jt.sweep(study(), runs=2100, chunk=35, client=client, out=tmp_path)
    assert killed.is_set()
    xarray.testing.assert_allclose(results, jt.sweep(study(), runs=2100), rtol=1e-10)
