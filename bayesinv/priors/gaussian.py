"""Gaussian priors that are given by a matrix: a covariance, a precision or a penalty."""

import math
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayesinv._core import spread as spreads
from bayesinv._core.arrays import EPS, Array, dense, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.banded import banded_field
from bayesinv._core.linalg.fields import Field, FourierField, StoredField
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.precision import Precision
from bayesinv._core.linalg.roots import Cholesky, Root, penalty_root, semidefinite_root, times
from bayesinv._core.linalg.tensor import separated
from bayesinv._core.scales import Hyperprior, weak
from bayesinv.domains.base import Domain, on_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.convert import as_operator
from bayesinv.operators.difference import Difference
from bayesinv.priors.base import STD_WIDTH, GaussianPrior
from bayesinv.priors.stencil import fourier_precisions

_DENSE_CHECK = 2000  # sparse matrices up to this size are checked through their eigenvalues


class Gaussian(GaussianPrior):
    """`x ~ N(mean, std² I)`, or with any covariance. With no argument the common `prior_std` is inferred.

    Parameters
    ----------
    mean : a number, or one value for each cell. By default, zero.
    std : a number, a distribution, or one value for each cell.
    precision : as `std`, or a dense or sparse matrix. If that is singular, `x` is flat along its null space.
    cov : a covariance matrix. If it is singular, `x` stays in its range.
    profile : standard deviations, or a covariance, that are right only up to the factor `std`.

    Examples
    --------
    >>> prior = bi.priors.Gaussian(mean=1, std=[0.1, 0.2, 0.5])
    """

    description = "a multivariate Gaussian"
    given: spreads.Spread | None
    spread: spreads.Spread

    def __init__(
        self, *, mean: Any = None, std: Any = None, precision: Any = None, cov: Any = None, profile: Any = None
    ) -> None:
        scale, given = spreads.read("prior", std, precision, cov, profile)
        self._start(mean, FrozenMap({"prior_std": scale}))
        self._set(given=given)

    def bind(self, grid: Domain) -> Self:
        spread = (self.given or spreads.Spread("std", np.ones(()), "std")).resolve(grid.size)
        if spread.form == "std":
            spread = replace(spread, values=on_grid(spread.values, grid, spread.name))
        bound = super().bind(grid)._with(spread=spread)
        if spread.form != "std":
            bound._check()
        return bound

    def _check(self) -> None:
        matrix = self.spread.values
        if not sparse.issparse(matrix) or self.grid.size <= _DENSE_CHECK:
            self.root()
            return
        slack = 1e3 * self.spread.precision * matrix.diagonal()
        if (abs(matrix).sum(axis=1) > 2 * matrix.diagonal() + slack).any():  # else Gershgorin's theorem settles it
            try:
                Cholesky(matrix + sparse.diags_array(np.where(slack == 0, 1.0, slack)))
            except np.linalg.LinAlgError as error:
                raise _indefinite(self.spread, error) from None

    @property
    def is_diagonal(self) -> bool:
        return self.spread.form == "std"

    @property
    def penalty(self) -> Any:
        return sparse.diags_array(1 / self.spread.values, format="csr") if self.is_diagonal else None

    def stored_precision(self) -> Precision | None:
        return Precision(matrix=self.spread.values) if self.spread.form == "precision" else super().stored_precision()

    @cached_property
    def _fixed_root(self) -> Root:
        if self.is_diagonal:
            return Root.proper(self.spread.values)
        factor = _factor(self.spread)
        if self.spread.form == "cov":
            return Root.proper(factor)
        # A full rank was judged on a unit diagonal. Judged again, small units would pass for a null space.
        root = penalty_root(factor.T, factor[:, :0] if factor.shape[1] == len(factor) else None)
        return replace(root, accuracy=root.accuracy**2 / EPS)  # the factor came from the squared matrix

    def _root(self, length: float | None) -> Root:
        return self._fixed_root

    def fourier_stds(self, fourier: FourierBasis, length: float | None = None) -> Array | None:
        values = self.spread.values
        if self.is_diagonal:
            return None if np.ptp(values) else values
        if self.spread.form == "precision" and sparse.issparse(values):
            return _stds(fourier_precisions(partial(times, values), fourier))
        return None

    def axis_roots(self, length: float | None = None) -> list[Root] | None:
        lines = separated(self.spread.values.reshape(self.grid.shape)) if self.is_diagonal else None
        return None if self.grid.product is None or lines is None else [Root.proper(line) for line in lines]

    def fast_field(self, length: float | None = None) -> Field | None:
        return StoredField(self.root()) if self.is_diagonal else _fourier_field(self)

    @property
    def _profile(self) -> Array:
        return np.asarray(self.spread.values if self.is_diagonal else np.sqrt(self.spread.values.diagonal()))

    @property
    def relative_std(self) -> Array | float:
        return 1.0 if self.spread.form == "precision" else self._profile / (rms(self._profile) or 1.0)

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return weak(size / rms(self._profile), STD_WIDTH)

    def __repr__(self) -> str:
        return f"priors.Gaussian({spreads.summary(self.scales['prior_std'], self.given)})"


