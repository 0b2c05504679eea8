"""Priors under which most values, differences or wavelet coefficients are small, and a few are large."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import exp1

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array, one_of, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.roots import Root, penalty_root, times
from bayesinv._core.scales import Hyperprior, Values, as_rows, as_scale, describe, weak
from bayesinv.domains.grid import Grid, on_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.convert import as_operator
from bayesinv.operators.difference import Difference, gradient
from bayesinv.operators.wavelets import wavelet_matrix
from bayesinv.priors.base import STD_WIDTH, Prior
from bayesinv.priors.gaussian import Penalty
from bayesinv.priors.reparameterization import Guided, Reparameterization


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

    def __init__(self, on: Any = "values", *, mean: Any = None, std: Any = None, wavelet: str | None = None) -> None:
        on = one_of(on, "on", ("values", "differences", "wavelets")) if isinstance(on, str) else as_operator(on, "on")
        if isinstance(on, Operator) and on.dtype.kind == "c":
            raise InputError("The matrix is complex. Stack its real and imaginary parts as rows.")
        if wavelet is not None and on != "wavelets":
            raise InputError(f'wavelet={wavelet!r} has no use unless on="wavelets". Add that, or leave it out.')
        self._set(on=on, wavelet=wavelet, mean=as_array(0.0 if mean is None else mean, "The prior's mean"))
        self._set(hyperparameters=FrozenMap({"prior_std": as_scale(std, "The prior's std")}))

    def bind(self, grid: Grid) -> Self:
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
            matrix = sparse.csr_array(wavelet_matrix(self.wavelet or "haar", grid.shape))
        return self._with(grid=grid, penalty=matrix)

    def default_grid(self) -> Grid | None:
        return self.on.grid if isinstance(self.on, Operator) else None

    @property
    def center(self) -> Array:
        return on_grid(self.mean, self.grid, "The prior's mean")

    @cached_property
    def null(self) -> Array:
        """Orthonormal columns that span the directions that the prior leaves flat."""
        n, on = self.grid.size, self.on
        if isinstance(on, Difference) and on.order == 1:
            return np.full((n, int(on.boundary != "zero")), n**-0.5)
        return self._fixed_root.null if isinstance(on, Operator) else np.full((n, int(on == "differences")), n**-0.5)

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
        return Guided(self, self.reference)

    def sizes(self, x: Array) -> Array:
        """The size of each group of `L (x - mean)`, for flat `x` along the last axis."""
        coefficients = times(self.penalty, x - self.center)
        return np.asarray(np.linalg.norm(coefficients.reshape(*x.shape[:-1], self.parts, -1), axis=-2))

    def log_density(self, x: Array, values: Values) -> Any:
        """Up to a constant that depends on no scale. It is normalized for independent coefficients of unit volume."""
        std = values["prior_std"]
        return self.log_shape(self.sizes(x) / std).sum(axis=-1) - self.rank * np.log(as_rows(std))

    @abstractmethod
    def log_shape(self, size: Array) -> Array:
        """`ln f`."""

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
        shape = (count, self.rank)
        coefficients = np.sqrt(self.draw_variances(shape, rng)) * rng.standard_normal(shape)
        return np.asarray(self.center + values["prior_std"] * times(self.synthesis(), coefficients))

    def __repr__(self) -> str:
        wavelet = "" if self.wavelet is None else f", wavelet={self.wavelet!r}"
        return f"priors.{type(self).__name__}({self.on!r}, std={describe(self.scales['prior_std'])}{wavelet})"


class Laplace(SparsePrior):
    """The density `exp(-√2 ‖L(x - mean)‖₁ / std)`: Laplace coefficients of standard deviation `std`.

    `on` gives `L`: `"values"`, `"differences"` between neighbouring cells, `"wavelets"` (those of the orthogonal
    `wavelet` of PyWavelets, by default `"haar"`), or any matrix. The prior is flat along the null space of `L`.
    Under white noise `σ` the MAP estimate is that of `regularize.l1` with `λ² = 2√2 σ² / std`.
    """

    def log_shape(self, size: Array) -> Array:
        return np.asarray(-math.sqrt(2) * size - math.log(2) / 2)

    def draw_variances(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_exponential(shape)


class TotalVariation(Laplace):
    """The density `exp(-√2 Σ ‖∇(x - mean)‖ / std)`, which keeps edges and leaves the level of `x` flat.

    The gradient is the forward differences between neighbouring cells, not scaled by the step, so in 1-D `std` is
    the standard deviation of a jump. With `isotropic=False` each direction's difference counts by itself.
    Under white noise `σ` the MAP estimate is that of `regularize.total_variation` with `λ² = 2√2 σ² / std`.
    """

    isotropic: bool

    def __init__(self, *, mean: Any = None, std: Any = None, isotropic: bool = True) -> None:
        super().__init__("differences", mean=mean, std=std)
        self._set(isotropic=bool(isotropic))

    def bind(self, grid: Grid) -> Self:
        bound, shape = super().bind(grid), tuple(n for n in grid.shape if n > 1)
        return bound._with(penalty=gradient(shape), parts=len(shape)) if self.isotropic else bound._with(parts=1)

    def __repr__(self) -> str:
        isotropic = "" if self.isotropic else ", isotropic=False"
        return f"priors.TotalVariation(std={describe(self.scales['prior_std'])}{isotropic})"


class Horseshoe(SparsePrior):
    """Each coefficient of `L(x - mean)` is `N(0, (std · λ)²)`, with its own half-Cauchy `λ`.

    It holds small coefficients closer to zero than `Laplace` does, and leaves large ones unshrunk. `on` and `wavelet`
    are as there. The density is infinite wherever a coefficient is zero, so there is no MAP estimate.
    """

    def log_shape(self, size: Array) -> Array:
        # f(r) = exp(u) E₁(u) / √(2π³) with u = r²/2. Before exp(u) overflows, the asymptotic series takes over.
        u = size**2 / 2
        near, far = np.minimum(u, 500.0), np.maximum(u, 500.0)
        series = np.polyval([-120, 24, -6, 2, -1, 1], 1 / far) / far
        return np.asarray(np.log(np.where(u < 500, np.exp(near) * exp1(near), series)) - math.log(2 * np.pi**3) / 2)

    def draw_variances(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_cauchy(shape) ** 2
