"""The Gaussian that is left of a sparse prior's posterior once its mixing variances are given.

Its energy is `Σ weight · ‖J v - r‖² + Σ precision · (L v)²`, with one weight for each data set, and `v` is `x` less
the prior's mean in some coordinates. The classes here factor it, in whichever way its structure allows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from bayesinv._core.arrays import Array
from bayesinv.engines.gibbs.compiled import algebra
from bayesinv.engines.mcmc.chains import State


class Term(NamedTuple):
    """One data set's misfit, `‖matrix @ v - target‖² + rest`."""

    matrix: Any
    target: Array
    rest: float = 0.0


class Factorization(NamedTuple):
    """The mean, the log determinant of the precision, and a function that gives a draw less the mean."""

    mean: Array
    log_det: float
    scatter: Callable[[np.random.Generator], Array]


class Conditional(ABC):
    """`x = mean + basis @ v`, or `mean + v` with no basis. With no `penalty`, the coefficients lead in `v`."""

    name: str
    origin: Array | float = 0.0

    def __init__(self, terms: list[Term], count: int, *, basis: Any = None, penalty: Any = None) -> None:
        self.terms, self.count, self.basis, self.penalty = terms, count, basis, penalty
        self.size = terms[0].matrix.shape[1]

    def begin(self) -> State:
        return {"v": np.zeros(self.size) + self.origin}

    def coefficients(self, v: Array) -> Array:
        return v[: self.count] if self.penalty is None else self.penalty @ v

    def misfits(self, v: Array) -> Array:
        return np.array([((term.matrix @ v - term.target) ** 2).sum() + term.rest for term in self.terms])


class Stacked(Conditional):
    """Dense terms. With independent coefficients as the coordinates, no precision is too large for Cholesky."""

    def __init__(self, terms: list[Term], count: int, basis: Any, penalty: Any = None) -> None:
        super().__init__(terms, count, basis=basis, penalty=penalty)
        self.load(terms)

    def load(self, terms: list[Term]) -> None:
        """Take these as the data."""
        self.terms = terms
        self.matrix = np.ascontiguousarray(np.vstack([term.matrix for term in terms]))
        self.target, self.rests = np.concatenate([term.target for term in terms]), np.array([t.rest for t in terms])
        self.owners = np.repeat(np.arange(len(terms)), [len(term.target) for term in terms])

    def misfits(self, v: Array) -> Array:
        return algebra.misfits(self.matrix, self.target, self.owners, self.rests, v)


class Stepped(Conditional):
    """A Gaussian that is truncated, or too large to factor, and so is explored by a Markov chain."""

    @abstractmethod
    def move(self, state: State, weights: Array, precisions: Array, rng: np.random.Generator, *, adapt: bool) -> Array:
        """Change `state["v"]`, and return the misfits there."""


class Factored(Conditional):
    """A Gaussian that can be drawn from, and integrated."""

    @abstractmethod
    def solve(self, weights: Array, precisions: Array) -> Factorization | None:
        """None if rounding would spoil the answer."""


class Dense(Stacked):
    """Factors the precision of the coefficients, inside the compiled sweeps of `compiled.dense`."""

    name = "dense"

    def load(self, terms: list[Term]) -> None:
        super().load(terms)
        grams = np.array([term.matrix.T @ term.matrix for term in terms])
        linears = np.array([term.target @ term.matrix for term in terms])
        self.model = (self.matrix, self.target, self.owners, self.rests, grams, linears)


class Wide(Stacked, Factored):
    """Factors the covariance of the data, whose rank is far below the number of coefficients.

    A draw is the solution for perturbed data and prior (Bhattacharya, Chakraborty and Mallick, 2016).
    """

    name = "wide"

    def solve(self, weights: Array, precisions: Array) -> Factorization:
        scale, std, m = np.sqrt(weights)[self.owners], precisions**-0.5, len(self.target)
        seen = self.matrix[:, : self.count] * std * scale[:, None]
        lower = cholesky(seen @ seen.T + np.eye(m), lambda: [seen.T, np.eye(m)])
        flat = blas.dtrsm(1.0, lower, self.matrix[:, self.count :] * scale[:, None], lower=1)
        gram = flat.T @ flat

        def fit(target: Array) -> Array:
            white = blas.dtrsv(lower, target, lower=1)
            level = np.linalg.solve(gram, white @ flat)
            return np.concatenate([std * (blas.dtrsv(lower, white - flat @ level, lower=1, trans=1) @ seen), level])

        def scatter(rng: np.random.Generator) -> Array:
            z = rng.standard_normal(self.count)
            v = fit(rng.standard_normal(m) - seen @ z)
            v[: self.count] += std * z
            return v

        log_det = 2 * np.log(np.abs(lower.diagonal())).sum() + np.linalg.slogdet(gram)[1] + np.log(precisions).sum()
        return Factorization(fit(self.target * scale), log_det, scatter)


class Banded(Factored):
    """For a sparse operator and penalty that link no cells more than `width` apart."""

    name = "banded"

    def __init__(self, terms: list[Term], penalty: Any, width: int) -> None:
        super().__init__(terms, penalty.shape[0], penalty=sparse.csr_array(penalty).sorted_indices())
        self.bands = np.zeros((len(terms), self.size, width + 1))
        for band, term in zip(self.bands, terms, strict=True):
            _add_gram(band, sparse.csr_array(term.matrix).sorted_indices(), np.ones(len(term.target)))
        self.linears = np.array([term.matrix.T @ term.target for term in terms])

    def solve(self, weights: Array, precisions: Array) -> Factorization | None:
        band = (weights @ self.bands.reshape(len(weights), -1)).reshape(self.size, -1)
        _add_gram(band, self.penalty, precisions)
        diagonal, width = band[:, 0].copy(), band.shape[1] - 1
        lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or _is_spoilt(blas.dtbsv(width, lower, algebra.probe(diagonal), lower=1)):
            return None
        return Factorization(
            lapack.dpbtrs(lower, weights @ self.linears, lower=1)[0],
            2 * float(np.log(lower[0]).sum()),
            lambda rng: blas.dtbsv(width, lower, rng.standard_normal(len(diagonal)), lower=1, trans=1),
        )


def _add_gram(band: Array, matrix: Any, precisions: Array) -> None:
    starts, columns = (indices.astype(np.int64, copy=False) for indices in (matrix.indptr, matrix.indices))
    algebra.add_gram(band, starts, columns, matrix.data, precisions)


def cholesky(gram: Array, rows: Callable[[], list[Array]]) -> Array:
    """The lower factor of `gram`. If rounding spoils it, QR of the `rows` that made it loses half as many digits."""
    lower, failed = lapack.dpotrf(gram.T, lower=1)
    if failed or _is_spoilt(blas.dtrsv(lower, algebra.probe(gram.diagonal().copy()), lower=1)):
        return np.linalg.qr(np.vstack(rows()), mode="r").T
    return np.asarray(lower)


def _is_spoilt(solved: Array) -> bool:
    return not solved @ solved < algebra.CONDITION
