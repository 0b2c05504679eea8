"""The worked models, by name and from any folder."""

from pathlib import Path

import pandas as pd
import pytest

from bayesinv.cli import main

MODELS = Path(__file__).parents[2] / "models"
QUICK = ["--set", "dmax=80", "--set", "cells=30", "--draws", "50", "--no-compare", "--cores", "1"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_model_is_listed_and_described(capsys):
    assert main(["models"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.split("\n\n")[0].splitlines() if line[0] != " "]
    assert listed == sorted(file.stem for file in MODELS.glob("*.py"))
    for name in listed:
        with pytest.raises(SystemExit):
            main(["run", name, "--help"])
        assert "settings, with their defaults" in capsys.readouterr().out


def test_a_model_runs_by_name_and_says_when_a_copy_is_passed_over(capsys):
    Path("saxs").mkdir()
    Path("saxs.py").write_text("raise SystemExit")
    assert main(["run", "saxs", *QUICK]) == 0
    assert "and not saxs.py in this folder" in capsys.readouterr().err
    assert pd.read_csv("results/summary.csv", index_col=0).loc["rg"].iloc[0] == pytest.approx(40 * 0.6**0.5, rel=0.01)


def test_new_copies_a_model_and_replaces_nothing(capsys):
    assert main(["new", "nmr-t2"]) == 0
    assert Path("nmr_t2.py").read_bytes() == (MODELS / "nmr_t2.py").read_bytes()
    Path("mine.py").write_text("edited")
    assert main(["new", "saxs", "mine.py"]) == 1
    assert Path("mine.py").read_text() == "edited"
    assert main(["new", "saxs", "missing/mine.py"]) == main(["new", "sax"]) == main(["run", "sax"]) == 1
    assert capsys.readouterr().err.count("Did you mean saxs?") == 2
