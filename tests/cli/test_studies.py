import subprocess
import sys
import tomllib

import pandas as pd
import pytest

import jaxtransfer as jt
from jaxtransfer.cli import main
from tests.studies.small import TEXT


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(TEXT)


def test_help_imports_neither_jax_nor_pandas():
    script = "import sys; from jaxtransfer.cli import main; main(sys.argv[1:]); "
    script += "sys.exit('jax' in sys.modules or 'pandas' in sys.modules)"
    for words in (["--help"], ["sweep", "--help"], ["filter", "--help"]):
        assert "Usage" in subprocess.check_output([sys.executable, "-c", script, *words], text=True)


def test_studies_are_listed_and_printed(capfd):
    assert main(["studies"]) == 0
    assert "kalman-source-noise" in capfd.readouterr().out
    assert main(["studies", "kalman-source-noise"]) == 0
    assert tomllib.loads(capfd.readouterr().out)["steps"] == 400


def test_the_table_marks_positive_and_negative_transfer(capsys):
    assert main(["sweep", "mine.toml", "--out", "out"]) == 0
    good, poor = (
        line.split()
        for line in capsys.readouterr().out.splitlines()
        if line.split()[:1] in (["0.01"], ["100"]) and ("+" in line or "-" in line)
    )
    assert good[3] == good[5] == "+" and poor[3] == "-"


@pytest.mark.parametrize("over", ["point", "worst"])
def test_tuned_settings_load_into_a_sweep(tmp_path, over):
    assert main(["tune", "mine.toml", "--out", "tuned", "--over", over, "--steps", "8"]) == 0
    scores = pd.read_csv("tuned/scores.csv")
    assert list(scores)[:4] == ["noise", "tuned", "start", "isolated"] and (tmp_path / "tuned/figure.png").exists()
    assert main(["sweep", "mine.toml", "--out", "out", "--settings", "tuned/settings.json"]) == 0
    study = tomllib.loads(TEXT)
    study["filters"]["robust"]["transfer"] |= {name: scores[f"transfer.{name}"][0] for name in ("alpha", "beta")}
    loaded, typed = (r.mnse.sel(filter="robust", noise=0.01) for r in (jt.studies.load("out"), jt.sweep(study)))
    assert abs(loaded / typed - 1).max() < 1e-9


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sweep kalman-source-nose --out out", "Did you mean 'kalman-source-noise'"),
        ("sweep mine.toml --out out --runs 0", "runs"),
        ("sweep mine.toml --out out --runs many", "--runs"),
        ("sweep mine.toml --out mine.toml", "not a folder"),
        ("sweep mine.toml --out out --settings absent.json", "absent.json: No such file"),
        ("sweep mine.toml", "--out"),
        ("tune mine.toml --out out --filter alone", "has no alpha"),
        ("studies nothing", "no bundled study"),
    ],
)
def test_a_mistake_gives_a_short_message_and_touches_nothing(tmp_path, capsys, words, message):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.csv").write_text("earlier")
    assert main(words.split()) == 2
    error = capsys.readouterr().err.strip()
    assert message in error and len(error.splitlines()) <= 2
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_a_missing_extra_gives_its_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["sweep", "mine.toml", "--out", "out", "--scheduler", "tcp://127.0.0.1:1"]) == 2
    assert "pip install" in capsys.readouterr().err
