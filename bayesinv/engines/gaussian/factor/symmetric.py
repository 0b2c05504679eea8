"""The standard form in blocks, where mirror images of `x` are seen equally well and are equally probable.

Even and odd fields are then independent under the posterior. Evenly spread projections of a square give blocks of a
quarter and an eighth of the cells, whose factorizations take a fortieth of the work of the whole.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import pivoted_root, times
from bayesinv.engines import limits
from bayesinv.engines.gaussian.factor.dense import check_proper
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator

_ROUNDING = 1e-12  # the relative asymmetry that is put down to rounding
_BATCH = 64


class Symmetry:
    """The reflections of a uniform grid that leave both `AᵀWᵀW A` and a prior as they are.

    That is its `correlation` at this `length`, or its sparse `precision` if one is given.
    """

    def __init__(self, operator: Operator, whitener: Whitener, prior: Any, length: Any, precision: Any = None) -> None:
        self.operator, self.whitener, self.prior, self.precision = operator, whitener, prior, precision
        cells, places = np.arange(prior.grid.size).reshape(prior.grid.shape), prior.grid.locations
        probe = np.random.default_rng(0).standard_normal(cells.size)

        def sketch(moved: Array) -> Any:
            if precision is None:
                return prior.correlation(places[moved[:2]], places[moved], length)
            return (precision @ probe[moved])[moved]

        seen, believed = self.normal(probe), sketch(cells.ravel())

        def holds(moved: Array) -> bool:
            pairs = (self.normal(probe[moved]), seen[moved]), (sketch(moved), believed)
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
        found = [np.empty((len(first), len(first))) for first in firsts]
        for batch in np.split(cells, range(_BATCH, len(cells), _BATCH)):
            known = rows(batch)
            for block, basis, first in zip(found, bases, firsts, strict=True):
                own = np.flatnonzero(np.isin(first, batch))
                block[own] = known[np.searchsorted(batch, first[own])] @ basis / basis.data[basis.indptr[own], None]
        return found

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


def worthwhile_for_precision(operator: Operator, whitener: Whitener, prior: Any) -> Symmetry | None:
    """The symmetry, for a prior on first differences and a sparse operator that links distant cells.

    Iterations are slow for such an operator, and the blocks then cost less than one search for the scales does.
    """
    grid, size = prior.grid, prior.grid.size
    if not (grid.is_uniform and len(grid.shape) == 2 and limits.DENSE_FACTOR < size <= 4 * limits.DENSE_FACTOR):
        return None
    if not sparse.issparse(getattr(operator, "matrix", None)) or whitener.shape[0] < size / 4:
        return None
    stored = prior.stored_precision()
    if stored is None or not sparse.issparse(stored.matrix) or stored.matrix.nnz > 5 * size:
        return None
    symmetry = Symmetry(operator, whitener, prior, None, stored.matrix)
    middle = np.ravel_multi_index([n // 2 for n in grid.shape], grid.shape)
    if len(symmetry.flips) < 2 or np.count_nonzero(symmetry.normal(1.0 * (np.arange(size) == middle))) < size / 8:
        return None
    return symmetry if stored.nullity == _ignores_level(stored.matrix) else None


def _ignores_level(precision: Any) -> bool:
    return bool(np.abs(precision.sum(axis=1)).max() <= 16 * EPS * precision.diagonal().max())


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


def _by_covariance(symmetry: Symmetry, length: Any) -> Iterator[tuple[Array, Array, float]]:
    """For each family: the squared singular values, the modes as columns, and the rounding of the squares."""
    for normal, covariance in zip(symmetry.normals, symmetry.covariances(length), strict=True):
        rounding = 4 * EPS * float(linalg.norm(normal, 1) * linalg.norm(covariance, 1))
        root = pivoted_root(covariance)
        values, vectors = np.linalg.eigh(root.T @ (normal @ root))
        yield values, root @ vectors, rounding


def _by_precision(symmetry: Symmetry, has_level: bool) -> Iterator[tuple[Array, Array, float]]:
    """The same. A level that the prior leaves flat is the first mode, and is split off as in `DenseSpectrum`."""
    for number, (family, normal) in enumerate(zip(symmetry.families, symmetry.normals, strict=True)):
        basis, norm = family[0], float(linalg.norm(normal, 1))
        precision = (basis.T @ symmetry.precision @ basis).toarray()
        if number or not has_level:
            values, modes = linalg.eigh(normal, precision, overwrite_b=True)
        else:
            level = np.full((1, basis.shape[0]), basis.shape[0] ** -0.5)
            seen = symmetry.whitener.apply(symmetry.operator.apply(level))
            check_proper(seen.T, math.sqrt(norm))
            free = basis.T @ level[0] / np.linalg.norm(seen)
            load = normal @ free
            # With the first cell held at zero, the precision is definite.
            values, pinned = linalg.eigh((normal - np.outer(load, load))[1:, 1:], precision[1:, 1:])
            shifted = np.pad(pinned, [(1, 0), (0, 0)]) - np.outer(free, load[1:] @ pinned)
            values, modes = np.r_[1.0, values], np.column_stack([free, shifted])
        proper = modes[:, has_level and not number :]
        yield values, modes, 4 * EPS * norm * float(np.einsum("ij,ij", proper, proper))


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
        has_level = symmetry.precision is not None and _ignores_level(symmetry.precision)
        solved = _by_covariance(symmetry, length) if symmetry.precision is None else _by_precision(symmetry, has_level)
        for family, (values, modes, error) in zip(symmetry.families, solved, strict=True):
            rounding = max(rounding, error)
            self._parts += [(basis, modes) for basis in family]
            squares += [values] * len(family)
        self._cuts = np.cumsum([len(values) for values in squares[:-1]])
        every = np.concatenate(squares)
        rounding = (rounding or EPS) + 2 * max(-every.min(), 0)
        self.free = np.arange(len(every)) < has_level
        self.s = np.where(self.free, 1.0, np.sqrt(every + rounding))
        self.blur = math.sqrt(rounding) * len(every) ** 0.25
        if has_level:
            self.log_det += math.log(np.linalg.norm(self._parts[0][1][:, 0]))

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
