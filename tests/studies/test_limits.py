"""Sweeps under faults and bad input: each ends with the right result, or a short message with nothing lost."""

import errno
import io
import resource
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure

import jaxtransfer as jt
from jaxtransfer.cli import study_tables
from jaxtransfer.studies import budget, chunks, folder_lock, shared_data
from jaxtransfer.studies.checkpoints import Checkpoints
from jaxtransfer.studies.driver import prepare
from jaxtransfer.studies.shared_data import SharedData
from jaxtransfer.studies.study import Study
from tests.studies.small import TEXT, study


def contents(path):
    return {item.name: item.read_bytes() for item in path.iterdir() if item.is_file()}


def test_a_second_sweep_in_one_folder_is_refused_until_the_first_is_killed(tmp_path):
    hold = "import locket, sys; lock = locket.lock_file('.lock'); lock.acquire(); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", hold], cwd=tmp_path, stdin=-1, stdout=-1) as other:
        other.stdout.readline()
        with pytest.raises(ValueError, match="another sweep is writing"):
            jt.sweep(study(), out=tmp_path)
        other.kill()
    with folder_lock.claim(tmp_path), pytest.raises(ValueError, match="another sweep is writing"):
        jt.sweep(study(), out=tmp_path / "inner" / "..")
    assert not list(tmp_path.iterdir())


def test_a_full_disk_keeps_the_earlier_files_and_the_finished_runs(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    for name in ("results.nc", "summary.csv", "figure.png"):
        (tmp_path / name).write_text("earlier")
    earlier, tables = contents(tmp_path), study(metrics=["mnse", "nees"], panels=[{"metric": "mnse"}])
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", full)
        with pytest.raises(OSError, match="70 of 70 runs are saved") as caught:
            jt.sweep(tables, out=tmp_path)
    assert caught.value.filename == str(tmp_path / "figure.png")
    monkeypatch.setattr(chunks, "compute", None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            jt.sweep(tables, out=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.filename == str(tmp_path / "results.nc") and contents(tmp_path) == earlier
    xarray.testing.assert_identical(jt.sweep(tables, out=tmp_path), jt.studies.load(tmp_path))


@pytest.mark.parametrize("damage", [{"values": np.zeros(3)}, {"first": 69}, {"moments": np.zeros(3)}, {"study": None}])
def test_a_checkpoint_with_the_wrong_contents_is_computed_again(tmp_path, damage):
    plan = prepare(Study(study()))
    store = Checkpoints(tmp_path, plan.study, "")
    store.save(chunks.blank(plan, plan.study.shape, 0, 10))
    (path,) = tmp_path.iterdir()
    with np.load(path) as file:
        np.savez(path, **{name: value for name, value in (dict(file) | damage).items() if value is not None})
    with pytest.warns(UserWarning, match="damaged"):
        assert not list(store.load(chunks.blank(plan, plan.study.shape, 0, 70)))


def test_a_run_in_two_checkpoints_counts_once(tmp_path):
    plan = prepare(Study(study()))
    store = Checkpoints(tmp_path, plan.study, "")
    for first, runs in [(0, 15), (10, 10), (20, 10)]:
        store.save(chunks.blank(plan, plan.study.shape, first, runs))
    assert [chunk.first for chunk in store.load(chunks.blank(plan, plan.study.shape, 0, 70))] == [0, 20]


def most_held(monkeypatch, tables):
    """The results, and the most sensors and feeds that were alive at once."""
    counts, release = [], SharedData.release
    with monkeypatch.context() as patch:
        patch.setenv("JAXTRANSFER_THREADS", "1")
        patch.setattr(SharedData, "release", lambda self, trial: (counts.append(len(self._held)), release(self, trial)))
        return jt.sweep(tables), max(counts)


def test_memory_depends_on_neither_the_order_nor_the_size_of_the_axes(monkeypatch):
    filters = {"a": {"transfer": {"type": "Robust", "alpha": "$other"}}}
    axes = {"other": [1, 2], "noise": [1, 2, 3, 4, 5, 6]}
    assert most_held(monkeypatch, study(axes=axes, filters=filters))[1] == 3
    # Here every source is needed with every target, so no order can drop them in time.
    crossed = study(axes=axes, truth={"sensor": "$other"}, filters={"a": {"transfer": "Robust"}})
    expected, unbounded = most_held(monkeypatch, crossed)
    monkeypatch.setattr(shared_data, "WORKING_BYTES", 0)
    results, bounded = most_held(monkeypatch, crossed)
    assert bounded == 3 < unbounded
    xarray.testing.assert_identical(results, expected)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        (
            {"filters": {"a": {"transfer": "Static", "source_filter": {"type": "Particle", "particles": 10**9}}}},
            {},
            "one run",
        ),
        ({"steps": 3 * 10**8}, {}, "one run"),
        ({"steps": 10**6}, {"chunk": 1000, "runs": 1000}, "a chunk of 1,000 runs"),
        ({"steps": 10**7, "over_time": ["rmse", "nees"]}, {}, "over_time"),
    ],
)
def test_what_cannot_fit_under_the_limit_of_the_process_is_refused(monkeypatch, changes, options, words):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2 * 10**9, -1))
    with pytest.raises(ValueError, match=f"{words}.* would need .* can have 2.0 GB"):
        jt.sweep(study(**changes), **options)


