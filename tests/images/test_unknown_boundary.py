"""`boundary="unknown"`, against the same problem written out on a larger grid."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import bayesinv as bi

PSF = np.array([0.1, 0.2, 0.4, 0.3])


def curve(prior, **arguments):
    scene = np.sin(np.arange(33) / 4) + np.arange(33) / 10
    data = np.convolve(scene, PSF, "valid") + 0.02 * np.random.default_rng(0).standard_normal(30)
    blur = bi.operators.Convolution(PSF, bi.Grid.uniform(0, 30, 30), boundary="unknown")
    return bi.Problem(blur, data, noise=bi.noise.Gaussian(std=0.02), prior=prior, truth=scene[1:31], **arguments)


def written_out(problem, prior):
    matrix = linalg.convolution_matrix(PSF, 33, "valid")
    return bi.Problem(
        matrix, problem.data, noise=problem.stated["noise"], prior=prior, grid=bi.Grid.uniform(-1, 32, 33)
    )


@pytest.mark.parametrize("shape", [(3, 4), (1, 5), (9, 2)])
def test_the_extended_operator_is_the_valid_convolution(shape):
    rng = np.random.default_rng(0)
    psf = rng.random(shape)
    problem = bi.Problem(bi.operators.Convolution(psf, (6, 7), "unknown"), rng.random((6, 7)))
    operator = problem.extended.forward
    scene, picture = rng.random(operator.grid.shape), rng.random(42)
    assert_allclose(operator @ scene, signal.convolve(scene, psf, "valid"))
    assert_allclose(operator.adjoint(picture), operator.to_dense().T @ picture)
    mirrored = problem.frame.pad(picture, "symmetric")
    assert_allclose(operator.apply(mirrored), problem.forward.apply(picture))


def test_a_labelled_psf_is_aligned_by_name():
    psf, grid = np.arange(6.0).reshape(2, 3), bi.Grid.uniform(0, 1, 5, name="y") * bi.Grid.uniform(0, 1, 5, name="x")
    for labelled in (xr.DataArray(psf, dims=("y", "x")), xr.DataArray(psf.T, {"x": [-1, 0, 1]}, ("x", "y"))):
        assert_allclose(bi.operators.Convolution(labelled, grid).psf, psf)


def test_zeros_around_the_psf_add_no_margin():
    blur = bi.operators.Convolution(np.pad(np.ones((1, 3)), 4), (8, 8), "unknown")
    assert blur.margins == ((0, 0), (1, 1))


@pytest.mark.parametrize("prior", [bi.priors.Smooth(2), bi.priors.Matern(length=6)], ids=repr)
def test_the_posterior_is_that_of_the_scene_cropped(prior):
    problem = curve(prior)
    found, whole = bi.posterior(problem), bi.posterior(written_out(problem, prior))
    assert found.grid == problem.grid
    assert_allclose(found.mean, whole.mean[1:31], atol=1e-6)
    assert_allclose(found.std, whole.std[1:31], rtol=1e-4)
    assert_allclose(found.interval(0.9), np.array(whole.interval(0.9))[:, 1:31], atol=1e-5)
    assert_allclose(np.diag(found.covariance()), found.std**2, rtol=1e-4)
    assert_allclose(found.functional(np.ones(30)).mean, found.mean.sum())
    assert_allclose(found.resolution(3), found.resolution()[:, 3], atol=1e-9)
    assert_allclose(bi.map_estimate(problem).x, bi.map_estimate(whole.problem).x[1:31], atol=1e-5)
    assert found.draw(2, rng=0).shape == (2, 30)
    assert_allclose(pickle.loads(pickle.dumps(found)).mean, found.mean)


@pytest.mark.parametrize(
    "prior",
    [
        bi.priors.Smooth(2),
        pytest.param(bi.priors.TotalVariation(), marks=pytest.mark.slow),
        pytest.param(bi.priors.Bounded(bi.priors.Smooth(std=1), lower=np.zeros(30)), marks=pytest.mark.slow),
    ],
)
def test_draws_leave_out_the_margin_and_can_be_checked(prior):
    problem = curve(prior, derived={"twice": lambda x: 2 * x})
    idata = bi.sample(problem, 500, rng=0, executor=1)
    x = idata.posterior["x"]
    assert x.shape == (4, 500, 30)
    assert_allclose(idata.posterior["twice"], 2 * x)
    assert (np.abs(x.mean(("chain", "draw")) - problem.truth) < 4 * x.std(("chain", "draw"))).all()
    assert not {"misfit", "outliers", "boundary"} & {finding.kind for finding in bi.check(problem, idata).findings}


def test_masked_readings_keep_their_error_bars():
    problem = curve(bi.priors.Smooth(2))
    mask, bars = np.arange(30) % 7 == 0, np.linspace(0.01, 0.03, 30)
    masked = problem.replace(
        data=np.ma.masked_array(problem.data.copy(), mask)[None], noise=bi.noise.Gaussian(std=bars)
    )
    vague = problem.replace(noise=bi.noise.Gaussian(std=np.where(mask, 1e4, bars)))
    assert_allclose(bi.posterior(masked).mean, bi.posterior(vague).mean, atol=2e-3)


def test_a_blur_of_unknown_width_gets_the_margin_of_the_widest():
    def blur(width):
        return bi.operators.Convolution(
            stats.norm.pdf(np.arange(-int(3 * width), int(3 * width) + 1), 0, width), 30, "unknown"
        )

    problem = bi.Problem(bi.operators.Parametric(blur, width=stats.uniform(0.5, 1.6)), np.ones(30))
    assert problem.extended.grid.size == 42
    assert problem.extended.operator({"width": 1.0}).shape == (30, 42)


def test_a_prior_that_holds_a_matrix_is_refused():
    with pytest.raises(bi.errors.InputError, match="must also cover the margin"):
        bi.posterior(curve(bi.priors.Gaussian(cov=np.eye(30) + 1)))
