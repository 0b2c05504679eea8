import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io

import bayesinv as bi
from bayesinv._io.cli import commands
from bayesinv._io.cli.folder import RESULTS
from bayesinv._io.report import contents, page, pictures
from bayesinv.cli import main

ROOT = Path(__file__).parents[2]
A = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, 1.0], [3.0, -1.0]])
Y = np.array([1.1, 1.9, 1.4, 0.6])
KNOWN = ["--prior", "independent", "--prior-std", "2", "--no-compare"]
MODEL = """
import numpy as np
import bayesinv as bi

SAMPLING = {"draws": 50}

def build(path=None, gain=1.0, name="y", flip=False):
    y = np.ones(2) if path is None else bi.read_table(path)[name]
    noise, prior = bi.noise.Gaussian(std=0.01), bi.priors.Gaussian(std=10)
    return bi.Problem(np.eye(2) * (1 / gain), y, noise=noise, prior=prior, derived={"=total": np.sum})
"""
DECAY = """
import numpy as np
import bayesinv as bi

SAMPLING = {"method": "laplace"}

def build(path=None):
    t, prior = np.arange(8.0), bi.priors.Parameters("size", "rate")
    forward = bi.operators.Nonlinear(lambda x: x[0] * np.exp(-x[1] * t), prior.default_grid())
    return bi.Problem(forward, 3 * np.exp(-t / 2), noise=bi.noise.Gaussian(std=0.01), prior=prior)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    np.save("A.npy", A)
    np.savetxt("y.txt", Y)
    Path("model.py").write_text(MODEL)
    Path("good.csv").write_text("t,y\n0,1\n1,2\n")


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(pictures, "png", lambda draw, dpi: b"")


def tree():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_complete(folder, output, picture=b"\x89PNG"):
    assert sorted(path.name for path in Path(folder).iterdir()) == sorted(RESULTS)
    assert Path(folder, "posterior.png").read_bytes().startswith(picture)
    assert "left out" not in output.err


def assert_is_the_posterior(folder, errors, rows=slice(None)):
    whitened = (A / np.reshape(errors, (-1, 1)))[rows]
    covariance = np.linalg.inv(whitened.T @ whitened + np.eye(2) / 4)
    mean, std = covariance @ whitened.T @ (Y / errors)[rows], np.sqrt(np.diag(covariance))
    found = pd.read_csv(Path(folder, "estimate.csv"))
    # Four Monte Carlo errors of 4000 draws; those of the std and of a 2.5% quantile are 0.71 and 2.7 times the mean's.
    error = 4 * std / np.sqrt(4000)
    assert (abs(found["mean"] - mean) < error).all()
    assert (abs(found["std"] - std) < 0.71 * error).all()
    assert (abs(found["lower"] - (mean - 1.96 * std)) < 2.7 * error).all()


def test_the_demo_needs_no_arguments(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr()
    assert_complete("demo-results", output)
    assert all(word in output.out for word in ("simulated", "noise_std", "tikhonov", "Verdict: no fault found"))
    found = pd.read_csv("demo-results/estimate.csv")
    np.testing.assert_allclose(found["mean"], bi.load("demo-results/posterior.nc").posterior["x"].mean(axis=(0, 1)))
    assert np.linalg.norm(found["mean"] - found["truth"]) < 0.1 * np.linalg.norm(found["truth"])


def test_the_measured_protein(data_dir, no_pictures):
    data = data_dir / "saxs/raw/glucose_isomerase.dat"
    assert main(["run", str(ROOT / "models/saxs.py"), str(data), "--set", "dmax=101"]) == 0
    means = pd.read_csv("results/summary.csv", index_col="quantity")["mean"]
    assert 32.9 < means["rg"] < 33.6
    assert means["i0"] == pytest.approx(0.0611, rel=0.01)
    assert "tikhonov" in pd.read_csv("results/comparison.csv")["method"].tolist()


def test_an_image(capsys):
    np.save("blur.npy", np.kron(np.eye(4) + 0.3, np.eye(5) + 0.2))
    np.savetxt("image.csv", np.arange(20.0).reshape(4, 5), delimiter=",")
    grid = ["--grid", "-1", "1", "4", "--log-grid", "1", "10", "5"]
    known = ["--prior", "independent", "--prior-std", "10", "--noise-std", "0.1", "--draws", "20", "--no-compare"]
    assert main(["solve", "blur.npy", "image.csv", *grid, *known]) == 0
    assert_complete("results", capsys.readouterr())
    np.testing.assert_allclose(pd.read_csv("results/estimate.csv").iloc[6, :2], [-0.25, 10**0.3])
    np.testing.assert_array_equal(bi.load("results/posterior.nc").observed_data["y"], np.arange(20))


def test_a_few_unknowns_from_one_matlab_file(capsys):
    io.savemat("both.mat", {"A": A, "b": Y})
    assert main(["solve", "both.mat:A", "both.mat:b", "--noise-std", "0.2", *KNOWN]) == 0
    assert_complete("results", capsys.readouterr())
    assert_is_the_posterior("results", 0.2)


def test_a_nonlinear_model_with_named_parameters(no_pictures, capsys):
    Path("decay.py").write_text(DECAY)
    assert main(["run", "decay.py"]) == 0
    assert_complete("results", capsys.readouterr(), picture=b"")
    summary = pd.read_csv("results/summary.csv", index_col="quantity")
    assert (abs(summary["mean"] - pd.Series({"size": 3, "rate": 0.5})) < 0.5 * summary["std"]).all()
    assert pd.read_csv("results/estimate.csv")["parameter"].tolist() == ["size", "rate"]


def test_columns_error_bars_and_missing_readings(no_pictures):
    Path("t.csv").write_text("id;t;y;err\na;1;1,1;0,1\nb;2;5;\nc;3;1,4;0,3\nd;4;0,6;0,2\n")
    assert main(["solve", "A.npy", "t.csv", "--errors", "Err", "--at", "2", "--skip-missing", *KNOWN]) == 0
    assert_is_the_posterior("results", np.array([0.1, 1, 0.3, 0.2]), [0, 2, 3])


def test_the_index_that_pandas_writes_is_not_data(no_pictures):
    pd.DataFrame(A, columns=["a", "b"]).to_csv("A.csv")
    pd.Series(Y, name="y").to_csv("y.csv")
    assert main(["solve", "A.csv", "y.csv", "--noise-std", "0.2", "--grid", "-1e-3", "1e-3", "2", *KNOWN]) == 0
    assert_is_the_posterior("results", 0.2)


def test_help_lists_the_settings_of_a_model_without_running_it(capsys):
    Path("f.py").write_text('"""My model."""\n1 / 0\ndef build(path, dmax, cells=10, *, name="y"): pass')
    with pytest.raises(SystemExit, match="0"):
        main(["run", "f.py", "--help"])
    assert "dmax=VALUE  (required)\n  --set cells=10\n  --set name='y'" in capsys.readouterr().out


def test_settings_and_reading_options_reach_the_model(no_pictures, capsys):
    Path("two.txt").write_text("first\n7\n9\n9\n\nsecond\n1,000\n2,000\n")
    options = ["--set", "gain=3", "--set", "name=second", "--read", "table=1", "--read", "decimal=,"]
    assert main(["run", "model.py", *options, "two.txt", "--no-compare", "--chains", "2"]) == 0
    posterior = bi.load("results/posterior.nc").posterior
    assert posterior["x"].shape == (2, 50, 2)
    np.testing.assert_allclose(posterior["x"].mean(axis=(0, 1)), [3, 6], atol=0.02)
    assert json.loads(posterior.attrs["inputs"])["--set"] == "gain=3 name=second"
    assert "simulated" not in capsys.readouterr().out


def test_many_files_go_on_past_a_bad_one(no_pictures, capsys):
    Path("other").mkdir()
    Path("other/good.csv").write_text("y\n5\n6\n")
    Path("=bad.csv").write_text("t,y\n0,1\n1,2x\n")
    assert main(["run", "model.py", "good.csv", "=bad.csv", "gone.csv", "other/good.csv", "--no-compare"]) == 1
    assert "failed: =bad.csv" in capsys.readouterr().out
    assert sorted(path.name for path in Path("results").iterdir()) == ["good", "good-2", "runs.csv"]
    runs = pd.read_csv("results/runs.csv")
    assert runs["status"].tolist() == ["done", "failed", "failed", "done"]
    assert runs["data"][1] == "'=bad.csv"
    assert "line 3" in runs["error"][1]
    np.testing.assert_allclose(runs["'=total mean"], [3, np.nan, np.nan, 11], atol=0.01)


def test_results_are_replaced_only_on_request_and_other_files_never(no_pictures, capsys):
    Path("results").mkdir()
    Path("results/notes.txt").write_text("mine")
    command = ["run", "model.py", "--no-compare"]
    assert main(command) == 0
    assert "simulated" in capsys.readouterr().out
    before = tree()
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--set", "gain=0"]) == 1
    assert main([*command, "results/estimate.csv", "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err
    assert tree() == before
    assert main([*command, "--overwrite"]) == 0
    assert tree()["results/estimate.csv"] == before["results/estimate.csv"]
    Path("results/estimate.csv").unlink()
    Path("results/estimate.csv").symlink_to("notes.txt")
    assert main([*command, "--overwrite", "--seed", "1"]) == 0
    assert tree().keys() == before.keys()
    assert tree()["results/estimate.csv"] != before["results/estimate.csv"]
    assert Path("results/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("command", "content", "message"),
    [
        ("run gone.py", "", "no file gone.py"),
        ("run good.csv model.py", "", "The model comes first"),
        ("run f", "def build(:", "SyntaxError"),
        ("run f", "x = 1", "defines no function build"),
        ("run f", "import sys\nsys.exit(0)", "f, line 2"),
        ("run f", "def build(path): pass", "returned NoneType"),
        ("run f", "def build(path, dmax): pass", "--set dmax=VALUE"),
        ("run f good.csv --read table=0", "def build(path): pass", "--read has no effect"),
        ("run model.py --set gian=2", "", "gain"),
        ("run model.py --set gain", "", "NAME=VALUE"),
        ("run model.py --set flip=no", "", "true or false"),
        ("run f --set dmax=1,5", "def build(path, dmax: float | None = None): pass", "must be a number"),
        ("run f good.csv", "def build(path): return path", "returned str"),
        ("run model.py --set gain=0", "", "model.py, line 10"),
        ("run model.py --option tnue=5", "", "tnue"),
        ("run model.py --draws 0", "", "draws must be"),
        ("run model.py --draws 1000000000000", "", "of memory"),
        ("run model.py gone.csv f", "", "no file gone.csv"),
        ("run model.py --out good.csv/results", "", "is a file"),
        ("solve A.npy f", "1\n2\n3\n", "3 readings, but A.npy has 4 rows"),
        ("solve A.npy f", "1\nnan\n3\n4\n", "reading 2"),
        ("solve A.npy f", "t,y\n" + "1,2\n" * 4, "1 ('t'), 2 ('y')"),
        ("solve A.npy f", "0.5 2\n" * 2, "--column"),
        ("run f --set cells=2.5", "def build(path, cells: int = 3): pass", "cells must be a whole number"),
        ("solve A.npy f", "1,5\n" * 4, "--read decimal=,"),
        ("solve A.npy f --column z", "t,y\n" + "1,2\n" * 4, "no column 'z'"),
        ("solve A.npy f --errors 2", "1 0\n" * 4, "index 0"),
        ("solve A.npy f --errors 1", "1\n" * 4, "--column"),
        ("solve A.npy f --errors 1 --column 1", "1\n" * 4, "same column"),
        ("solve f y.txt", "1 2\n3 nan\n5 6\n7 8\n", "index (1, 1)"),
        ("solve A.npy y.txt --grid 0 1 3", "", "3 cells"),
        ("solve A.npy y.txt --read-matrix decimal=,", "", "is for tables"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(command, content, message, capsys):
    Path("f").write_text(content)
    before = tree()
    assert main(command.split()) == 1
    error = capsys.readouterr().err
    assert message in error
    assert "Traceback" not in error
    assert tree() == before


@pytest.mark.parametrize(("failure", "status"), [(OSError("No space left on device"), 1), (KeyboardInterrupt, 130)])
def test_a_failure_while_writing_leaves_nothing(failure, status, no_pictures, monkeypatch):
    def fail(*_):
        raise failure

    monkeypatch.setattr(page, "render", fail)
    before = tree()
    assert main(["run", "model.py", "--no-compare", "--out", "new/results"]) == status
    assert tree() == before


def test_ctrl_c_keeps_the_draws_so_far_and_stops(no_pictures, monkeypatch):
    monkeypatch.setattr(commands, "sample", lambda problem, draws, rng: bi.sample(problem, draws // 5, rng=rng))
    assert main(["run", "model.py", "good.csv", "good.csv"]) == 130
    assert bi.load("results/good/posterior.nc").posterior.sizes["draw"] == 10
    assert pd.read_csv("results/runs.csv")["status"].tolist() == ["interrupted", "not run"]


def test_ctrl_c_during_the_comparison_keeps_the_draws(no_pictures, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(contents, "compare", interrupt)
    assert main(["run", "model.py"]) == 130
    assert bi.load("results/posterior.nc").posterior.sizes["draw"] == 50
    assert "could not be checked" in Path("results/report.html").read_text("utf-8")


def test_one_ctrl_c_while_writing_keeps_the_draws(no_pictures, monkeypatch):
    render = page.render

    def interrupt_once(*_):
        monkeypatch.setattr(page, "render", render)
        raise KeyboardInterrupt

    monkeypatch.setattr(page, "render", interrupt_once)
    assert main(["run", "model.py", "--no-compare"]) == 130
    assert bi.load("results/posterior.nc").posterior.sizes["draw"] == 50
    assert Path("results/report.html").exists()


def test_a_warning_is_printed_and_kept_in_the_page(no_pictures, capsys):
    Path("odd.txt").write_text("about 0.5\n1.1\n1.9\n1.4\n0.6\n".replace("\n", ",1.5\n"))
    with warnings.catch_warnings(action="error", category=bi.errors.BayesinvWarning):
        assert main(["solve", "A.npy", "odd.txt", "--column", "1", "--noise-std", "0.2", *KNOWN]) == 0
    assert "warning: In odd.txt, line 1" in capsys.readouterr().err
    assert "taken for a header" in Path("results/report.html").read_text("utf-8")


def test_the_module_runs_and_its_help_gives_examples(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    done = subprocess.run([sys.executable, "-m", "bayesinv", "--help"], capture_output=True, text=True, check=True)
    assert "bayesinv solve kernel.npy" in done.stdout
