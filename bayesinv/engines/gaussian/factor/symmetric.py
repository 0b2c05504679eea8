"""The standard form in blocks, where mirror images of `x` are seen equally well and are equally probable.

Even and odd fields are then independent under the posterior. Evenly spread projections of a square give blocks of a
quarter and an eighth of the cells, whose factorizations take a fortieth of the work of the whole.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import pivoted_root, times
from bayesinv.engines import limits
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator

_ROUNDING = 1e-12  # the relative asymmetry that is put down to rounding
_BATCH = 64


class Symmetry:
    """The reflections of a uniform grid that leave both `AᵀWᵀW A` and a prior's `correlation` as they are."""

    def __init__(self, operator: Operator, whitener: Whitener, prior: Any, length: float) -> None:
        self.operator, self.whitener, self.prior = operator, whitener, prior
        cells, places = np.arange(prior.grid.size).reshape(prior.grid.shape), prior.grid.locations
        probe = np.random.default_rng(0).standard_normal(cells.size)
        seen, correlated = self.normal(probe), prior.correlation(places[:2], places, length)

        def holds(moved: Array) -> bool:
            pairs = (
                (self.normal(probe[moved]), seen[moved]),
                (prior.correlation(places[moved[:2]], places[moved], length), correlated),
            )
            return all(np.linalg.norm(a - b) <= _ROUNDING * np.linalg.norm(b) for a, b in pairs)

        self.flips = [moved for axis in range(cells.ndim) if holds(moved := np.flip(cells, axis).ravel())]
        self.swap = None
        if len(self.flips) < cells.ndim and holds(turned := np.flip(cells).ravel()):
            self.flips.append(turned)
        elif len(self.flips) == cells.ndim == 2 and cells.shape == cells.T.shape and holds(cells.T.ravel()):
            self.swap = cells.T.ravel()

    def normal(self, x: Array) -> Array:
        """`AᵀWᵀW A x`."""
        return self.operator.adjoint(self.whitener.adjoint(self.whitener.apply(self.operator.apply(x))))

    @cached_property
    def families(self) -> list[list[Any]]:
        """Sparse orthonormal columns for each kind of field. Those of one family give the same blocks."""
        found = []
        for signs in itertools.product((1, -1), repeat=len(self.flips)):
            if self.swap is None:
                found.append([_basis(self.flips, signs)])
            elif signs[0] == signs[1]:
                found += [[_basis([*self.flips, self.swap], [*signs, last])] for last in (1, -1)]
            elif signs[0] > signs[1]:
                basis = _basis(self.flips, signs)
                found.append([basis, basis[self.swap]])
        return [family for family in found if family[0].shape[1]]

    def blocks(self, rows: Callable[[Array], Array]) -> list[Array]:
        """Of a matrix with this symmetry, given its `rows` at some cells: the first of each column's are enough."""
        bases = [family[0] for family in self.families]
        firsts = [basis.indices[basis.indptr[:-1]] for basis in bases]
        cells = np.unique(np.concatenate(firsts))
        known = np.vstack([rows(cells[start : start + _BATCH]) for start in range(0, len(cells), _BATCH)])
        return [
            known[np.searchsorted(cells, first)] @ basis / basis.data[basis.indptr[:-1], None]
            for basis, first in zip(bases, firsts, strict=True)
        ]

    @cached_property
    def normals(self) -> list[Array]:
        return self.blocks(lambda cells: self.normal(1.0 * (cells[:, None] == np.arange(self.prior.grid.size))))

    def covariances(self, length: Any) -> list[Array]:
        """The correlation depends only on the lag, so each row is a window on one table."""
        places, shape = self.prior.grid.locations, self.prior.grid.shape
        table = self.prior.correlation(places[:1], places, length).reshape(shape)
        table = np.pad(table, [(n - 1, 0) for n in shape], "reflect")
        windows = np.flip(sliding_window_view(table, shape), tuple(range(len(shape))))
        return self.blocks(lambda cells: windows[np.unravel_index(cells, shape)].reshape(len(cells), -1))