class Penalty(GaussianPrior):
    """The density `std^-rank(L) · exp(-‖L(x - mean)‖² / 2 std²)`, flat along the null space of `L`.

    Its MAP estimate is Tikhonov's with this `L`. `.operator` is `L` as given.

    Parameters
    ----------
    L : a matrix or linear operator with a column for each cell.
    mean : a number, or one value for each cell. By default, zero.
    std, precision : a number, a distribution, or one value for each row of `L`. `precision` may also be a matrix.

    Examples
    --------
    >>> prior = bi.priors.Penalty(np.diff(np.eye(50), 2, axis=0))
    """

    description = "a Gaussian with the quadratic penalty of Tikhonov's method"
    operator: Operator
    given: spreads.Spread | None

    def __init__(self, L: Any, *, mean: Any = None, std: Any = None, precision: Any = None) -> None:
        scale, given = spreads.read("prior", std, precision)
        operator = as_operator(L, "L")
        if operator.dtype.kind == "c":
            raise InputError("L is complex. Stack its real and imaginary parts as rows.")
        if given is not None:
            given = given.resolve(operator.shape[0])
            if given.form == "std" and given.values.size != operator.shape[0]:
                raise InputError(f"{given.name} has shape {given.values.shape}, but L has {operator.shape[0]} rows.")
        self._start(mean, FrozenMap({"prior_std": scale}))
        self._set(operator=operator, given=given)

    def bind(self, grid: Domain) -> Self:
        if self.operator.shape[1] != grid.size:
            raise InputError(
                f"L has {self.operator.shape[1]} columns, but there are {grid.size} unknowns. "
                "Give it one column for each, or transpose it."
            )
        return super().bind(grid)

    def default_grid(self) -> Domain | None:
        return self.operator.grid

    @cached_property
    def penalty(self) -> Any:
        matrix = self.operator.matrix if isinstance(self.operator, Matrix) else self.operator.to_dense()
        if self.given is None:
            return matrix
        if self.given.form == "std":
            return sparse.diags_array(1 / self.given.values.reshape(-1)) @ matrix
        return _factor(self.given).T @ matrix

    def stored_precision(self) -> Precision:
        L, given = _stored(self.operator), self.given
        if given is not None and given.form == "precision":
            return Precision(matrix=L.T @ (given.values @ L))
        L = L if given is None else sparse.diags_array(1 / given.values.reshape(-1)) @ L
        return Precision(L, nullity=_flat_directions(self.operator))

    @cached_property
    def _fixed_root(self) -> Root:
        return penalty_root(self.penalty)

    def _root(self, length: float | None) -> Root:
        return self._fixed_root

    def fourier_stds(self, fourier: FourierBasis, length: float | None = None) -> Array | None:
        L = self.operator
        if self.given is None and isinstance(L, Difference) and L.grid.shape == fourier.shape:
            boundary = "reflect" if L.boundary == "free" and L.order == 1 else L.boundary
            if boundary != fourier.boundary or boundary == "zero":  # its zeros lie a whole cell beyond the last one
                return None
            return _stds(reduce(np.add.outer, [t**L.order for t in fourier.curvatures]).reshape(-1))
        L = L if self.given is None else Matrix(self.penalty)
        stds = _stds(fourier_precisions(lambda x: L.adjoint(L.apply(x)), fourier))
        if stds is not None and np.isinf(stds[0]):  # in LᵀL, rounding could hide a faint penalty on the level
            level, rough = L.apply(np.ones(fourier.size)), 1 / stds.min()
            return stds if np.abs(level).max() <= 16 * EPS * rough else None
        return stds

    def fast_field(self, length: float | None = None) -> Field | None:
        return self._fixed_field

    @cached_property
    def _fixed_field(self) -> Field | None:
        return _fourier_field(self) or (banded_field(self.penalty) if isinstance(self.operator, Matrix) else None)

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        # L says nothing of how smooth x is, so this spans rough x (L x about its row norm times size) to smooth.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, self.grid.size))
        return weak(0.03 * size * (rms(self.operator.apply(signs)) or 1.0), 2 * STD_WIDTH)

    def __repr__(self) -> str:
        return f"priors.Penalty({self.operator!r}, {spreads.summary(self.scales['prior_std'], self.given)})"


def _stds(precisions: Array | None) -> Array | None:
    with np.errstate(divide="ignore"):
        return None if precisions is None else 1 / np.sqrt(precisions)


def _fourier_field(prior: GaussianPrior) -> Field | None:
    if prior.grid.product is None:
        return None
    for boundary in ("reflect", "periodic", "zero"):
        if (stds := prior.fourier_stds(fourier := FourierBasis(prior.grid.shape, boundary))) is not None:
            return FourierField(fourier, stds)
    return None


def _factor(spread: spreads.Spread) -> Array:
    try:
        return semidefinite_root(dense(spread.values), spread.precision)
    except np.linalg.LinAlgError as error:
        raise _indefinite(spread, error) from None


def _indefinite(spread: spreads.Spread, error: Exception) -> InputError:
    return InputError(
        f"{spread.name} is indefinite, and must be positive semidefinite: {error}. That is more than rounding "
        "explains. Check its entries, or build it as M @ M.T."
    )


def _stored(operator: Operator) -> Any:
    """The matrix of a penalty: sparse, if it is mostly zeros."""
    if isinstance(operator, Matrix) and sparse.issparse(operator.matrix):
        return operator.matrix
    n, block = operator.shape[1], max(1, 2**22 // max(operator.shape))
    columns = (operator.apply(np.eye(min(block, n - start), n, start)) for start in range(0, n, block))
    matrix = sparse.vstack([sparse.csr_array(part) for part in columns]).T.tocsr()
    return matrix if matrix.nnz < 0.1 * math.prod(matrix.shape) else matrix.toarray()


def _flat_directions(operator: Operator) -> int | None:
    if not isinstance(operator, Difference):
        return None
    if operator.boundary == "free":
        return math.prod(min(operator.order, n) for n in operator.grid.shape)
    return int(operator.boundary != "zero")