def test_a_chunk_counts_the_covariances_of_a_large_model():
    model = {"motion": {"type": "constant_velocity", "dt": 0.1, "dim": 100}, "sensor": 1, "prior": 1}
    runs = budget.chunk_size(prepare(Study(study(model=model, steps=2))))
    assert 1 <= runs * 10 * 8 * 200**2 < budget.WORKING_BYTES


CHAIN = "[parameters]\n" + "".join(f'p{i} = "$p{i + 1}"\n' for i in range(3000)) + "p3000 = 1\n"
DOUBLING = (
    "[parameters]\n" + "".join(f'p{i} = {{ a = "$p{i + 1}", b = "$p{i + 1}" }}\n' for i in range(40)) + "p40 = 1\n"
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT + "[truth" + '."a"' * 50_000 + "]", "nested over 100 deep"),
        (TEXT + "[truth]\nA = " + "[" * 150 + "]" * 150, "nested at most 100 deep"),
        (TEXT + "[truth]\nA = " + "[" * 5000 + "]" * 5000, "not valid TOML"),
        (TEXT + '[truth]\nsensor = "$p0"\n' + CHAIN, "nested over 100 deep"),
        (TEXT + '[truth]\nsensor = "$p0"\n' + DOUBLING, "over 100 times its size"),
        (TEXT.replace("[axes]", "[axes]\n" + "".join(f"a{i} = [1]\n" for i in range(70))), "at most 30 axes"),
        (TEXT.replace("alone", '"a\\u0000"'), "cannot be stored"),
        (TEXT.replace("[0.01, 100]", "[" + "1, " * 100_000 + "true]"), "expected a list of numbers"),
    ],
    ids=range(8),
)
def test_a_deep_or_self_multiplying_file_gets_a_short_refusal(tmp_path, text, words):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(ValueError, match=f"mine.toml.*{words}") as caught:
        jt.sweep(tmp_path / "mine.toml")
    assert len(str(caught.value)) < 1100


def test_a_dict_that_holds_itself_is_refused():
    tables = study()
    tables["truth"] = tables
    with pytest.raises(ValueError, match="nested at most"):
        jt.sweep(tables)


def test_labels_stay_text_in_the_table_the_figure_and_the_terminal(tmp_path, monkeypatch):
    cases = {r"$\frac$": {"noise": 1}, "@b": {"noise": 2}}
    filters = {"=1+1": {}, "_α\x1b[2J": {"transfer": {"type": "Robust", "beta": "$size"}}}
    axes = {"case": cases, "size": [1, 10**20]}
    panels = [{"metric": "mnse", "x": "case", "at": {"size": 1}}]
    results = jt.sweep(study(axes=axes, filters=filters, panels=panels), out=tmp_path)
    table = pd.read_csv(tmp_path / "summary.csv")
    assert (set(table["filter"]), set(table["case"])) == ({"'=1+1", "_α\x1b[2J"}, {r"$\frac$", "'@b"})
    (panel,) = jt.studies.figure(jt.studies.load(tmp_path)).axes
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["=1+1", "_α [2J"]
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    study_tables.show_sweep(results)
    assert rb"_\u03b1\x1b[2J" in terminal.buffer.getvalue()


def test_many_filters_are_all_stored_and_the_first_are_shown(capsys):
    filters = {f"{name}{i}": table for i in range(150) for name, table in study()["filters"].items()}
    results = jt.sweep(study(filters=filters, panels=[{"metric": "mnse"}]))
    assert set(results.baseline.values) == {"", "alone0"} and len(jt.studies.summary(results)) == 450 * 4
    assert "first 100 lines" in jt.studies.figure(results).axes[0].get_title()
    study_tables.show_sweep(results)
    assert "420 more filters" in capsys.readouterr().out


@pytest.mark.parametrize("setting", [lambda: jax.threefry_partitionable(False), lambda: jax.default_prng_impl("rbg")])
def test_the_data_do_not_depend_on_the_settings_of_jax(monkeypatch, setting):
    expected = jt.sweep(study())
    monkeypatch.setenv("JAXTRANSFER_THREADS", "1")
    with setting():
        xarray.testing.assert_identical(jt.sweep(study()), expected)
