"""Every stored result of Hansen's Regularization Tools 4.1."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesinv import Problem, gallery
from bayesinv import regularize as reg
from bayesinv.errors import BayesinvWarning

STORED = json.loads(Path(__file__).with_name("regtools.json").read_text())
GALLERY = {
    name: gallery.deriv2(32, solution=int(name[-1])) if "deriv2" in name else getattr(gallery, name)(32)
    for name in STORED["problems"]
}
L = {"I": None, "D1": np.diff(np.eye(32), axis=0), "D2": np.diff(np.eye(32), 2, axis=0)}

SOLUTIONS = {
    "tikhonov": lambda p, c: reg.tikhonov(p, c["lambda"], L[c["L"]]),
    "tsvd": lambda p, c: reg.tsvd(p, c["k"]),
    "tgsvd": lambda p, c: reg.tsvd(p, c["k"], L[c["L"]]),
    "dsvd": lambda p, c: reg.damped_svd(p, c["lambda"]),
    "discrep": lambda p, c: reg.tikhonov(p, reg.Discrepancy(c["delta"]), L[c["L"]]),
    "lsqi": lambda p, c: reg.tikhonov(p, reg.NormBound(c["alpha"])),
    "maxent": lambda p, c: reg.maxent(p, c["lambda"]),
}
ITERATIONS = {"cgls": reg.lsqr, "lsqr_b": reg.lsqr, "rrgmres": reg.rrgmres, "mr2": reg.rrminres, "art": reg.kaczmarz}
RULES = {"gcv": "gcv", "l_curve": "lcurve", "quasiopt": "quasi", "ncp": "ncp"}


def close(found, expected, tolerance):
    return np.linalg.norm(found - np.array(expected)) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("case", STORED["cases"], ids=lambda case: case["id"])
def test_extract(case):
    check(Problem(GALLERY[case["problem"]].forward, STORED["problems"][case["problem"]]["b_noisy"]), case)


def test_whole_reference(data_dir):
    """The package's own matrices and every iterate, where the file lies beside the public measurements."""
    path = data_dir.parent / "reference" / "regtools.json"
    if not path.exists():
        pytest.skip("there is no reference/regtools.json beside BAYESINV_DATA")
    whole = json.loads(path.read_text())
    for name, stored in whole["problems"].items():
        assert close(GALLERY[name].forward.to_dense(), stored["A"], 1e-12)
    for case in whole["cases"]:
        stored = whole["problems"][case["problem"]]
        check(Problem(stored["A"], stored["b_noisy"]), case)


def check(problem, case):
    method = case["method"]
    if method in SOLUTIONS:
        estimate = SOLUTIONS[method](problem, case)
        assert close(estimate.x, case["x"], 1e-5 if method == "maxent" else 1e-6)
        assert estimate.parameter == pytest.approx(case.get("lambda", case.get("k")), rel=1e-4)
        if "solution_seminorm" in case:
            assert estimate.residual_norm == pytest.approx(case["residual_norm"], rel=1e-6)
            assert estimate.solution_norm == pytest.approx(case["solution_seminorm"], rel=1e-6)
    elif method in ITERATIONS:
        path = ITERATIONS[method](problem, 6).path
        iterates = case.get("iterates") or [case["x"]]
        assert all(close(x, stored, 1e-6) for x, stored in zip(path.iterates[-len(iterates) :], iterates, strict=True))
        assert_allclose(path.residual_norms, case["residual_norms"], rtol=1e-6)
        assert_allclose(path.solution_norms, case["solution_norms"], rtol=1e-6)
    else:
        rule, kind = method.rsplit("_", 1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayesinvWarning)
            estimate = (reg.tsvd if kind == "tsvd" else reg.tikhonov)(problem, RULES[rule], L[case["L"]])
        assert estimate.parameter == pytest.approx(case.get("lambda", case.get("k")), rel=1e-3)
        assert len(caught) == len(estimate.flags)
        truth = STORED["problems"][case["problem"]]["x"]
        if "poor_solution" in case["flags"]:
            assert estimate.flags == ("suspect",)
        elif close(estimate.x, truth, 0.5):
            assert not estimate.flags


@pytest.mark.parametrize("name", GALLERY)
def test_gallery_has_the_same_matrices_and_solutions(name):
    problem, stored, probe = GALLERY[name], STORED["problems"][name], np.cos(np.arange(32))
    assert close(problem.forward @ probe, stored["A_probe"], 1e-10)
    assert close(problem.forward.T @ probe, stored["probe_A"], 1e-10)
    assert close(problem.truth, stored["x"], 1e-12)
