"""Priors under which most values, differences or wavelet coefficients are small, and a few are large."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.special import exp1

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array, one_of, rms
from bayesinv._core.immutable import FrozenMap, is_users
from bayesinv._core.linalg.roots import Root, penalty_root, times
from bayesinv._core.scales import Hyperprior, Values, as_rows, as_scale, describe, weak
from bayesinv.domains.base import Domain, on_grid
from bayesinv.domains.grid import as_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.convert import as_operator
from bayesinv.operators.difference import Difference, gradient
from bayesinv.operators.wavelets import wavelet_matrix
from bayesinv.priors.base import STD_WIDTH, Prior
from bayesinv.priors.gaussian import Penalty
from bayesinv.priors.reparameterization import ReferenceWhitening, Reparameterization

NO_MIXING, EXPONENTIAL, HALF_CAUCHY = range(3)
"""The distribution of the mixing variance `w`, or of its root."""


class SparsePrior(Prior):
    """The density `std^-rank(L) · Π f(r_g / std)`, where `r_g` are the sizes of the groups of `L (x - mean)`.

    `.penalty` is the sparse `L`, and the groups are the columns of `(L x).reshape(parts, -1)`. The power of `std` is
    exact whatever the shape of `L`, because the density is a scale family. Each `f` is a mixture of Gaussians:
    `f(r) = ∫ N(r; 0, w) p(w) dw`.
    """

    mean: Array
    on: str | Operator
    wavelet: str | None
    penalty: Any
    parts: int = 1
    rate: ClassVar[float | None] = None
    """The `c` of `ln f(r) = -c r + constant`, if `f` has that form. The mode then solves a convex problem."""
    mixing: ClassVar[int]
    """Which of the compiled samplers of `priors.mixing` draws `w` given `r`."""

    def __init_subclass__(cls) -> None:
        own = set(vars(cls))
        super().__init_subclass__()
        if is_users(cls) and "log_shape" in own and not own & {"log_density", "sizes", "gradient"}:
            cls.gradient = SparsePrior.gradient  # type: ignore[method-assign]
            cls.shape_slope = SparsePrior.shape_slope  # type: ignore[method-assign]

    def __init__(self, on: Any = "values", *, mean: Any = None, std: Any = None, wavelet: str | None = None) -> None:
        on = one_of(on, "on", ("values", "differences", "wavelets")) if isinstance(on, str) else as_operator(on, "on")
        if isinstance(on, Operator) and on.dtype.kind == "c":
            raise InputError("The matrix is complex. Stack its real and imaginary parts as rows.")
        if wavelet is not None and on != "wavelets":
            raise InputError(f'wavelet={wavelet!r} has no use unless on="wavelets". Add that, or leave it out.')
        self._set(on=on, wavelet=wavelet, mean=as_array(0.0 if mean is None else mean, "The prior's mean"))
        self._set(hyperparameters=FrozenMap({"prior_std": as_scale(std, "The prior's std")}))

    def bind(self, grid: Domain) -> Self:
        on_grid(self.mean, grid, "The prior's mean")
        if isinstance(self.on, Operator):
            if self.on.shape[1] != grid.size:
                raise InputError(
                    f"The prior's matrix has {self.on.shape[1]} columns, but there are {grid.size} unknowns. "
                    "Give it one column for each, or transpose it."
                )
            matrix = sparse.csr_array(self.on.matrix if isinstance(self.on, Matrix) else self.on.to_dense())
            matrix = matrix[abs(matrix).sum(axis=1) > 0]
            if not matrix.shape[0]:
                raise InputError("The prior's matrix is all zero, so it says nothing of x. Check its entries.")
        elif self.on == "values":
            matrix = sparse.eye_array(grid.size, format="csr")
        elif self.on == "differences":
            matrix = Difference(grid).matrix
        else:
            matrix = sparse.csr_array(wavelet_matrix(self.wavelet or "haar", as_grid(grid).shape))
        return self._with(grid=grid, penalty=matrix)

    def default_grid(self) -> Domain | None:
        return self.on.grid if isinstance(self.on, Operator) else None

    @property
    def center(self) -> Array:
        return on_grid(self.mean, self.grid, "The prior's mean")

    @cached_property
    def null(self) -> Array:
        """Orthonormal columns that span the directions that the prior leaves flat."""
        on, none = self.on, np.zeros((self.grid.size, 0))
        if isinstance(on, Difference) and on.order == 1:
            return none if on.boundary == "zero" else on.grid.levels
        if isinstance(on, Operator):
            return self._fixed_root.null
        return self.grid.levels if on == "differences" else none

    @property
    def null_space(self) -> Array:
        return self.null

    @property
    def rank(self) -> int:
        return self.grid.size - int(self.null.shape[1])

    @property
    def is_independent(self) -> bool:
        """Whether the coefficients are independent. Differences in 2-D are not: around a loop they sum to zero."""
        return bool(self.penalty.shape[0] == self.rank and self.parts == 1)

    @cached_property
    def _fixed_root(self) -> Root:
        n = self.grid.size
        memory.require(32 * n * n, f"The dense factorization of a prior on {n} cells", "Use fewer cells.")
        return penalty_root(self.penalty)

    def synthesis(self) -> Any:
        """For independent coefficients `d`, the dense or sparse `S` with `x = mean + S d + null @ a`."""
        if self.on in ("values", "wavelets"):
            return self.penalty.T
        basis = self._fixed_root.basis
        return np.asarray(basis @ (self.penalty @ basis).T)

    @property
    def scale_mixture(self) -> Self:
        return self

    @property
    def reference(self) -> Penalty:
        """The Gaussian prior with the same `L` and mean."""
        return Penalty(self.penalty, mean=self.mean).bind(self.grid)

    def reparameterization(self) -> Reparameterization:
        return ReferenceWhitening(self, self.reference)

    def sizes(self, x: Array) -> Array:
        """The size of each group of `L (x - mean)`, for flat `x` along the last axis."""
        coefficients = times(self.penalty, x - self.center)
        return np.asarray(np.linalg.norm(coefficients.reshape(*x.shape[:-1], self.parts, -1), axis=-2))

    def log_density(self, x: Array, values: Values) -> Any:
        """Up to a constant that depends on no scale. It is normalized for independent coefficients of unit volume."""
        std = values["prior_std"]
        return self.log_shape(self.sizes(x) / std).sum(axis=-1) - self.rank * np.log(as_rows(std))

    def gradient(self, x: Array, values: Values) -> Array:
        """At a group of zeros, where there is none, that group adds nothing."""
        std = values["prior_std"]
        coefficients = times(self.penalty, x - self.center) / std
        sizes = np.tile(self.sizes(x) / std, self.parts)
        sizes = np.where(sizes > 0, sizes, 1.0)
        return np.asarray(times(self.penalty.T, coefficients / sizes * self.shape_slope(sizes)) / std)

    @abstractmethod
    def log_shape(self, size: Array) -> Array:
        """`ln f`."""

    def shape_slope(self, size: Array) -> Array:
        """The derivative of `log_shape`; by default from differences."""
        return np.asarray((self.log_shape(size * (1 + 1e-5)) - self.log_shape(size * (1 - 1e-5))) / (2e-5 * size))

    def log_shape_graph(self, size: Any) -> Any:
        """`log_shape` of a PyTensor vector; by default as one Op."""
        from bayesinv._core.adapters.ops import Call

        slope = Call(self.shape_slope, size.type.shape)
        return Call(self.log_shape, size.type.shape, lambda cotangent, r: [cotangent * slope(r)], repr(self))(size)

    @abstractmethod
    def draw_variances(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draws of the mixing variances `w`."""

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        # Few coefficients are large, so the typical one is well below that of a rough x of this size.
        row = rms(self.penalty.data) * math.sqrt(self.penalty.nnz / self.penalty.shape[0])
        return weak(0.1 * size * row, 1.5 * STD_WIDTH)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        if self.null.size:
            raise InputError(f'{self!r} cannot be drawn from: it is improper. Use one on "values" or "wavelets".')
        return self.draw_pinned(values, count, rng)

    def draw_pinned(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Draws that stay at the mean along the directions that the prior leaves flat."""
        if not self.is_independent:
            raise InputError(
                f"{self!r} cannot be drawn from: its coefficients are not independent, as differences in 2-D never "
                'are. Use a 1-D grid, or a prior on "values" or "wavelets".'
            )
        return np.asarray(self.center + times(self.synthesis(), self.draw_coefficients(values, count, rng)))

    def draw_coefficients(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Rows of independent coefficients."""
        shape = (count, self.rank)
        return np.asarray(values["prior_std"] * np.sqrt(self.draw_variances(shape, rng)) * rng.standard_normal(shape))

    def __repr__(self) -> str:
        wavelet = "" if self.wavelet is None else f", wavelet={self.wavelet!r}"
        return f"priors.{type(self).__name__}({self.on!r}, std={describe(self.scales['prior_std'])}{wavelet})"


class Laplace(SparsePrior):
    """The density `exp(-√2 ‖L(x - mean)‖₁ / std)`: Laplace coefficients of standard deviation `std`.

    The prior is improper along the null space of `L`. Under white noise `σ` the MAP estimate is that of
    `regularize.l1` with `λ² = 2√2 σ² / std`.

    Parameters
    ----------
    on : `L`, as `"values"`, `"differences"` between neighbouring cells, `"wavelets"`, or any matrix.
    mean : a number, or one value for each cell. By default zero.
    std : a number or a distribution. By default it is inferred.
    wavelet : an orthogonal wavelet of PyWavelets. By default `"haar"`.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(4), [0.0, 0.1, 2.0, -0.1], prior=bi.priors.Laplace())
    """

    description = "a Laplace density on its coefficients"
    rate: ClassVar[float] = math.sqrt(2)
    mixing = EXPONENTIAL

    def log_shape(self, size: Any) -> Any:
        return math.log(self.rate / 2) - self.rate * size

    def shape_slope(self, size: Array) -> Array:
        return np.full(size.shape, -self.rate)

    def log_shape_graph(self, size: Any) -> Any:
        return self.log_shape(size)

    def draw_variances(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_exponential(shape)


class TotalVariation(Laplace):
    """The density `exp(-√2 Σ ‖∇(x - mean)‖ / std)`, which keeps edges and leaves the level of `x` flat.

    On a `Grid` the gradient is the forward differences between neighbouring cells, not scaled by the step, so in 1-D
    `std` is the standard deviation of a jump. Under white noise `σ` the MAP estimate is then that of
    `regularize.total_variation` with `λ² = 2√2 σ² / std`. On other domains the sum is the integral of `‖∇x‖`, over
    the cross-section of an element of mean size: an edge costs the same wherever a mesh is fine or coarse.

    Parameters
    ----------
    mean : a number, or one value for each cell. By default zero.
    std : a number or a distribution. By default it is inferred.
    isotropic : if False, each direction's difference counts by itself.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(4), [0.0, 0.1, 2.0, 1.9], prior=bi.priors.TotalVariation())
    """

    description = "the total-variation density"
    references = ("Rudin, Osher and Fatemi (1992), Physica D 60, 259",)
    isotropic: bool

    def __init__(self, *, mean: Any = None, std: Any = None, isotropic: bool = True) -> None:
        super().__init__("differences", mean=mean, std=std)
        self._set(isotropic=bool(isotropic))

    def bind(self, grid: Domain) -> Self:
        if grid.product is not None:
            bound, shape = super().bind(grid), tuple(n for n in grid.shape if n > 1)
            return bound._with(penalty=gradient(shape), parts=len(shape)) if self.isotropic else bound._with(parts=1)
        on_grid(self.mean, grid, "The prior's mean")
        sizes, dimension = grid.gradient_weights, grid.dimension
        weights = np.tile(sizes / sizes.mean() ** (1 - 1 / dimension), dimension)
        penalty, parts = (
            sparse.csr_array(sparse.diags_array(weights) @ grid.gradient()),
            dimension if self.isotropic else 1,
        )
        used = abs(penalty).sum(axis=1).reshape(parts, -1).any(axis=0)
        return self._with(grid=grid, penalty=penalty[np.tile(used, parts)], parts=parts)

    def __repr__(self) -> str:
        isotropic = "" if self.isotropic else ", isotropic=False"
        return f"priors.TotalVariation(std={describe(self.scales['prior_std'])}{isotropic})"


class Horseshoe(SparsePrior):
    """Each coefficient of `L(x - mean)` is `N(0, (std · λ)²)`, with its own half-Cauchy `λ`.

    It holds small coefficients closer to zero than `Laplace` does, and leaves large ones unshrunk. The density is
    infinite wherever a coefficient is zero, so there is no MAP estimate.

    Parameters
    ----------
    on, mean, std, wavelet : as for `Laplace`.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(4), [0.0, 0.1, 2.0, 1.9], prior=bi.priors.Horseshoe("differences"))
    """

    description = "the horseshoe on its coefficients"
    references = ("Carvalho, Polson and Scott (2010), Biometrika 97, 465",)
    mixing = HALF_CAUCHY

    def log_shape(self, size: Array) -> Array:
        # f(r) = exp(u) E₁(u) / √(2π³) with u = r²/2. Before exp(u) overflows, the asymptotic series takes over.
        u = size**2 / 2
        near, far = np.minimum(u, 500.0), np.maximum(u, 500.0)
        series = np.polyval([-120, 24, -6, 2, -1, 1], 1 / far) / far
        return np.asarray(np.log(np.where(u < 500, np.exp(near) * exp1(near), series)) - math.log(2 * np.pi**3) / 2)

    def draw_variances(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_cauchy(shape) ** 2
