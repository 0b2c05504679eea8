"""Which combinations of the equations `ĉ = Ĝr` to regress on, and with what weights."""

import numpy as np

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import svd
from bayesinv.errors import ImproperPosteriorError, InputError

# The singular values of a square matrix of noise reach twice the norm of a row (Marchenko and Pastur, 1967). These
# leave a margin above that, the larger where the matrix is not first whitened.
_EDGE, _WHITE_EDGE = 3.0, 2.25


def whitener(covariance: Array, rounding: float) -> Array:
    """`W` with `W (covariance + rounding² I) Wᵀ = I`. Eigenvalues are known only to the rounding of the largest."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors.T / np.sqrt(np.abs(values) + len(values) * EPS * values[-1] + rounding**2)[:, None])


def informative(gram: Array, errors: Array) -> Array:
    """Orthonormal columns that span the equations in which `Ĝ` stands above `errors`, stand-ins for its own.

    Where `G` is nearly singular `Ĝ` is all error, and a regression would take that error for information. Leaving an
    equation out only widens the band, so of two cautious tests the one that keeps more is followed.
    """
    kept = max(_by_eigenvalue(gram, errors), _by_ratio(gram, errors, np.eye(len(gram))), key=np.size)
    if not kept.size:
        raise InputError(
            "The estimate of G cannot be told from its simulation error, since few samples meet the entries that "
            "matter. Use more samples, or a smaller basis."
        )
    return kept


def check_seen(gram: Array, errors: Array, null: Array) -> None:
    """Raise unless `Ĝ` stands above its error along all of `null`, which the prior leaves flat."""
    if null.size and _by_ratio(gram, errors, null).shape[1] < null.shape[1]:
        raise ImproperPosteriorError(
            "The posterior is improper, as far as the samples can tell: the prior leaves a direction flat (a level or "
            "a slope, say) in which G is no larger than its simulation error. Use a proper prior, or more samples."
        )


def _by_eigenvalue(gram: Array, errors: Array) -> Array:
    """Hold each eigenvalue against the error that couples it to the smaller ones. This suits few rows."""
    values, vectors = np.linalg.eigh(gram)
    coupling = np.mean((vectors.T @ errors @ vectors) ** 2, axis=0)
    return np.asarray(vectors[:, values > _EDGE * np.sqrt(np.tril(coupling).sum(axis=1))])


def _by_ratio(gram: Array, errors: Array, directions: Array) -> Array:
    """Hold `‖WĜv‖` against the same of the errors, for `v` in the span of the `directions`, by a generalized SVD.

    This suits errors of very uneven size.
    """
    size = np.linalg.norm(gram)
    white = whitener(np.mean((errors / size) @ (errors / size), axis=0), len(gram) * EPS)
    stacked = np.vstack([white @ gram, *(white @ errors / np.sqrt(len(errors)))]) @ directions
    u, cosines, _ = svd(np.linalg.qr(stacked)[0][: len(gram)])
    return np.asarray(np.linalg.qr(white.T @ u[:, cosines**2 > _WHITE_EDGE**2 * (1 - cosines**2)])[0])
