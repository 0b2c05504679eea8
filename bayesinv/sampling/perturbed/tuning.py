"""The choice of a system and its preconditioner, by trying them in order of cost.

A preconditioner changes only the speed: every solve is still run to its tolerance on the stated problem.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv import memory
from bayesinv.arrays import Array, dense
from bayesinv.errors import ImproperPosteriorError
from bayesinv.grid import mesh
from bayesinv.linalg import preconditioners as kinds
from bayesinv.linalg.conjugate import Preconditioner, Probes, SingularError, probe
from bayesinv.operators.base import Matrix, Operator
from bayesinv.sampling.perturbed.systems import Dual, Normal, System, Systems

Family = Callable[[float], Preconditioner]
"""A preconditioner for each `λ`."""

_TRIAL = 60  # steps, from which the rest are forecast
_QUICK = 12  # steps that are not worth bettering
_DENSE = 6000  # the largest matrix that is formed
_BLOCK = 2**20  # numbers in one batch of vectors


@dataclass(frozen=True, eq=False)
class Recipe:
    """The system's `form`, and the preconditioners that were built for it at one point, and serve near that point."""

    form: str
    name: str
    family: Family
    steps: float
    floor: float

    @property
    def path(self) -> str:
        return f"{'data space' if self.form == 'dual' else 'normal equations'}, {self.name} preconditioner"


def signs(count: int, size: int, rng: np.random.Generator) -> Array:
    """Rows of random signs."""
    return np.where(rng.random((count, size)) < 0.5, -1.0, 1.0)