def worthwhile(operator: Operator, whitener: Whitener, prior: Any, length: float) -> Symmetry | None:
    """The symmetry, if its blocks are the quickest way. For operators that are not sparse, a low rank may be."""
    grid = prior.grid
    if not (grid.is_uniform and len(grid.shape) > 1 and prior.is_continuous and prior.boundary == "free"):
        return None
    is_sparse = sparse.issparse(getattr(operator, "matrix", None))
    least = limits.DENSE_FACTOR // 2 if is_sparse else limits.DENSE_FACTOR
    if not least < grid.size <= 2 * limits.DENSE_FACTOR or whitener.shape[0] < grid.size / 4:
        return None
    symmetry = Symmetry(operator, whitener, prior, length)
    largest = grid.size / 2 ** len(symmetry.flips)
    return symmetry if largest <= min(limits.DENSE_FACTOR / 2, whitener.shape[0]) else None


def _basis(reflections: Sequence[Array], signs: Sequence[int]) -> Any:
    """For the fields that each reflection multiplies by its sign. No cell is in two columns."""
    projector = sparse.eye_array(len(reflections[0]), format="csr")
    for moved, sign in zip(reflections, signs, strict=True):
        projector = projector + sign * projector[moved]
    projector = projector.tocsc()
    projector.eliminate_zeros()
    columns = projector[:, np.flatnonzero((projector.diagonal() != 0) & (abs(sparse.triu(projector, 1)).sum(0) == 0))]
    basis = sparse.csc_array(columns @ sparse.diags_array(columns.power(2).sum(axis=0) ** -0.5))
    basis.sort_indices()
    return basis


class SymmetricSpectrum(Spectrum):
    """From the eigenvectors of `Rᵀ AᵀWᵀW A R` in each block, for a root `R` of the covariance.

    As in `SquaredSpectrum`, the rounding of the squares is added to them all, and there may be more modes than
    readings. Singular values below `blur` are lost in it.
    """

    path = "symmetric blocks"

    def __init__(self, symmetry: Symmetry, length: Any) -> None:
        self._operator, self._whitener = symmetry.operator, symmetry.whitener
        self.rows, self.log_det = self._whitener.shape[0], self._whitener.log_det
        self._parts, squares, rounding = [], [], 0.0
        blocks = zip(symmetry.families, symmetry.normals, symmetry.covariances(length), strict=True)
        for family, normal, covariance in blocks:
            rounding = max(rounding, 4 * EPS * float(linalg.norm(normal, 1) * linalg.norm(covariance, 1)))
            root = pivoted_root(covariance)
            values, vectors = np.linalg.eigh(root.T @ (normal @ root))
            modes = root @ vectors
            self._parts += [(basis, modes) for basis in family]
            squares += [values] * len(family)
        self._cuts = np.cumsum([len(values) for values in squares[:-1]])
        every = np.concatenate(squares)
        rounding = (rounding or EPS) + 2 * max(-every.min(), 0)
        self.s, self.free = np.sqrt(every + rounding), np.zeros(len(every), dtype=bool)
        self.blur = math.sqrt(rounding) * len(every) ** 0.25

    def project(self, data: Array) -> tuple[Array, Array]:
        white = self._whitener.apply(data)
        beta = self.analyze(self._operator.adjoint(self._whitener.adjoint(white))) / self.s
        whole = (white**2).sum(axis=-1)
        return beta, np.maximum(whole - (beta**2).sum(axis=-1), EPS * whole)  # the difference is no better known

    def left(self, beta: Array) -> Array:
        return self._whitener.apply(self._operator.apply(self.expand(beta / self.s)))

    def expand(self, coefficients: Array) -> Array:
        pieces = zip(self._parts, np.split(coefficients, self._cuts, axis=-1), strict=True)
        return np.asarray(sum(times(basis, times(modes, own)) for (basis, modes), own in pieces))

    def analyze(self, functionals: Array) -> Array:
        return np.concatenate([times(modes.T, times(basis.T, functionals)) for basis, modes in self._parts], axis=-1)

    def variance(self, variances: Array) -> Array:
        pieces = zip(self._parts, np.split(variances, self._cuts, axis=-1), strict=True)
        return np.asarray(sum(times(basis.power(2), times(modes**2, own)) for (basis, modes), own in pieces))

    def error(self, lam: Array | float) -> Array:
        return np.asarray(np.minimum(self.blur / lam, 1e50) ** 2)

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum({id(modes): modes.nbytes for _, modes in self._parts}.values())
