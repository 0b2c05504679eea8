"""Convolution and Kronecker, against SciPy's and NumPy's own."""

import numpy as np
import pytest
from scipy import signal, sparse
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from bayesinv.errors import InputError
from bayesinv.operators import Convolution, Fredholm, Kronecker
from tests.checks import assert_close

SHAPES = [
    ((9,), (3,)),
    ((9,), (4,)),
    ((30,), (18,)),
    ((5,), (23,)),
    ((1,), (4,)),
    ((7, 6), (2, 3)),
    ((7, 10), (5, 6)),
    ((6, 7), (1, 19)),
    ((4, 5, 3), (3, 2, 4)),
]


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "symmetric"), ("periodic", "wrap"), ("zero", "constant")])
@pytest.mark.parametrize(("shape", "size"), SHAPES, ids=str)
def test_convolution_is_the_sum_over_the_padded_field(shape, size, boundary, mode, symmetric):
    rng = np.random.default_rng(0)
    psf, x = 1e-20 * rng.standard_normal(size), rng.standard_normal(shape)
    for axis in range(len(shape)) if symmetric else ():
        psf = psf + np.flip(psf, axis)
    operator = Convolution(psf, shape, boundary)
    padded = np.pad(x, [(k - 1 - k // 2, k // 2) for k in size], mode)
    assert_close(operator @ x, signal.convolve(padded, psf, "valid", "direct"), 1e-12)
    matrix, block = operator.to_dense(), rng.standard_normal((2, 3, x.size))
    assert_close(operator.apply(block), block @ matrix.T, 1e-12)
    assert_close(operator.adjoint(block), block @ matrix, 1e-12)


def test_a_spike_gives_the_psf_about_its_centre():
    assert_close(Convolution([1, 2, 3, 4], 7) @ np.eye(7)[3], [0, 1, 2, 3, 4, 0, 0])


def test_kronecker_of_any_factors():
    rng = np.random.default_rng(0)
    A, B, C = rng.standard_normal((4, 3)), rng.standard_normal((2, 5)), rng.standard_normal((3, 2)) * (1 + 2j)
    operator, matrix = Kronecker(A, sparse.csr_array(B), aslinearoperator(C)), np.kron(np.kron(A, B), C)
    x, y = rng.standard_normal((2, 30)), rng.standard_normal((2, 24))
    assert_close(operator.to_dense(), matrix)
    assert_close(operator.apply(x), x @ matrix.T)
    assert_close(operator.adjoint(y), y @ matrix.conj())
    X = rng.standard_normal((3, 5))
    assert_close(Kronecker([A, B]) @ X, A @ X @ B.T)


def test_kronecker_keeps_the_grids_of_its_factors():
    gx, gy = bi.Grid.log(1, 10, 4, name="a"), bi.Grid.uniform(0, 2, 3, name="b")
    assert Kronecker(Fredholm(np.multiply, [1, 2], gx), Convolution([1, 1], gy)).grid == gx * gy


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Convolution([1, 2, 1], (4, 4)), "one axis for each"),
        (lambda: Convolution([1, np.nan], 4), "index 1"),
        (lambda: Convolution([1, 2, 1], bi.Grid([0, 1, 3, 4])), "equal cells"),
        (lambda: Convolution([1, 2, 1], 4, "wrap"), "periodic"),
        (lambda: Kronecker(np.eye(2)), "two or more"),
        (lambda: Kronecker(np.eye(2), np.eye(3), grid=bi.Grid.uniform(0, 1, 6)), "factors take"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
def test_a_broadcast_constant_is_blurred_like_a_stored_one(boundary):
    blur, level = bi.operators.Convolution(np.ones((3, 3)), (4, 5), boundary), np.broadcast_to(0.3, 20)
    np.testing.assert_allclose(blur.apply(level), blur.to_dense() @ level)
    np.testing.assert_allclose(blur.adjoint(level), level @ blur.to_dense())
