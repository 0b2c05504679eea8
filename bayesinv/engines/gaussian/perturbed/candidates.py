"""The preconditioners that may suit a system, and roughly what each costs. All are built from products alone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.conjugate import Preconditioner, SingularError
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.preconditioners import Diagonal, Factored, InFourierBasis, LowRank, Neighbours, nystrom
from bayesinv.domains.grid import mesh
from bayesinv.engines.gaussian.perturbed.systems import Dual, Normal, System, batch_size, signs
from bayesinv.operators.base import Matrix

Family = Callable[[float], Preconditioner]
"""A preconditioner for each `λ`."""

_Draw = Callable[[int, np.random.Generator], Array]

_ROOM = 1.5e9  # bytes that a preconditioner may take while it is built


@dataclass(frozen=True)
class Candidate:
    """`setup` is the cost of building and trying it, and `step` that of one step, both in products with the matrix."""

    name: str
    setup: float
    step: float
    build: Callable[[], Family]
    can_be_exact: bool = False


def candidates(system: System, lam: float) -> Iterator[Candidate]:
    """Those that fit in memory."""
    size = system.size
    offers = [*_for_normal(system, lam)] if isinstance(system, Normal) else [*_for_dual(system, lam)]
    offers.append(
        (32 * size**2, Candidate("dense", 2 * size, 2 + size / 1000, partial(_dense, system), can_be_exact=True))
    )
    room = min(_ROOM, memory.available() / 2)
    return (candidate for n_bytes, candidate in offers if n_bytes < room)


def _for_normal(system: Normal, lam: float) -> Iterator[tuple[float, Candidate]]:
    shape, P = system.prior.grid.shape, system.precision.matrix
    yield 0, Candidate("diagonal", 100, 0.9, partial(_diagonal, system, None))
    if len(shape) > 1 and (system.root is None or system.prior.boundary == "reflect"):
        yield 16 * 512 * system.size, Candidate("nearby waves", 1200, 1.4, partial(_nearby_basis, system, lam))
    if system.root is not None:
        return
    yield 0, Candidate("cosine", 50, 1, partial(_diagonal, system, FourierBasis(shape, "reflect")))
    yield 0, Candidate("Fourier", 150, 1, partial(_diagonal, system, FourierBasis(shape, "periodic")))
    if sparse.issparse(P):
        # The factor of a grid's matrix grows with the square of its cross-section, and with that of its stencil.
        section = system.size / max(shape) if len(shape) > 1 else math.sqrt(system.size)
        yield 100 * (section * P.nnz / system.size) ** 2, Candidate("sparse", 300, 6, partial(_sparse, system))


def _for_dual(system: Any, lam: float) -> Iterator[tuple[float, Candidate]]:
    yield 0, Candidate("diagonal", 100, 1, partial(_dual_diagonal, system))
    yield 16 * 256 * system.size, Candidate("nearby readings", 500, 1.2, partial(_nearby_readings, system, lam))
    for rank in (256, 1024, 2048, 4096):
        if 2 * rank <= system.size:
            low = Candidate(
                f"rank {rank}", 3 * rank, 1 + rank / 1000, partial(_low_rank, system, rank), can_be_exact=True
            )
            yield 32 * rank * system.size, low


def _in_batches(system: System, rows: Array) -> Array:
    """`data_term` of many rows."""
    size, images = batch_size(system.operator), np.empty(rows.shape)
    for start in range(0, len(rows), size):
        images[start : start + size] = system.data_term(rows[start : start + size])
    return images


def _samples(system: System, draw: _Draw, count: int, fourier: FourierBasis | None = None) -> Iterator[Array]:
    rng, size = np.random.default_rng(0), batch_size(system.operator)
    for start in range(0, count, size):
        rows = draw(min(size, count - start), rng)
        yield rows if fourier is None else fourier.analyze(rows)


def _mean_square(system: System, draw: _Draw, count: int, fourier: FourierBasis | None = None) -> Array:
    """The diagonal of the covariance of `draw`'s rows, or of their coefficients."""
    return np.asarray(sum((rows**2).sum(axis=0) for rows in _samples(system, draw, count, fourier)) / count)


def _seen(system: System, count: int, rng: np.random.Generator) -> Array:
    """Rows with the covariance `BᵀB`."""
    return system.right_side(signs(count, len(system.data), rng))


