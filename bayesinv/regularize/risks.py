"""The error of a linear estimator: where it comes from, and its expected size.

An `estimator` is the result of a filter (such as `tikhonov` or `tsvd`), or a matrix `G` with `x̂ = G y`. A filter is
taken with its factors held fixed: the chance in a rule's choice is not counted.
"""

from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array
from bayesinv._estimate import Estimate
from bayesinv.domains.base import on_grid
from bayesinv.engines.margins import refuse_margins
from bayesinv.errors import InputError
from bayesinv.problem import Problem
from bayesinv.regularize.results import FilterEstimate
from bayesinv.regularize.system import LeastSquares


def as_filter(estimate: Any) -> FilterEstimate:
    if not isinstance(estimate, FilterEstimate):
        found = estimate.method if isinstance(estimate, Estimate) else type(estimate).__name__
        raise InputError(f"This needs the result of a linear filter, such as tikhonov or tsvd; got {found}.")
    return estimate


def _truth(problem: Problem, truth: Any) -> Array:
    if truth is None and problem.truth is None:
        raise InputError("The problem has no truth. Pass truth=, the x at which the error is to be taken.")
    return on_grid(as_array(problem.truth if truth is None else truth, "truth"), problem.grid, "truth")


def error_split(estimate: Estimate, truth: Any = None) -> tuple[Array, Array]:
    """`estimate.x - truth` as the regularization error, which exact data would leave, and the error from the noise.

    Parameters
    ----------
    estimate : the result of a filter.
    truth : the true `x`; by default the problem's.

    Returns
    -------
    The two errors, each shaped like the grid.

    Examples
    --------
    >>> bias, noise = bi.regularize.error_split(bi.regularize.tsvd(bi.gallery.shaw(32, rng=0), 6))
    """
    result = as_filter(estimate)
    refuse_margins(result.problem, "error_split")
    truth = _truth(result.problem, truth)
    exact = result._system.x0 + result._respond(result._system.operator.apply(truth - result._system.x0))
    return (exact - truth).reshape(result.x.shape), result.x - exact.reshape(result.x.shape)


def _affine(problem: Problem, estimator: Any) -> tuple[Array, Array, float]:
    """For the error `K (x - x0) + noise part`: `K`, `x0`, and the noise part's expected squared norm."""
    system = LeastSquares.of(problem)
    (m, n), noise = system.operator.shape, system.known_noise("The risk") / system.level
    memory.require(16 * (m + n) ** 2, "The estimator's matrix", "Simulate its error with compare(repeats=...).")
    if isinstance(estimator, Estimate):
        result = as_filter(estimator)
        if result._system.operator.shape != (m, n):
            raise InputError(
                "The estimate belongs to a problem of another size. Pass the problem that it was made for."
            )
        gain, x0 = result._respond(np.eye(m)).T, result._system.x0
    elif (gain := as_array(estimator, "estimator")).shape == (n, m):
        x0 = np.zeros(n)
    else:
        raise InputError(f"The estimator has shape {gain.shape}. It maps the data to x, so it must be {n} × {m}.")
    spread = problem.noise.whitener_at(problem.data, problem.known).from_white(np.eye(m)) @ gain.T
    return gain @ system.operator.to_dense() - np.eye(n), x0, float(noise**2 * np.sum(spread**2))


def risk(problem: Problem, estimator: Any, truth: Any = None) -> float:
    """`E‖x̂ - truth‖²` over the noise: the squared bias plus the variance.

    Parameters
    ----------
    problem : a linear problem with a known noise level.
    estimator : the result of a filter, or a matrix `G` with `x̂ = G y`.
    truth : the true `x`; by default the problem's.

    Returns
    -------
    The expected squared error.

    Examples
    --------
    >>> problem = bi.gallery.shaw(32, rng=0)
    >>> bi.regularize.risk(problem, bi.regularize.tsvd(problem, 6))
    """
    bias, x0, variance = _affine(problem, estimator)
    return float(np.sum((bias @ (_truth(problem, truth) - x0)) ** 2)) + variance


def bayes_risk(problem: Problem, estimator: Any) -> float:
    """The risk averaged over the problem's prior, which must be Gaussian with known scales.

    The posterior mean has the least, which is the summed posterior variance. It is infinite for an estimator that is
    biased along a direction that the prior leaves flat.

    Parameters
    ----------
    problem : a linear problem with a known noise level.
    estimator : the result of a filter, or a matrix `G` with `x̂ = G y`.

    Returns
    -------
    The expected squared error.

    Examples
    --------
    >>> problem = bi.gallery.shaw(32, rng=0).replace(prior=bi.priors.Gaussian(std=1))
    >>> bi.regularize.bayes_risk(problem, bi.regularize.tsvd(problem, 6))
    """
    bias, x0, variance = _affine(problem, estimator)
    prior = problem.prior.gaussian
    if prior is None or not set(prior.scales) <= set(problem.known):
        raise InputError(f"The Bayes risk needs a Gaussian prior with known scales, not {problem.prior!r}. State them.")
    root = prior.root()
    if np.linalg.norm(bias @ root.null) > 1e-6:
        return np.inf
    scatter = problem.known["prior_std"] ** 2 * np.sum((bias @ root.matrix) ** 2)
    return float(np.sum((bias @ (prior.center - x0)) ** 2) + scatter) + variance