def batch_size(operator: Operator) -> int:
    """How many vectors to work on at once."""
    return int(np.clip(_BLOCK // max(operator.shape), 1, 256))


def probed(system: System, preconditioner: Preconditioner, lam: float, rows: Array, most: int | None = None) -> Probes:
    """Lanczos quadrature from the given rows of signs."""
    try:
        return probe(system.product(np.full(len(rows), lam)), preconditioner, rows, most)
    except SingularError:
        raise improper() from None


def improper() -> ImproperPosteriorError:
    return ImproperPosteriorError(
        "The posterior is improper, or too nearly so for iterations: in some direction neither the operator nor the "
        "prior constrains x, or the noise is below the rounding of the readings. Pin the prior's flat directions "
        'with boundary="zero", use a proper prior such as Matern, or state a larger noise level.'
    )


def tune(systems: Systems, values: dict[str, float], lam: float) -> Recipe:
    """The recipe that takes the fewest steps at this point. A dear one is built only if the cheaper ones are slow."""
    best = None
    for worth, form, name, system, build in sorted(_candidates(systems, values, lam), key=lambda row: row[0]):
        if best is not None and best.steps <= worth:
            break
        try:
            family = build()
            trial = probed(system, family(lam), lam, signs(2, system.size, np.random.default_rng(0)), _TRIAL)
        except SingularError:
            raise improper() from None
        except np.linalg.LinAlgError:  # this preconditioner is singular to rounding, and the system may not be
            continue
        if best is None or trial.steps < best.steps:
            best = Recipe(form, name, family, trial.steps, trial.floor)
    assert best is not None, "a diagonal preconditioner is always among the candidates"
    return best


def _candidates(systems: Systems, values: dict[str, float], lam: float) -> Iterator[tuple[Any, ...]]:
    """For each: the steps of the best so far beyond which it is tried, its form and name, the system, its builder."""
    for form in systems.forms:
        system = systems(form, values)
        for worth, name, build in _for_dual(system, lam) if isinstance(system, Dual) else _for_normal(system):
            yield worth, form, name, system, build
        if system.size <= _DENSE and 48 * system.size**2 < memory.available():
            yield max(2 * _QUICK, system.size / 20), form, "dense", system, partial(_dense, system)


def _for_normal(system: Any) -> Iterator[tuple[float, str, Callable[[], Family]]]:
    for kind in ("cosine", "diagonal", "fourier") if system.root is None else ("diagonal",):
        yield _QUICK, kind, partial(_diagonal, system, kind)
    if system.root is None and sparse.issparse(system.precision.matrix):
        shape = sorted(system.prior.grid.shape)
        width = shape[0] * (shape[1] if len(shape) > 2 else 1) if len(shape) > 1 else system.size**0.5
        # The factor of a grid's matrix grows with the square of its cross-section, and with that of its stencil.
        if 40 * (width * system.precision.matrix.nnz / system.size) ** 2 < min(2**30, memory.available()):
            yield 5 * _QUICK, "sparse", partial(_sparse, system)


def _for_dual(system: Dual, lam: float) -> Iterator[tuple[float, str, Callable[[], Family]]]:
    yield _QUICK, "diagonal", partial(_dual_diagonal, system)
    yield 2 * _QUICK, "neighbours", partial(_neighbours, system, lam)
    for rank in (256, 1024, 2048):
        if 3 * rank <= system.size and 32 * rank * system.size < min(2**31, memory.available()):
            yield 80 + rank / 8, f"rank {rank}", partial(_low_rank, system, rank)


def _in_batches(function: Callable[[Array], Array], system: System, rows: Array) -> Array:
    size = batch_size(system.operator)
    return np.vstack([function(rows[start : start + size]) for start in range(0, len(rows), size)])


def _samples(system: System, draw: Callable[[int, np.random.Generator], Array], count: int) -> Iterator[Array]:
    rng, size = np.random.default_rng(0), batch_size(system.operator)
    return (draw(min(size, count - start), rng) for start in range(0, count, size))


def _mean_square(system: System, draw: Callable[[int, np.random.Generator], Array], kind: str, count: int) -> Array:
    """The diagonal of the covariance of `draw`'s rows, in the basis of a transform."""
    shape = system.prior.grid.shape
    return np.asarray(
        sum((kinds.transform(kind, shape, v) ** 2).sum(axis=0) for v in _samples(system, draw, count)) / count
    )


def _seen(system: System, count: int, rng: np.random.Generator) -> Array:
    """Rows with the covariance `BᵀB`."""
    return system.right_side(signs(count, len(system.data), rng))


def _diagonal(system: Normal, kind: str) -> Family:
    """The diagonal of the matrix in a basis, which is the best preconditioner of that kind (T. Chan's)."""
    data = _mean_square(system, partial(_seen, system), kind, 64)
    if kind == "diagonal":
        prior = system.precision.matrix.diagonal()
    else:
        prior = _mean_square(system, system.precision.noise, kind, 64)
    return partial(_sum_of, partial(kinds.Diagonal, kind, system.prior.grid.shape), data, prior)


def _sum_of(kind: Callable[[Any], Preconditioner], data: Any, prior: Any, lam: float) -> Preconditioner:
    return kind(data + lam**2 * prior)


def _sparse(system: Normal) -> Family:
    """The prior's own precision, with `BᵀB` if that is as sparse as the identity, and else with its diagonal."""
    A, weights = system.operator, system.whitener.diagonal
    if isinstance(A, Matrix) and sparse.issparse(A.matrix) and weights is not None and A.matrix.nnz <= 9 * A.shape[0]:
        B = sparse.diags_array(weights) @ A.matrix
        if (np.diff(B.tocsr().indptr).astype(float) ** 2).sum() <= 25 * system.size:
            return partial(_sum_of, kinds.Factored, B.T @ B, system.precision.matrix)
    data = sparse.diags_array(_mean_square(system, partial(_seen, system), "diagonal", 64))
    return partial(_sum_of, kinds.Factored, data, system.precision.matrix)


def _dense(system: System) -> Family:
    data = _in_batches(system.data_term, system, np.eye(system.size))
    prior = system.precision.matrix if isinstance(system, Normal) else sparse.eye_array(system.size)
    return partial(_sum_of, kinds.Factored, dense(data), prior)


def _readings(system: Dual, count: int, rng: np.random.Generator) -> Array:
    return system.forward(system.rough_draws(count, rng))


def _dual_diagonal(system: Dual) -> Family:
    data = _mean_square(system, partial(_readings, system), "diagonal", 32)
    return partial(_sum_of, partial(kinds.Diagonal, "diagonal", ()), data, 1.0)


def _low_rank(system: Dual, rank: int) -> Family:
    product = partial(_in_batches, system.data_term, system)
    basis, values = kinds.nystrom(product, system.size, rank, np.random.default_rng(0))
    return partial(_sum_of, partial(kinds.LowRank, basis), values, 1.0)


def _neighbours(system: Dual, lam: float) -> Family:
    """For readings that each see a small part of the grid, as with missing pixels or a blur."""
    A, cells = system.operator, mesh([axis.centers - axis.edges[0] for axis in system.prior.grid.axes])
    A = Matrix(abs(A.matrix)) if isinstance(A, Matrix) else A
    mass, *moments = A.apply(np.vstack([np.ones(len(cells)), cells.T]))
    places = (np.array(moments) / np.where(mass, mass, 1)).T[-system.size :]
    samples = np.vstack(list(_samples(system, partial(_readings, system), 256)))
    return partial(_always, kinds.Neighbours(samples, lam**2, places, np.random.default_rng(0)))


def _always(preconditioner: Preconditioner, lam: float) -> Preconditioner:
    return preconditioner
