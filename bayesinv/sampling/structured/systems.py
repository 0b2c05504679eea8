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

from bayesinv.arrays import Array
from bayesinv.sampling.chains import State
from bayesinv.sampling.structured import pointwise

_PIVOT = 1e-11  # a Cholesky pivot that is a smaller share of its diagonal entry has too few digits left


class Term(NamedTuple):
    """One data set's misfit, `‖matrix @ v - target‖² + rest`."""

    matrix: Any
    target: Array
    rest: float = 0.0


class Solution(NamedTuple):
    """The mean, the log determinant of the precision, and a function that gives a draw less the mean."""

    mean: Array
    log_det: float
    scatter: Callable[[np.random.Generator], Array]


class System(ABC):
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
        residuals = ((term.matrix @ v - term.target, term.rest) for term in self.terms)
        return np.array([residual @ residual + rest for residual, rest in residuals])


class Stepped(System):
    """A Gaussian that is cut off at bounds, or too large to factor, and so is explored by a Markov chain."""

    @abstractmethod
    def move(self, state: State, weights: Array, precisions: Array, rng: np.random.Generator, *, adapt: bool) -> Array:
        """Change `state["v"]`, and return the misfits there."""


class Factored(System):
    """A Gaussian that can be drawn from, and integrated."""

    @abstractmethod
    def solve(self, weights: Array, precisions: Array) -> Solution | None:
        """None if rounding would spoil the answer."""


class Dense(Factored):
    """For independent coefficients. They are the coordinates, so no precision is too large for Cholesky's method."""

    name = "dense"

    def __init__(self, terms: list[Term], count: int, basis: Array) -> None:
        super().__init__(terms, count, basis=basis)
        self.grams = np.array([(term.matrix.T @ term.matrix).ravel() for term in terms])
        self.pulls = np.array([term.target @ term.matrix for term in terms])

    def solve(self, weights: Array, precisions: Array) -> Solution:
        k = self.size
        gram = self.grams[0] * weights[0] if len(weights) == 1 else weights @ self.grams
        gram[: self.count * (k + 1) : k + 1] += precisions
        lower = cholesky(gram.reshape(k, k))
        if lower is None:
            rows = [np.sqrt(w) * np.column_stack(term[:2]) for w, term in zip(weights, self.terms, strict=True)]
            triangle = by_rows(np.sqrt(precisions)[:, None] * np.eye(self.count, k + 1), *rows)
            lower, half = np.asfortranarray(triangle[:k, :k]), triangle[k, :k]
        else:
            half = blas.dtrsv(lower, weights @ self.pulls, lower=1)
        mean = blas.dtrsv(lower, half, lower=1, trans=1)
        return Solution(mean, _log_det(lower), lambda rng: blas.dtrsv(lower, rng.standard_normal(k), lower=1, trans=1))


class Wide(Factored):
    """For independent coefficients that far outnumber the rank of the data: it factors the data's covariance.

    A draw is the solution for perturbed data and prior (Bhattacharya, Chakraborty and Mallick, 2016).
    """

    name = "wide"

    def __init__(self, terms: list[Term], count: int, basis: Array) -> None:
        super().__init__(terms, count, basis=basis)
        self.matrix = np.vstack([term.matrix for term in terms])
        self.target = np.concatenate([term.target for term in terms])
        self.owner = np.repeat(np.arange(len(terms)), [len(term.target) for term in terms])

    def solve(self, weights: Array, precisions: Array) -> Solution:
        scale, std, m = np.sqrt(weights)[self.owner], precisions**-0.5, len(self.target)
        seen = self.matrix[:, : self.count] * std * scale[:, None]
        lower = cholesky(seen @ seen.T + np.eye(m))
        lower = by_rows(seen.T, np.eye(m)) if lower is None else lower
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

        log_det = _log_det(lower) + np.linalg.slogdet(gram)[1] + np.log(precisions).sum()
        return Solution(fit(self.target * scale), log_det, scatter)


class Banded(Factored):
    """For a sparse operator and penalty that link no cells more than `width` apart."""

    name = "banded"

    def __init__(self, terms: list[Term], penalty: Any, width: int) -> None:
        super().__init__(terms, penalty.shape[0], penalty=sparse.csr_array(penalty).sorted_indices())
        self.bands = np.zeros((len(terms), self.size, width + 1))
        for band, term in zip(self.bands, terms, strict=True):
            _add_gram(band, sparse.csr_array(term.matrix).sorted_indices(), np.ones(len(term.target)))
        self.pulls = np.array([term.matrix.T @ term.target for term in terms])

    def solve(self, weights: Array, precisions: Array) -> Solution | None:
        band = (weights @ self.bands.reshape(len(weights), -1)).reshape(self.size, -1)
        _add_gram(band, self.penalty, precisions)
        diagonal, width = band[:, 0].copy(), band.shape[1] - 1
        lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or (lower[0] ** 2 < _PIVOT * diagonal).any():
            return None
        return Solution(
            lapack.dpbtrs(lower, weights @ self.pulls, lower=1)[0],
            2 * float(np.log(lower[0]).sum()),
            lambda rng: blas.dtbsv(width, lower, rng.standard_normal(len(diagonal)), lower=1, trans=1),
        )


def _add_gram(band: Array, matrix: Any, precisions: Array) -> None:
    starts, columns = (indices.astype(np.int64, copy=False) for indices in (matrix.indptr, matrix.indices))
    pointwise.add_gram(band, starts, columns, matrix.data, precisions)


def cholesky(gram: Array) -> Array | None:
    """The lower factor, in the lower triangle, unless rounding spoils it. Overwrites `gram`."""
    diagonal = gram.diagonal().copy()
    lower, failed = lapack.dpotrf(gram.T, lower=1, clean=0, overwrite_a=1)
    return None if failed or (lower.diagonal() ** 2 < _PIVOT * diagonal).any() else lower


def by_rows(*blocks: Array) -> Array:
    """The lower factor of `KᵀK` for the stack `K` by QR: slower than Cholesky, but it loses half as many digits."""
    return np.linalg.qr(np.vstack(blocks), mode="r").T


def _log_det(lower: Array) -> float:
    return 2 * float(np.log(np.abs(lower.diagonal())).sum())
