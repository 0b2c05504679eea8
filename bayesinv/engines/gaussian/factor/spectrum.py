"""The standard form: the singular system of an operator, whitened by noise and prior."""

from abc import ABC, abstractmethod

import numpy as np

from bayesinv._core.arrays import Array


class Spectrum(ABC):
    """Modes `φ_i` of `x` and orthonormal vectors `u_i` of the whitened data, with `W A φ_i = s_i u_i`.

    At unit scales the prior makes `x - center = Σ c_i φ_i + (unseen part)`, with the `c_i` independent: standard
    normal, or flat where `free` is set. The unseen part is what the operator maps to zero. So the data
    `β_i = u_iᵀ W (y - A center)` meet the `c_i` one by one, `β_i = s_i c_i + noise`, and every linear estimate is a
    formula in `s` and `β`. Tikhonov's is `c_i = s_i β_i / (s_i² + λ²)`, with `λ = 0` for the free modes.

    A spectrum does not depend on the data. Vectors lie along the last axis, with any number of leading axes.

    Attributes
    ----------
    s : the singular values, in no promised order; zeros are allowed, but not for free modes.
    free : which modes the prior leaves flat.
    rows : the number of whitened readings, which is at least the number of modes.
    log_det : `ln |det W|`, less the log volume that `W A` gives to the unit cube of the prior's null space.
    path : how it was found, such as "dense".
    tolerance : the fraction of the whitened operator that was left out, in the Frobenius norm.
    faint : the count and root mean square of singular values that were left out, for the evidence's determinant.
    block : how many vectors it needs at once to work at full speed.
    """

    s: Array
    free: Array
    rows: int
    log_det: float
    path: str
    tolerance: float = 0.0
    faint: tuple[int, float] | None = None
    block: int = 128

    @abstractmethod
    def project(self, data: Array) -> tuple[Array, Array]:
        """From readings that are not yet whitened: `β`, and the squared norm of what lies outside all `u_i`."""

    @abstractmethod
    def left(self, beta: Array) -> Array:
        """`Σ β_i u_i`, a whitened data vector."""

    @abstractmethod
    def expand(self, coefficients: Array) -> Array:
        """`Σ c_i φ_i`, a flat `x`."""

    def expand_over(self, coefficients: Array) -> Array:
        """The same, where the coefficients may be overwritten."""
        return self.expand(coefficients)

    @abstractmethod
    def analyze(self, functionals: Array) -> Array:
        """The adjoint of `expand`: each `fᵀ φ_i`."""

    @abstractmethod
    def variance(self, variances: Array) -> Array:
        """`Σ d_i φ_i²`: the variance in each cell when the `c_i` are independent with variances `d_i`.

        The `d_i` are a function of `s_i` and `free_i`, so modes with equal singular values have equal ones.
        """

    def left_variance(self, variances: Array) -> Array:
        """`Σ d_i u_i²`: the same for each whitened reading."""
        return np.asarray(variances @ self.left(np.eye(len(self.s))) ** 2)

    def unseen_variance(self) -> Array | float:
        """The prior variance of the unseen part in each cell."""
        return 0.0

    def unseen_covariance(self, functionals: Array) -> Array:
        """The prior covariance of the unseen part, applied to vectors."""
        return np.zeros_like(functionals)

    def unseen_draws(self, count: int, rng: np.random.Generator) -> Array | float:
        """Draws of the unseen part, as rows."""
        return 0.0

    def unseen_modes(self) -> Array | None:
        """Rows whose outer products sum to the covariance of the unseen part, where they are at hand."""
        return None

    def error(self, lam: Array | float) -> Array:
        """Roughly the most by which a truncation moves the mean of a linear function of `x`, in posterior stds.

        That is the size of the signal left out, in units of the noise.
        """
        return np.asarray((self.tolerance and self.tolerance * np.linalg.norm(self.s[~self.free])) / lam)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(value.nbytes for value in vars(self).values() if isinstance(value, np.ndarray))

    def damping(self, lam: Array | float, modes: slice = slice(None)) -> Array:
        """`s² + λ²` for each mode (`s²` for a free one), with a leading axis if `λ` has one."""
        squares, free = self.s[modes] ** 2, np.flatnonzero(self.free[modes])
        damping = np.add.outer(np.square(lam), squares)
        damping[..., free] = squares[free]
        return np.asarray(damping)

    def total_variance(self, variances: Array, unseen: Array) -> Array:
        """`variance` of each row of `variances`, with the unseen part at the matching variance in `unseen`."""
        seen, rest = self.variance(variances), self.unseen_variance()
        return seen + unseen[:, None] * rest if np.any(rest) else seen

    def variance_reduction(self, lam: float) -> Array:
        """The fraction of each cell's prior variance that the data remove. Directions that are flat do not count."""
        proper = (~self.free).astype(float)
        before = self.variance(proper) + self.unseen_variance()
        removed = self.variance(proper * self.filter_factors(lam))
        return np.asarray(np.divide(removed, before, out=np.ones(before.shape), where=before > 0))

    def filter_factors(self, lam: Array | float) -> Array:
        """Tikhonov's `s² / (s² + λ²)`: the fraction of each mode that the data set."""
        return np.asarray(self.s**2 / self.damping(lam))

    def coefficients(self, beta: Array, lam: Array | float) -> Array:
        """Tikhonov's `c_i`, which are the posterior means at `λ = noise_std / prior_std`."""
        return np.asarray(self.s * beta / self.damping(lam))
