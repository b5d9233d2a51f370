import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import xarray
from distributed import Client, LocalCluster

import jaxtransfer as jt
from jaxtransfer.studies import chunks
from jaxtransfer.studies.checkpoints import Checkpoints
from tests.studies.small import TEXT, study

SAMPLES = Path(__file__).parent / "samples"


def interrupted(monkeypatch, out):
    """Leave the checkpoints of a sweep that was stopped in its third chunk."""
    compute = chunks.compute

    def failing(plan, first, *rest):
        if first >= 20:
            raise KeyboardInterrupt
        return compute(plan, first, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(chunks, "compute", failing)
        with pytest.raises(KeyboardInterrupt, match="20 of 70 runs are saved"):
            jt.sweep(study(), out=out, chunk=10)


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


def test_a_version_1_checkpoint_still_resumes(tmp_path, monkeypatch):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(SAMPLES / "checkpoint-v1.npz", tmp_path / "checkpoints" / "runs-000000000.npz")
    starts = recorded_starts(monkeypatch)
    resumed = jt.sweep(SAMPLES / "study-v1.toml", out=tmp_path)
    assert starts == [2]
    xarray.testing.assert_allclose(resumed, jt.studies.load(SAMPLES / "results-v1.nc"), rtol=1e-8)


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
        assert "Traceback" not in process.communicate()[1]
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
