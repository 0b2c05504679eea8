"""`operators.Nonlinear`: its derivatives, and the check of a user's."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from bayesinv.errors import InputError
from bayesinv.operators import Nonlinear
from tests.checks import assert_close

A = np.random.default_rng(0).standard_normal((5, 3))
X = np.array([0.3, 0.0, -1.2])


def f(x):
    return A @ np.exp(x)


def jacobian(x):
    return A * np.exp(x)


def problem(forward, outputs=5, **prior):
    return bi.Problem(forward, np.ones(outputs), prior=bi.priors.Gaussian(std=1, **prior))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jacobian": jacobian},
        {"jacobian": lambda x: sparse.csr_array(jacobian(x))},
        {"jacobian": lambda x: aslinearoperator(jacobian(x))},
        {"adjoint": lambda x, v: v @ jacobian(x)},
        {"jacobian": jacobian, "adjoint": lambda x, v: v @ jacobian(x)},
    ],
)
def test_every_form_gives_the_jacobian(given):
    forward = Nonlinear(f, 3, **given)
    linear = problem(forward).operator(x=X)
    assert forward.has_gradient == bool(given)
    assert_close(linear.to_dense(), jacobian(X))
    assert_close(linear.apply(np.eye(3)).T, jacobian(X))
    assert_close(linear.adjoint(np.eye(5)), jacobian(X))


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("at", [X, np.zeros(3), np.array([1e-17, 1.0, 0.0])], ids=["mixed", "zero", "tiny"])
def test_differences_do_not_depend_on_the_units(unit, at):
    assert_close(Nonlinear(lambda x: f(x / unit), 3).linearize(at * unit).to_dense() * unit, jacobian(at), 1e-6)


def test_differences_cope_with_an_edge_a_dead_unknown_and_single_precision():
    edge = Nonlinear(lambda x: np.where(x[0] < 0, np.nan, np.exp([x[0], 2 * x[0]])), 2)
    assert_close(edge.linearize(np.zeros(2)).to_dense(), [[1, 0], [2, 0]])
    assert_close(Nonlinear(lambda x: f(x).astype(np.float32), 3).linearize(X).to_dense(), jacobian(X), 1e-3)


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("form", ["jacobian", "adjoint"])
def test_a_wrong_gradient_is_caught_and_a_right_one_is_not(n, unit, form):
    B = np.random.default_rng(1).standard_normal((n, n))

    def make(J, **options):
        given = {"jacobian": lambda x: J(x / unit) / unit, "adjoint": lambda x, v: v @ J(x / unit) / unit}[form]
        return problem(Nonlinear(lambda x: B @ np.exp(x / unit), n, **{form: given}, **options), n)

    make(lambda x: B * np.exp(x))
    make(lambda x: B, check=False)
    missing_chain_rule = lambda x: B  # noqa: E731  (right at the prior's centre)
    for wrong in (
        missing_chain_rule,
        lambda x: -B * np.exp(x),
        lambda x: (B * np.exp(x)).T,
        lambda x: 1.02 * B * np.exp(x),
    ):
        with pytest.raises(InputError, match=f"{form} fails the finite-difference check"):
            make(wrong)


def test_a_wrong_column_is_caught_however_small():
    sizes = np.array([1.0, 1e-6, 1.0])
    with pytest.raises(InputError, match=r"x\[1\]"):
        problem(Nonlinear(lambda x: f(sizes * x), 3, lambda x: jacobian(sizes * x) * [1, 2e-6, 1]))


def test_images_complex_outputs_and_masks():
    grid = bi.Grid.uniform(0, 1, 2) * bi.Grid.uniform(0, 1, 3)
    forward = Nonlinear(lambda x: np.exp(1j * x), grid, adjoint=lambda x, v: (-1j * np.exp(-1j * x) * v).real)
    data = np.ma.masked_array(np.ones((2, 3), complex), np.arange(6) == 4)
    x = np.arange(6.0)
    expected = np.vstack([np.delete(np.diag(d), 4, axis=0) for d in (-np.sin(x), np.cos(x))])
    assert_close(bi.Problem(forward, data).operator(x=x).to_dense(), expected)
    assert forward(x).shape == (2, 3)


def test_a_model_may_write_into_its_argument_and_reuse_its_output():
    out = np.empty(5)

    def untidy(x):
        return np.dot(A, np.exp(x, out=x), out=out)

    assert_close(Nonlinear(untidy, 3).linearize(X).to_dense(), jacobian(X))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Nonlinear(A, 3), "must be a function"),
        (lambda: Nonlinear(f, 3, A), "jacobian must be a function"),
        (lambda: problem(Nonlinear(f, 3), 4), "returns 5 values"),
        (lambda: problem(Nonlinear(f, 4)), "fails at the prior's centre"),
        (lambda: problem(Nonlinear(lambda x: None, 3)), "array of numbers"),
        (lambda: problem(Nonlinear(lambda x: f(x) * np.nan, 3)), "NaN or infinity"),
        (lambda: problem(Nonlinear(f, 3, lambda x: jacobian(x).T)), r"shape \(3, 5\)"),
        (lambda: problem(Nonlinear(f, 3, adjoint=lambda x, v: v)), "adjoint returns 5"),
        (lambda: bi.Problem(Nonlinear(np.log, 3), np.ones(3)).unknowns, "Give the prior a mean"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
