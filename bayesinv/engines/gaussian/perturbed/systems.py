"""The linear systems whose solutions are the mean and the draws, at fixed lengths and operator parameters.

With `B = W A`, `b = W (y - A center)` and `λ = σ/τ`, each has a matrix `data_term + λ² prior_term`. Perturbing the
data by a draw of the noise, and the prior's centre by a draw of the prior, turns the mean into a posterior draw.
The error of a solve is measured so that `error / σ` bounds that of every linear function of `x`, in posterior stds.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.conjugate import Product, dots
from bayesinv._core.linalg.fields import Field
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.precision import Precision
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem

_CACHED, _LARGEST = 2**18, 2**20  # numbers in one batch of vectors


def signs(count: int, size: int, rng: np.random.Generator) -> Array:
    """Rows of random signs."""
    return np.where(rng.random((count, size)) < 0.5, -1.0, 1.0)


def batch_size(operator: Operator) -> int:
    """How many vectors to work on at once: enough to share a pass over a matrix, and few enough for the cache."""
    size = max(operator.shape)
    return max(min(_CACHED // size // 16 * 16, 256), min(_LARGEST // size, 16), 1)


class System(ABC):
    """`size` is the order of the matrix, and `rank` that of `prior_term`."""

    size: int
    rank: int

    def __init__(self, problem: Problem, values: dict[str, float]) -> None:
        prior = problem.prior.gaussian
        assert prior is not None
        self.prior, self.length = prior, prior.length_in(values)
        self.operator = problem.operator(problem.known | values)
        self.whitener = problem.weighting(problem.known | values)
        center = self.prior.center
        self.data = self.whitener.apply(problem.data - self.operator.apply(center) if center.any() else problem.data)

    def forward(self, x: Array) -> Array:
        """`B x`."""
        return self.whitener.apply(self.operator.apply(x))

    def backward(self, y: Array) -> Array:
        """`Bᵀ y`."""
        return self.operator.adjoint(self.whitener.adjoint(y))

    def product(self, lam: Array) -> Product:
        """The matrix, with its own `λ` for each row of a batch."""
        return lambda v, rows: self.data_term(v) + lam[rows, None] ** 2 * self.prior_term(v)

    @abstractmethod
    def data_term(self, v: Array) -> Array: ...

    @abstractmethod
    def prior_term(self, v: Array) -> Array: ...

    @abstractmethod
    def right_side(self, data: Array) -> Array:
        """For whitened data."""

    @abstractmethod
    def perturbation(self, sigma: Array, tau: Array, rng: np.random.Generator) -> tuple[Array, Array | float]:
        """What a draw of the prior adds to each right side, and to each `x`. The scales are columns."""

    @abstractmethod
    def to_x(self, solution: Array) -> Array:
        """`x - center`."""

    @abstractmethod
    def misfit(self, solution: Array, lam: float) -> float:
        """`Q = min ‖Bx - b‖² + λ² ‖x‖²` in the prior's norm, from one solution, whose error enters squared."""

    @abstractmethod
    def loads(self, functionals: Array) -> Array:
        """The right sides that `variances` needs solved."""

    @abstractmethod
    def variances(self, functionals: Array, solutions: Array, lam: float) -> Array:
        """The posterior variance of each `fᵀx` over `σ²`. The error of the solutions enters squared."""


class Normal(System):
    """The normal equations `(BᵀB + λ² P) x = Bᵀb`, for a prior of precision `P`.

    With `fourier` the unknowns are the standard normal coefficients of the prior's waves, and `P` is the identity.
    """

    def __init__(self, problem: Problem, values: dict[str, float], precision: Precision, fourier: bool = False) -> None:
        super().__init__(problem, values)
        self.precision, self.size = precision, precision.size
        self.root = self.prior.fast_field(self.length) if fourier else None

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.size - self.precision.nullity

    def data_term(self, v: Array) -> Array:
        return self.right_side(self.forward(self.to_x(v)))

    def prior_term(self, v: Array) -> Array:
        return self.precision.times(v)

    def right_side(self, data: Array) -> Array:
        return self.loads(self.backward(data))

    def perturbation(self, sigma: Array, tau: Array, rng: np.random.Generator) -> tuple[Array, float]:
        return sigma * (sigma / tau) * self.precision.noise(len(sigma), rng), 0.0

    def to_x(self, solution: Array) -> Array:
        return solution if self.root is None else self.root.from_white(solution)

    def misfit(self, solution: Array, lam: float) -> float:
        residual = self.forward(self.to_x(solution)) - self.data
        return float(residual @ residual + lam**2 * self.precision.energy(solution))

    def loads(self, functionals: Array) -> Array:
        return functionals if self.root is None else self.root.loads(functionals)

    def variances(self, functionals: Array, solutions: Array, lam: float) -> Array:
        images = self.data_term(solutions) + lam**2 * self.prior_term(solutions)
        return dots(solutions, 2 * self.loads(functionals) - images)


class Dual(System):
    """`(B C Bᵀ + λ² I) α = b` and `x = C Bᵀ α`, for a prior of covariance `C`, which is never inverted."""

    def __init__(self, problem: Problem, values: dict[str, float]) -> None:
        super().__init__(problem, values)
        self.size = self.rank = len(self.data)

    @cached_property
    def covariance(self) -> Field:
        return self.prior.field(self.length)

    def data_term(self, v: Array) -> Array:
        return self.forward(self.to_x(v))

    def prior_term(self, v: Array) -> Array:
        return v

    def right_side(self, data: Array) -> Array:
        return data

    def perturbation(self, sigma: Array, tau: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        x = tau * self.covariance.draw(len(tau), rng)
        return -self.forward(x), x

    def to_x(self, solution: Array) -> Array:
        return self.covariance.times(self.backward(solution))

    def misfit(self, solution: Array, lam: float) -> float:
        return float(lam**2 * solution @ (2 * self.data - self.data_term(solution) - lam**2 * solution))

    def loads(self, functionals: Array) -> Array:
        return self.forward(self.covariance.times(functionals))

    def variances(self, functionals: Array, solutions: Array, lam: float) -> Array:
        unexplained = functionals - self.backward(solutions)
        return dots(solutions, solutions) + dots(unexplained, self.covariance.times(unexplained)) / lam**2


class Systems:
    """Makes a problem's systems. `forms` names those that its prior allows."""

    def __init__(self, problem: Problem) -> None:
        prior, grid = problem.prior.gaussian, problem.grid
        assert prior is not None
        self.problem, self.precision = problem, prior.stored_precision()
        self.forms = ["normal"] if self.precision else ["dual"]
        if (
            not self.precision
            and prior.boundary in ("reflect", "periodic")
            and prior.fourier_stds(FourierBasis(grid.shape, prior.boundary), 0.3 * grid.extent) is not None
        ):
            self.forms = ["waves", "dual"]

    def __call__(self, form: str, values: dict[str, float]) -> System:
        if form == "dual":
            return Dual(self.problem, values)
        if self.precision:
            return Normal(self.problem, values, self.precision)
        white = Precision(sparse.eye_array(self.problem.grid.size, format="csr"), nullity=0)
        return Normal(self.problem, values, white, fourier=True)
