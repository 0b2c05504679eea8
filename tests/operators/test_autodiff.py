"""JAX and PyTorch models, against derivatives written by hand."""

import pickle

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv.errors import InputError
from bayesinv.operators import Nonlinear
from bayesinv.operators.autodiff import JAX, Torch

RNG = np.random.default_rng(0)
A, X = RNG.standard_normal((6, 4)), RNG.standard_normal(4) / 3
GRID = bi.Grid.uniform(0, 1, 2, "u") * bi.Grid.uniform(0, 1, 2, "v")


@pytest.fixture(params=["jax.numpy", "torch"])
def library(request):
    return pytest.importorskip(request.param), Torch if request.param == "torch" else JAX


def problem(forward, matrix=A):
    data = matrix @ np.exp(X)
    return bi.Problem(forward, data, noise=bi.noise.Gaussian(std=0.05), prior=bi.priors.Gaussian(std=1))


def assert_derivatives(forward, matrix=A, rtol=1e-12):
    """`forward` is `matrix exp(x)`. A problem's operator has the real parts and then the imaginary."""
    exact = matrix * np.exp(X)
    exact = np.vstack([exact.real, exact.imag]) if np.iscomplexobj(exact) else exact
    jacobian = problem(forward, matrix).operator(x=X)
    for found in (jacobian.apply(np.eye(4)).T, jacobian.adjoint(np.eye(len(exact))), jacobian.to_dense()):
        assert_allclose(found, exact, rtol=0, atol=rtol * np.abs(exact).max())


@pytest.mark.parametrize("matrix", [A, A + 1j * A[::-1]], ids=["real", "complex"])
def test_derivatives_are_exact_in_double_precision_and_can_be_sent(library, matrix):
    xp, kind = library
    forward = kind(lambda x: (xp.asarray(matrix) * xp.exp(x).reshape(-1)).sum(-1), GRID)
    assert_derivatives(forward, matrix)
    assert_derivatives(pickle.loads(cloudpickle.dumps(forward)), matrix)
    assert xp.ones(1).dtype == xp.float32  # nothing was changed for the process


def test_the_fit_is_that_of_the_same_model_in_numpy(library):
    xp, kind = library
    ours = bi.map_estimate(problem(kind(lambda x: xp.asarray(A) @ xp.exp(x), 4)))
    plain = bi.map_estimate(problem(Nonlinear(lambda x: A @ np.exp(x), 4, lambda x: A * np.exp(x))))
    assert_allclose(ours.x, plain.x, rtol=1e-7)


def test_jax_with_a_python_branch_a_loop_or_its_own_backward_rule():
    jax = pytest.importorskip("jax")
    jnp = jax.numpy
    assert_derivatives(JAX(lambda x: A @ jnp.exp(x if x[0] < 50 else 0 * x), 4))
    squaring = lambda x: jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, jnp.exp(x / 4)))  # noqa: E731
    assert_derivatives(JAX(lambda x: A @ squaring(x)[1], 4))
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda y, v: (y * v,))
    assert_derivatives(JAX(lambda x: A @ exp(x), 4), rtol=1e-6)


def test_a_torch_module_in_single_precision_is_left_as_it_was():
    torch = pytest.importorskip("torch")

    class Exp(torch.nn.Module):
        def forward(self, x):
            return x.exp()

    network = torch.nn.Sequential(Exp(), torch.nn.Linear(4, 6, bias=False))
    network[1].weight.data = torch.tensor(A, dtype=torch.float32)
    with torch.no_grad():
        assert_derivatives(Torch(network, 4), rtol=1e-6)
    assert network[1].weight.grad is None


def test_torch_with_its_own_backward_rule_or_a_broken_graph():
    torch = pytest.importorskip("torch")

    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.y = np.exp(x.detach().numpy())
            return torch.tensor(context.y)

        @staticmethod
        def backward(context, v):
            return torch.tensor(context.y * v.detach().numpy())

    matrix = torch.tensor(A)
    assert_derivatives(Torch(lambda x: matrix @ Exp.apply(x), 4), rtol=1e-6)
    with pytest.raises(InputError, match="no detach"):
        problem(Torch(lambda x: matrix @ x.detach().exp(), 4))
    with pytest.raises(InputError, match="finite-difference check"):
        problem(Torch(lambda x: matrix @ (x * x.detach()), 4))