def _readings(system: Dual, count: int, rng: np.random.Generator) -> Array:
    """Rows with the covariance `B C Bᵀ`."""
    return system.forward(system.covariance.draw(count, rng))


def _sum_of(kind: Callable[[Any], Preconditioner], data: Any, prior: Any, lam: float) -> Preconditioner:
    return kind(data + lam**2 * prior)


def _always(preconditioner: Preconditioner, lam: float) -> Preconditioner:
    return preconditioner


def _prior_diagonal(system: Normal, fourier: FourierBasis | None) -> Array:
    if fourier is None:
        return np.asarray(system.precision.matrix.diagonal())
    stds = system.prior.fourier_stds(fourier)
    return _mean_square(system, system.precision.noise, 64, fourier) if stds is None else stds**-2.0


def _diagonal(system: Normal, fourier: FourierBasis | None) -> Family:
    """The diagonal of the matrix in a basis, which is the best preconditioner of that kind (T. Chan's)."""
    data, prior = _mean_square(system, partial(_seen, system), 64, fourier), _prior_diagonal(system, fourier)
    if fourier is None:
        return partial(_sum_of, Diagonal, data, prior)
    if ((data <= 1e4 * EPS**2 * data.max()) & (prior <= 1e4 * EPS**2 * prior.max())).any():
        raise SingularError
    return partial(_sum_of, partial(_diagonal_in, fourier), data, prior)


def _diagonal_in(fourier: FourierBasis, values: Array) -> Preconditioner:
    return InFourierBasis(fourier, Diagonal(values))


def _nearby_basis(system: Normal, lam: float) -> Family:
    """For operators that see the plane of frequencies unevenly, as a few projections do.

    The grid's edges couple each cosine to its neighbours, and mostly to those of the same symmetry.
    """
    shape = system.prior.grid.shape
    fourier, orders = (
        FourierBasis(shape, "reflect") if system.root is None else None,
        mesh([np.arange(n) for n in shape]),
    )
    samples = np.vstack(list(_samples(system, partial(_seen, system), 512, fourier)))
    places = np.hstack([orders, sum(shape) * (orders % 2)])
    inner = Neighbours(samples, lam**2 * _prior_diagonal(system, fourier), places, 40, np.random.default_rng(0))
    return partial(_always, inner if fourier is None else InFourierBasis(fourier, inner))


def _sparse(system: Normal) -> Family:
    """The prior's own precision, with `BᵀB` if that is about as sparse, and else with its diagonal."""
    A, weights, P = system.operator, system.whitener.diagonal, system.precision.matrix
    stored = A.matrix if isinstance(A, Matrix) and sparse.issparse(A.matrix) else None
    if stored is not None and weights is not None and (np.diff(stored.indptr) ** 2.0).sum() <= 10 * P.nnz:
        B = sparse.diags_array(weights) @ stored
        return partial(_sum_of, Factored, B.T @ B, P)
    return partial(_sum_of, Factored, sparse.diags_array(_mean_square(system, partial(_seen, system), 64)), P)


def _dense(system: System) -> Family:
    prior = system.precision.matrix if isinstance(system, Normal) else sparse.eye_array(system.size)
    return partial(_sum_of, Factored, _in_batches(system, np.eye(system.size)), prior)


def _dual_diagonal(system: Dual) -> Family:
    return partial(_sum_of, Diagonal, _mean_square(system, partial(_readings, system), 32), 1.0)


def _low_rank(system: Dual, rank: int) -> Family:
    basis, values = nystrom(partial(_in_batches, system), system.size, rank, np.random.default_rng(0))
    return partial(_sum_of, partial(LowRank, basis), values, 1.0)


def _nearby_readings(system: Dual, lam: float) -> Family:
    """For readings that each see a small part of the grid, as with missing pixels or a blur."""
    A, cells = system.operator, system.prior.grid.locations
    cells = cells - cells.min(axis=0)
    A = Matrix(abs(A.matrix)) if isinstance(A, Matrix) else A
    mass, *moments = A.apply(np.vstack([np.ones(len(cells)), cells.T]))
    places = (np.array(moments) / np.where(mass, mass, 1)).T[-system.size :]
    samples = np.vstack(list(_samples(system, partial(_readings, system), 256)))
    return partial(_always, Neighbours(samples, np.full(system.size, lam**2), places, 24, np.random.default_rng(0)))
