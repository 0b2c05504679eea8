"""`compare`: its table against direct computation, on every kind of problem."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv.assess import methods as running
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.regularize import tuned

SHAW = bi.gallery.shaw(24, rng=0).replace(prior=bi.priors.Matern(std=1, length=0.5))
A, T = SHAW.forward.to_dense(), SHAW.grid.points


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def ridge(A, y, lam):
    return np.linalg.solve(A.T @ A + lam**2 * np.eye(A.shape[1]), A.T @ y)


def test_the_table_holds_what_it_says():
    table = bi.compare(SHAW, [("tikhonov", 0.05)], prob=0.5).table
    posterior = bi.posterior(SHAW)
    lo, hi = posterior.interval(0.5)
    assert list(table.method) == ["posterior mean", "tikhonov"]
    for row, x in zip(table.itertuples(), [posterior.mean, ridge(A, SHAW.data, 0.05)], strict=True):
        assert row.misfit == pytest.approx(np.linalg.norm(A @ x - SHAW.data))
        assert row.solution_norm == pytest.approx(np.linalg.norm(x))
        assert row.error == pytest.approx(np.linalg.norm(x - SHAW.truth) / np.linalg.norm(SHAW.truth))
        assert row.in_band == np.mean((lo <= x) & (x <= hi))
    assert table.coverage[0] == np.mean((lo <= SHAW.truth) & (SHAW.truth <= hi))
    assert np.isnan(table.coverage[1])
    assert "error" not in bi.compare(SHAW.replace(truth=None), []).table


def test_defaults_are_plotted_over_the_band():
    result = bi.compare(SHAW)
    labels = ["tikhonov (evidence)", "total_variation", "tikhonov (gcv)", "tsvd", "lsqr", "oracle"]
    assert list(result.estimates) == labels
    for shown, asked in [([*labels[:2], "oracle"], None), (labels, labels)]:
        lines = result.plot(methods=asked).lines[-len(shown) :]
        for label, line in zip(shown, lines, strict=True):
            assert line.get_label().startswith(result.estimates[label].method)
            assert_allclose(line.get_ydata(), result.estimates[label].x)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_any_kind_of_method_and_labels_stay_text():
    methods = {
        "<b>$x": partial(reg.tsvd, k=5),
        "_array": lambda p: ridge(A, p.data, 0.1),
        "made": reg.lsqr(SHAW, 4),
        "smooth": lambda p: bi.posterior(p.replace(prior=bi.priors.Smooth(std=10))),
        "map": "map",
    }
    result = bi.compare(SHAW, methods)
    assert list(result.table.method[1:]) == list(methods)
    assert list(result.table.coverage.notna()) == [True, False, False, False, True, False]
    assert "&lt;b&gt;<span>$</span>x" in result._repr_html_()
    ax = result.plot()
    ax.figure.canvas.draw()
    assert len(ax.get_legend().texts) == 3 + len(methods)


def test_a_wild_estimate_is_flagged_and_leaves_the_plot_readable():
    result = bi.compare(SHAW, [("tikhonov", 1e-15)])
    assert result.table["flags"][1] == "beyond rank"
    assert "numerical rank" in repr(result)
    assert max(np.abs(result.plot().get_ylim())) < 10


def test_a_method_that_fails_costs_only_its_row():
    with pytest.warns(BayesinvWarning, match="rrgmres failed.*square"):
        table = bi.compare(SHAW.subset(T < 1), ["rrgmres", "lsqr"]).table
    assert list(table["flags"]) == ["", "failed", ""]


def test_draws_are_used_as_given():
    idata = bi.sample(SHAW, 20, chains=1, rng=0)
    result = bi.compare(SHAW, [], idata=idata)
    assert result.table.solution_norm[0] == pytest.approx(np.linalg.norm(np.mean(idata.posterior["x"].values[0], 0)))
    for other in (idata, bi.posterior(SHAW)):
        with pytest.raises(InputError, match="another problem"):
            bi.compare(SHAW.replace(data=2 * SHAW.data), idata=other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["tikonov"]}, "Did you mean 'tikhonov'"),
        ({"methods": [("tsvd", "gvc")]}, "Unknown rule"),
        ({"methods": 3}, "must be a list"),
        ({"folds": 25}, "too few readings"),
        ({"repeats": 3}, "has none"),
        ({"idata": np.ones(24)}, "result of sample"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        bi.compare(SHAW.replace(truth=None), **options)


def test_held_out_error_and_rank():
    table = bi.compare(SHAW, [("tikhonov", 0.02), ("tikhonov", 2.0), reg.tsvd(SHAW, 5)], folds=4).table
    errors = []
    for fold in range(4):
        held = np.arange(24) % 4 == fold
        errors += list(SHAW.data[held] - A[held] @ ridge(A[~held], SHAW.data[~held], 0.02))
    assert table.held_out[1] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert table["rank"][2] == 3
    assert np.isnan(table.held_out[3])  # it has seen all the readings


def test_repeats_match_the_risk_and_do_not_depend_on_the_executor():
    methods = [("tikhonov", 0.02), ("tikhonov", 1e-6)]
    result = bi.compare(SHAW, methods, repeats=100, rng=0, executor=1)
    runs = result.runs
    squares = (runs.error[runs.method == "tikhonov (0.02)"] * np.linalg.norm(SHAW.truth)) ** 2
    assert abs(squares.mean() - reg.risk(SHAW, reg.tikhonov(SHAW, 0.02))) < 4 * squares.sem()
    assert list(result.table.failures) == [0, 0, 100]
    with ThreadPoolExecutor(2) as pool:
        again = bi.compare(SHAW, methods, repeats=4, rng=0, executor=pool).runs
    assert_allclose(again.error, runs.error[:12])
    assert len(bi.plot.repeats(result).get_yticks()) == 3


def test_extra_terms_are_fitted_by_every_method():
    plain, shifted = (
        bi.compare(SHAW.replace(data=SHAW.data + shift, extras={"baseline": 1}), folds=2).table for shift in (0, 50)
    )
    assert_allclose(shifted[["misfit", "error", "held_out"]], plain[["misfit", "error", "held_out"]], rtol=1e-3)


def test_an_operator_parameter_is_lent_to_the_classical_methods():
    forward = bi.operators.Parametric(lambda gain: gain * A, gain=stats.uniform(0.9, 0.2))
    result = bi.compare(SHAW.replace(forward=forward), [("tikhonov", 0.05)], folds=2)
    gain = result.posterior.scales["gain"]
    assert_allclose(result.estimates["tikhonov"].x, ridge(gain * A, SHAW.data, 0.05))
    assert f"gain = {gain:.4g}" in result.notes[0]
    assert result.table.held_out.notna().all()


def test_joined_data_are_weighed_by_their_inferred_levels():
    coarse = A @ SHAW.truth + np.random.default_rng(1).normal(0, 1.0, 24)
    problem = bi.joint(a=SHAW, b=bi.Problem(A, coarse, grid=SHAW.grid))
    result = bi.compare(problem, [("tikhonov", 0.5)], folds=2, repeats=2, rng=0)
    bars = np.repeat([SHAW.known["noise_std"], result.posterior.scales["noise_std_b"]], 24)
    W = np.sqrt(np.mean(bars**2)) / bars
    assert_allclose(result.estimates["tikhonov"].x, ridge(W[:, None] * np.vstack([A, A]), W * problem.data, 0.5))
    assert result.table[["held_out", "error_mean"]].notna().all(axis=None)


def test_complex_and_masked_readings():
    forward = A * np.exp(1j * T)[:, None]
    data = np.ma.masked_array(forward @ SHAW.truth + 0.01 * np.cos(9 * T), np.arange(24) == 3)
    table = bi.compare(SHAW.replace(forward=forward, data=data), ["tikhonov"], folds=3, repeats=2, rng=0).table
    assert (table[["held_out", "error_mean"]] < 0.3).all(axis=None)


def test_an_image_gets_a_panel_for_each_method():
    grid = bi.Grid.uniform(0, 1, 6, name="y") * bi.Grid.uniform(0, 1, 7, name="z")
    truth = np.sin(3 * grid.points.sum(axis=-1))
    forward = sparse.diags_array([0.3, 0.4, 0.3], offsets=[-1, 0, 1], shape=(42, 42))
    problem = bi.gallery.classic.simulated(forward, truth.ravel(), grid, 0.05, 0)
    axes = bi.compare(problem.replace(prior=SHAW.stated["prior"]), ["tsvd", "lsqr"]).plot()
    assert [ax.get_title() for ax in axes] == ["truth", "posterior mean", "tsvd", "lsqr", "posterior std"]


def test_a_positive_prior_brings_its_counterpart():
    problem = SHAW.replace(prior=bi.priors.Positive(SHAW.stated["prior"]))
    draws = bi.sample(SHAW, 50, chains=1, rng=0)  # any draws will do: they set only the band
    assert bi.compare(problem, idata=draws).estimates["nonnegative"].x.min() >= 0
    edges = bi.compare(SHAW.replace(prior=bi.priors.TotalVariation(std=1)), idata=draws)
    found = edges.estimates["total_variation"]
    assert_allclose(found.x, reg.total_variation(SHAW, found.parameter).x)


@pytest.mark.filterwarnings("ignore:.*(ESS|converged):bayesinv.errors.BayesinvWarning")
def test_a_nonlinear_model_with_named_parameters():
    t, truth = np.linspace(0, 5, 20), np.array([100, 0.7])
    model = bi.operators.Nonlinear(lambda x: x[0] * np.exp(-x[1] * t), bi.Grid([0, 1]))
    prior = bi.priors.Parameters(height=stats.norm(80, 50), rate=stats.lognorm(1))
    data = model(truth) + np.random.default_rng(0).normal(size=20)
    problem = bi.Problem(model, data, noise=bi.noise.Gaussian(std=1), prior=prior, truth=truth)
    result = bi.compare(problem, idata=bi.sample(problem, 200, chains=1, method="laplace", rng=0))
    assert list(result.table.method) == ["posterior mean", "map", "least squares"]
    fit = optimize.least_squares(lambda x: model(x) - data, truth, xtol=1e-14, ftol=1e-14)
    assert_allclose(result.estimates["least squares"].x, fit.x, rtol=1e-6)
    assert (result.table.in_band == 1).all()
    assert [label.get_text() for label in result.plot().get_yticklabels()] == ["height", "rate"]


def test_a_large_problem_gets_iterations_that_borrow_the_noise_level(monkeypatch):
    monkeypatch.setattr(tuned, "is_affordable", lambda *_: False)
    monkeypatch.setattr(running, "DENSE_SIZE", 0)
    result = bi.compare(SHAW.replace(noise=None))
    assert list(result.table.rule[1:]) == ["gcv", "gcv", "gcv", "discrepancy", "truth"]
    assert list(result.estimates) == ["tikhonov", "total_variation", "hybrid_lsqr", "lsqr", "oracle"]
    assert "noise_std" in result.notes[0]
