"""The matrix-free engine against dense formulas, and against the closed form where scales are unknown."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import bayesinv as bi
from bayesinv._core.linalg import conjugate
from bayesinv._core.linalg.precision import Precision
from bayesinv._core.linalg.preconditioners import Diagonal
from bayesinv.engines.gaussian.perturbed import draws as drawing
from bayesinv.engines.gaussian.perturbed.candidates import candidates
from bayesinv.engines.gaussian.perturbed.systems import Systems, signs
from bayesinv.errors import BayesinvWarning, ImproperPosteriorError, InputError
from tests.cases import GAUSSIAN_CASES
from tests.checks import assert_agrees, assert_close, draws_of

sample = partial(bi.sample, method="perturbed", rng=0, executor=1)
RANDOM = np.random.default_rng(0).standard_normal((60, 30))
WHITE = {"noise": bi.noise.Gaussian(std=1), "prior": bi.priors.Gaussian(std=1)}


def assert_same_posterior(problem, idata):
    """The scales and `x` agree with the closed form, allowing for the stated error of the scales."""
    exact, reference = bi.posterior(problem), bi.sample(problem, 5000, method="exact", rng=1)
    assert_agrees(draws_of(idata)[..., ::7], exact.mean.flat[::7], exact.std.flat[::7])
    for name in problem.unknowns:
        found, wanted = np.log(draws_of(idata, name)), np.log(draws_of(reference, name))
        error = np.hypot(found.size**-0.5, idata.posterior.attrs["scale_error"])
        assert error < 1.6 * found.size**-0.5
        assert abs(found.mean() - wanted.mean()) < 4 * error * wanted.std(), name
        assert found.std() == pytest.approx(wanted.std(), rel=4 * error), name


def inpainting(side=14, **model):
    grid, rng = bi.Grid.uniform(0, 1, side) * bi.Grid.uniform(0, 1, side + 1), np.random.default_rng(0)
    truth = bi.priors.Matern().bind(grid).draw({"prior_std": 1.0, "prior_length": 0.15}, 1, rng)[0]
    data = np.ma.masked_array(truth + 0.1 * rng.standard_normal(grid.size), rng.random(grid.size) < 0.3)
    return bi.Problem(sparse.eye_array(grid.size), data, grid=grid, **model)


@pytest.mark.parametrize("case", GAUSSIAN_CASES, ids=str)
def test_known_scales_match_the_dense_formulas_within_the_stated_errors(case):
    found = bi.engines.Perturbed().posterior(case.problem, draws=500, executor=1)
    assert (np.abs(found.mean - case.mean) < 0.01 * case.std).all()
    assert (np.abs(found.std - case.std) < 4.5 * found.std_error).all()
    assert found.tolerance == pytest.approx(1000**-0.5, rel=0.2)
    assert abs(found.log_evidence - case.log_evidence) < 4.5 * found.log_evidence_error + 0.01
    rows = np.array([np.ones(12), np.eye(12)[3], np.zeros(12)])
    assert_allclose(found.functional(rows).std ** 2, np.diag(rows @ case.cov @ rows.T), rtol=4e-4)
    assert_allclose(found.predict().std ** 2, np.diag(case.A @ case.cov @ case.A.T), rtol=0.3)
    assert_close(found.resolution(2), (case.gain @ case.A)[:, 2], 1e-3)
    assert_close(bi.engines.Perturbed().mode(case.problem).x, case.mean, 1e-4)


def test_a_random_matrix_free_operator_has_the_dense_std():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((200, 100)), rng.standard_normal(200)
    cov = np.linalg.inv(A.T @ A + np.eye(100))
    idata = sample(bi.Problem(aslinearoperator(A), y, **WHITE), 250)
    assert_agrees(draws_of(idata), cov @ A.T @ y, np.sqrt(np.diag(cov)))
    assert 0 < idata.sample_stats["error"].max() <= idata.posterior.attrs["tolerance"] == 0.01


def test_the_error_bound_holds_along_an_isolated_small_eigenvalue():
    rng, values = np.random.default_rng(0), np.r_[1e-8, np.geomspace(0.01, 1, 999)]
    unit, rhs = Diagonal(np.ones(1000)), np.sqrt(values) * rng.standard_normal((20, 1000))
    probes = conjugate.probe(lambda v, _: values * v, unit, signs(2, 1000, rng))
    assert_allclose(probes.log_dets, np.log(values).sum(), atol=0.01)  # signs leave no variance on a diagonal
    found = conjugate.solve(lambda v, _: values * v, unit, rhs, 0.01, np.full(20, probes.floor))
    errors = np.sqrt((values * (found.x - rhs / values) ** 2).sum(axis=1))
    assert (errors <= found.errors).all()
    assert (found.errors <= 0.01).all()


@pytest.mark.parametrize("prior", [bi.priors.Smooth(), bi.priors.Matern(length=0.1, boundary="reflect")], ids=repr)
def test_every_preconditioner_has_a_true_root_and_determinant(prior):
    systems = Systems(inpainting(28, prior=prior))
    for system in (systems(form, {}) for form in systems.forms):
        for candidate in candidates(system, 0.1):
            preconditioner = candidate.build()(0.1)
            root = preconditioner.root(np.eye(system.size))
            assert_allclose(preconditioner.solve(root[:20]) @ root.T, np.eye(20, system.size), atol=1e-7)
            assert preconditioner.log_det == pytest.approx(2 * np.linalg.slogdet(root)[1]), candidate.name


@pytest.mark.parametrize(
    "make",
    [
        lambda: bi.gallery.tomography(16, rng=0, angles=12).replace(noise=None),
        lambda: inpainting(noise=bi.noise.Gaussian(std=stats.uniform(0.02, 0.06)), prior=bi.priors.Smooth(std=150)),
        lambda: inpainting(extras={"baseline": 1}, noise=bi.noise.Gaussian(std=0.1)),
        lambda: bi.Problem(RANDOM, np.cos(np.arange(60) ** 2), prior=bi.priors.Gaussian()),
        lambda: bi.Problem(1e20 * RANDOM[:3], [2.0, -7.0, 4.0], noise=WHITE["noise"], prior=bi.priors.Gaussian()),
        lambda: inpainting(prior=bi.priors.Smooth(1)),
    ],
    ids=["both scales", "bounded noise", "default prior", "no signal", "three readings", "noise may be zero"],
)
def test_unknown_scales_match_the_closed_form(make):
    problem = make()
    assert_same_posterior(problem, sample(problem, 200))


def test_an_operator_parameter_is_inferred():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 60)

    def blur(width):
        return np.exp(-((t[:, None] - t) ** 2) / (2 * width**2))

    forward = bi.operators.Parametric(blur, width=stats.uniform(0.01, 0.06))
    data = blur(0.025) @ rng.standard_normal(60) + 0.05 * rng.standard_normal(60)
    problem = bi.Problem(forward, data, noise=bi.noise.Gaussian(std=0.05), prior=WHITE["prior"])
    assert_same_posterior(problem, sample(problem, 200))


def test_a_large_problem_comes_here_unasked_and_needs_few_steps():
    problem = inpainting(80, noise=bi.noise.Gaussian(std=0.1), prior=bi.priors.Matern(std=1, length=0.15))
    found = bi.posterior(problem, draws=16, executor=1)
    assert not found.exact
    assert found.mixture.evaluator.recipe.cost < 100  # unpreconditioned, about 500
    with pytest.raises(InputError, match="needs a factorization"):
        found.covariance()
    with pytest.raises(InputError, match="no option 'draw'"):
        bi.posterior(problem, draw=5)


def test_the_mode_is_the_closed_forms():
    problem = bi.gallery.tomography(16, rng=0, angles=12).replace(noise=None)
    found, exact = bi.engines.Perturbed().mode(problem), bi.map_estimate(problem)
    assert dict(found.scales) == pytest.approx(dict(exact.scales), rel=0.03)  # posterior stds are 6% and more
    tikhonov = bi.regularize.tikhonov(problem, found.parameter, L=problem.prior.operator)
    assert_close(found.x, tikhonov.x, 1e-5)
    assert found.solution_norm == pytest.approx(tikhonov.solution_norm, rel=1e-4)


def test_the_rank_of_any_sparse_penalty_is_found():
    along_rows = sparse.kron(sparse.eye_array(9), bi.operators.Difference(40, order=2).matrix, format="csr")
    assert Precision(along_rows).nullity == 18
    assert Precision(sparse.vstack([along_rows, 3 * along_rows])).nullity == 18


def test_a_shared_null_vector_is_refused():
    differences = bi.operators.Difference(50).matrix
    for prior in (bi.priors.Smooth(1, std=1), bi.priors.Smooth(2, std=1)):
        with pytest.raises(ImproperPosteriorError):
            sample(bi.Problem(differences, np.ones(49), noise=WHITE["noise"], prior=prior), 2)


def test_a_solve_that_falls_short_is_flagged(monkeypatch):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 50)).astype(np.float32)
    coarse = LinearOperator(A.shape, lambda x: A @ x.astype(np.float32), lambda y: A.T @ y.astype(np.float32))
    problem = bi.Problem(coarse, np.ones(60), **WHITE)
    with pytest.warns(BayesinvWarning, match="short of the tolerance"):
        assert sample(problem, 2, tolerance=1e-9).posterior.attrs["tolerance"] > 1e-8
    monkeypatch.setattr(conjugate, "MOST_STEPS", 2)
    with pytest.warns(BayesinvWarning, match="limit of 2 steps"):
        assert bi.engines.Perturbed().mode(problem).flags


def test_an_interrupt_keeps_the_finished_draws(monkeypatch):
    problem = inpainting(**WHITE)
    monkeypatch.setattr("bayesinv.engines.gaussian.exact.draws._BLOCK", 8 * problem.grid.size)
    whole, draw = sample(problem, 8), drawing._draw

    def interrupted(marginal, task):
        if task.slots[0] >= 16:
            raise KeyboardInterrupt
        return draw(marginal, task)

    monkeypatch.setattr(drawing, "_draw", interrupted)
    with pytest.warns(BayesinvWarning, match="4 of the 8"):
        assert_array_equal(draws_of(sample(problem, 8)), draws_of(whole)[:, :4])
    with pytest.warns(BayesinvWarning, match="16 of the 32"):
        assert bi.engines.Perturbed().posterior(problem, draws=32, executor=1).draws == 16


@pytest.mark.parametrize("count", [2, 5, 37])
def test_the_compiled_sparse_product_is_scipys(count):
    from bayesinv._core.linalg.panels import sparse_times

    rng = np.random.default_rng(0)
    matrix = sparse.random_array((301, 203), density=0.01, format="csr", random_state=rng)
    for each in (matrix, matrix.T):
        rows = rng.standard_normal((each.shape[1], count)).T
        np.testing.assert_allclose(sparse_times(each, rows), rows @ each.toarray().T, atol=1e-13)


@pytest.mark.parametrize("fault", [None, lambda *_: None, lambda *_: 1 / 0], ids=["sound", "wrong", "raises"])
def test_scipy_takes_over_only_from_a_compiled_product_that_fails(monkeypatch, fault):
    from bayesinv._core.linalg import panels

    monkeypatch.setattr(panels, "_panels_work", panels._panels_work.__wrapped__)
    monkeypatch.setattr(panels, "_product", fault or panels._product)
    assert panels._panels_work() == (fault is None)
    assert_array_equal(panels.sparse_times(sparse.csr_array(np.tri(3)), np.eye(3)), np.tri(3).T)


def test_the_quadrature_of_a_long_run_needs_no_eigenvectors():
    """For the second difference `T` on a half line, `(ln T)₁₁ = ½`. Its eigenvectors would take 3 GB here."""
    log, least = conjugate._quadrature(np.full(20_000, 2e9), np.full(19_999, 1e9))
    assert log == pytest.approx(np.log(1e9) + 0.5, abs=1e-9)
    assert least == pytest.approx(1e9 * (np.pi / 20_001) ** 2, rel=1e-6)
