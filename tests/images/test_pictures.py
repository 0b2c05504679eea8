"""Picture files, slices, contrasts and the deblur command."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import bayesinv as bi
from bayesinv import read_image, slices, write_image
from bayesinv._io.files.images import read_picture
from bayesinv.assess import contrast
from bayesinv.cli import main

BOX = np.ones((3, 3)) / 9
SCENE = 40 + 150 * (np.hypot(*np.ogrid[-9:9, -9:9]) < 5)
BLURRED = signal.convolve(SCENE, BOX, "valid")


@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 3), (3, 5, 6), (4, 5, 4)])
def test_a_tiff_keeps_values_and_axes(tmp_path, shape):
    values = np.random.default_rng(0).standard_normal(shape)
    write_image(tmp_path / "a.tif", values)
    assert_allclose(read_image(tmp_path / "a.tif"), values, rtol=1e-6)
    assert read_picture(tmp_path / "a.tif")[1] == (shape[-1] == 3)


def test_a_png_is_scaled_to_its_white(tmp_path):
    write_image(tmp_path / "a.png", [[0, 1], [2, 9]], white=5)
    assert_array_equal(read_image(tmp_path / "a.png"), [[0, 51], [102, 255]])
    with pytest.raises(bi.errors.InputError, match="already exists"):
        write_image(tmp_path / "a.png", np.ones((2, 2)))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_damaged_picture_is_named(tmp_path, name):
    (tmp_path / name).write_text("no picture")
    with pytest.raises(bi.errors.InputError, match="cannot be read as a picture"):
        read_image(tmp_path / name)


def two_slices():
    stack = np.random.default_rng(0).normal(BLURRED[..., None], [1, 4])
    blur = bi.operators.Convolution(BOX, (16, 16), "unknown")
    return bi.Problem(blur, stack[..., 1], prior=bi.priors.Adaptive()), stack


@pytest.mark.slow
def test_slices_on_a_cluster_are_the_same(dask_client):
    here, there = (slices(*two_slices(), axis=-1, draws=16, executor=each) for each in (1, dask_client))
    assert_array_equal(here.std, there.std)


def test_each_slice_gets_its_own_posterior():
    problem, stack = two_slices()
    found = slices(problem, stack, axis=-1, draws=16, executor=1)
    assert_array_equal(found.mean[..., 1], bi.posterior(problem, draws=16, executor=1).mean)
    assert_allclose(found.scales["noise_std"], [1, 4], rtol=0.25)
    with pytest.raises(bi.errors.InputError, match="axis="):
        slices(problem, stack)


def test_a_contrast_is_that_of_the_dense_covariance():
    data = np.random.default_rng(0).normal(BLURRED, 3)
    problem = bi.Problem(bi.operators.Convolution(BOX, (16, 16), "unknown"), data, prior=bi.priors.Smooth(1))
    found, disc = bi.posterior(problem), SCENE[1:-1, 1:-1] > 100
    weights = (disc / disc.sum() - ~disc / (~disc).sum()).ravel()
    exact, drawn = contrast(found, disc, ~disc), contrast(bi.sample(problem, 250, rng=0), disc, ~disc)
    assert_allclose(exact.std**2, weights @ found.covariance() @ weights, rtol=1e-3)
    assert abs(drawn.mean - exact.mean) < 4 * exact.std / 1000**0.5
    assert contrast(found, disc).brighter > 0.999
    assert 0.005 < contrast(found, np.pad(np.ones((1, 1)), (0, 15))).brighter < 0.995
    with pytest.raises(bi.errors.InputError, match="overlap"):
        contrast(found, disc, disc)


def test_the_command_sharpens_each_colour(tmp_path, capsys):
    gains = np.array([1, 0.5, 0.8])
    picture = np.random.default_rng(0).normal(BLURRED[..., None] * gains, 1)
    write_image(tmp_path / "in.png", picture, white=255)
    (tmp_path / "psf.txt").write_text("1 1 1\n" * 3 + "7 0 0\n")
    names = [str(tmp_path / name) for name in ("in.png", "psf.txt", "out")]
    assert main(["deblur", names[0], "--psf", names[1], "--read", "lines=1,3", "--out", names[2], "--cores", "1"]) == 0
    truth = SCENE[1:-1, 1:-1, None] * gains
    assert np.std(read_image(tmp_path / "out/mean.tif") - truth) < 0.3 * np.std(picture - truth)
    assert read_image(tmp_path / "out/mean.png").shape == read_image(tmp_path / "out/std.tif").shape == truth.shape
    assert "approximate" in capsys.readouterr().out
