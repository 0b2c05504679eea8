import pickle

import numpy as np
import pylops
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import bayesinv as bi
from bayesinv.operators.convert import as_operator
from tests.checks import assert_close

Fredholm, Difference = bi.operators.Fredholm, bi.operators.Difference
M = np.random.default_rng(0).standard_normal((5, 4))
C = M + 1j * M[::-1]
EYE = np.eye(4)

# Each operator, and its matrix found another way.
OPERATORS = {
    "array": (M, M),
    "sparse": (sparse.coo_matrix(M), M),
    "scipy": (aslinearoperator(M), M),
    "complex": (C, C),
    "complex scipy": (aslinearoperator(C.T), C.T),
    "pylops": (pylops.CausalIntegration(4, kind="full"), np.tri(4)),
    "difference": (Difference(4), np.diff(EYE, axis=0)),
    "second difference": (Difference(4, 2), np.diff(EYE, 2, axis=0)),
    "zero": (Difference(4, boundary="zero"), np.diff(np.pad(EYE, [(1, 1), (0, 0)]), axis=0)),
    "reflect": (Difference(4, 2, "reflect"), np.diff(np.pad(EYE, [(1, 1), (0, 0)], "symmetric"), 2, axis=0)),
    "periodic": (Difference(4, 1, "periodic"), np.roll(EYE, 1, axis=1) - EYE),
    "2-D": (Difference((2, 2)), [[-1, 0, 1, 0], [0, -1, 0, 1], [-1, 1, 0, 0], [0, 0, -1, 1]]),
    "fredholm": (Fredholm(np.multiply, [1, 2], bi.Grid.uniform(0, 2, 2)), [[0.5, 1.5], [1, 3]]),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_products_match_the_matrix(name):
    operator, matrix = as_operator(OPERATORS[name][0]), np.asarray(OPERATORS[name][1])
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((matrix.shape[1], 3)), rng.standard_normal(len(matrix))
    assert_close(operator.to_dense(), matrix)
    assert_close(operator @ x, matrix @ x)
    assert_close(operator.T @ y, matrix.T @ y)
    assert_close(y @ operator, y @ matrix)
    assert_close(pickle.loads(pickle.dumps(operator)) @ x, matrix @ x)
    bi.operators.dot_test(operator)


def test_scipy_solvers_take_our_operators():
    assert_close(lsqr(as_operator(M), M @ np.ones(4), atol=0, btol=0)[0], np.ones(4))


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_wrong_adjoint_is_refused(scale):
    wrong = LinearOperator((6, 6), lambda x: scale * np.cumsum(x), lambda x: scale * np.cumsum(x))
    with pytest.raises(ValueError, match="fails the dot test"):
        bi.Problem(wrong, np.ones(6))


def test_a_missing_adjoint_is_refused():
    with pytest.raises(ValueError, match="no adjoint"):
        bi.Problem(LinearOperator((6, 6), np.cumsum), np.ones(6))


@pytest.mark.parametrize(("rule", "error"), [("midpoint", -1 / 24), ("trapezoid", 1 / 12), ("gauss", 0)])
def test_quadrature_rules_have_their_textbook_errors(rule, error):
    integral = Fredholm(lambda s, t: np.exp(s * t), [1.0], bi.Grid.uniform(0, 1, 50), rule=rule) @ np.ones(50)
    assert (integral[0] / (np.e - 1) - 1) * 50**2 == pytest.approx(error, abs=1e-5)


def test_galerkin_averages_over_the_cells_of_the_readings():
    forward = Fredholm(lambda s, t: s**2 * t**2, bi.Grid.uniform(0, 2, 2), bi.Grid.uniform(0, 3, 1), rule="galerkin")
    assert_close(forward.to_dense(), [[3], [21]])


def test_a_log_grid_integrates_in_the_logarithm():
    forward = Fredholm(lambda s, t: s * t, [1.0], bi.Grid.log(1, 100, 20), rule="gauss")
    assert forward @ np.ones(20) == pytest.approx(99)


def test_a_kernel_on_a_product_grid():
    grid = bi.Grid.uniform(0, 1, 3) * bi.Grid.uniform(0, 2, 4)
    forward = Fredholm(lambda s, t: s * t[..., 0] * t[..., 1] ** 2, [1.0, 2.0], grid, rule="gauss")
    assert_close(forward @ np.ones((3, 4)), [4 / 3, 8 / 3])


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (lambda s, t: 1 / (s - t), {}, r"inf at index \(0, 0\)"),
        (lambda s, t: max(s, t), {}, "broadcast"),
        (np.add, {"rule": "gaus"}, "Did you mean 'gauss'"),
        (np.add, {"order": 3}, "no meaning"),
        (np.add, {"rule": "galerkin"}, "must be a Grid"),
    ],
)
def test_bad_kernels(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        Fredholm(kernel, [0.25, 1], bi.Grid.uniform(0, 1, 2), **options)
