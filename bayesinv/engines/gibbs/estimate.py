"""The MAP estimate under a bounded or sparse prior."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Array, Seed
from bayesinv._core.linalg import convex
from bayesinv._core.scales import Values
from bayesinv._estimate import Estimate
from bayesinv.engines import laplace as approximate
from bayesinv.engines.gibbs.inputs import check_seen, data_sets, walls
from bayesinv.engines.laplace.proximal import proximal_mode
from bayesinv.errors import InputError, warn
from bayesinv.noise.whitener import Weighted
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.bounded import Bounded, flat_directions, unwrapped
from bayesinv.priors.sparse import Horseshoe, Laplace
from bayesinv.problem import Problem


def mode(problem: Problem, sample: Callable[..., Any], /, **options: Any) -> Estimate:
    """The solution of the classical convex problem, at the scales where their marginal posterior peaks.

    That peak has no formula here. It is estimated from draws, to about a twentieth of each scale's own uncertainty,
    and `draws` and `rng` (by default 0, so that the estimate repeats) are as in `sample`.
    """
    prior = unwrapped(problem.prior)
    if isinstance(prior, Horseshoe):
        raise InputError(
            "A Horseshoe prior has no MAP estimate: its density is infinite wherever a coefficient is zero. "
            "Take the median of sample(problem), or use priors.Laplace."
        )
    if not (problem.is_linear and problem.noise.is_gaussian):
        if isinstance(prior, GaussianPrior):
            return approximate.mode(problem, **options)
        return _linearized_mode(problem, sample, **options)
    _refuse_unused(problem, options)
    scales = _peak(problem, sample, **options) if problem.unknowns else {}
    values = problem.known | scales
    found, size = _minimum(problem, values)
    if not found.converged:
        warn(
            f"The search for the mode did not converge: the objective may be {found.gap:.1g} of itself above its "
            "minimum. Use fewer cells, or a smaller prior std."
        )
    noise, std = values.get("noise_std", 1.0) * problem.weighting(values).level, values["prior_std"]
    lam = noise * math.sqrt(2 * math.sqrt(2) / std) if isinstance(prior, Laplace) else noise / std
    flags = () if found.converged else ("not converged",)
    return Estimate.at_mode(problem, found.x, scales, parameter=lam, solution_norm=size, flags=flags)


def _linearized_mode(problem: Problem, sample: Callable[..., Any], start: Any = None, **options: Any) -> Estimate:
    """For a sparse prior with a nonlinear model or other noise: the convex problem of each linearization in turn."""
    _refuse_unused(problem, options)
    scales = _peak(problem, sample, **options) if problem.unknowns else {}
    values = problem.known | scales
    x, extras, converged = proximal_mode(
        problem, values, start, lambda linear: _minimum(linear, {"prior_std": values["prior_std"]})[0].x
    )
    if not converged:
        warn("The search for the mode did not converge. Pass a start= nearer the solution, or keep x positive.")
    return Estimate.at_mode(problem, x, scales | extras, flags=() if converged else ("not converged",))


def _refuse_unused(problem: Problem, options: dict[str, Any]) -> None:
    if unused := set(options) - ({"draws", "rng"} if problem.unknowns else set()):
        raise InputError(f"map_estimate has no use for {', '.join(sorted(unused))} in this problem. Leave it out.")


def _peak(problem: Problem, sample: Callable[..., Any], draws: int = 1000, rng: Seed = 0) -> dict[str, float]:
    """The mean of the draws of the log scales, less half their skewness: the mode, to first order in the skew."""
    posterior = to_groups(sample(problem.replace(derived=None), draws, rng=rng))["posterior"]
    positive = np.array([hyperprior.positive for hyperprior in problem.unknowns.values()])
    points = np.column_stack([np.ravel(posterior[name]) for name in problem.unknowns])
    points[:, positive] = np.log(points[:, positive])
    offsets = points - points.mean(axis=0)
    distances = len(points) * (np.linalg.qr(offsets)[0] ** 2).sum(axis=1)
    peak = np.clip(
        points.mean(axis=0) - distances @ offsets / (2 * len(points)), points.min(axis=0), points.max(axis=0)
    )
    peak[positive] = np.exp(peak[positive])
    return dict(zip(problem.unknowns, peak.tolist(), strict=True))


def _minimum(problem: Problem, values: Values) -> tuple[convex.Minimum, float]:
    """The mode at these scales, and its penalty at unit scale."""
    prior, std = unwrapped(problem.prior), values["prior_std"]
    operator, whitener, level = problem.operator(values), problem.weighting(values), 1 / values.get("noise_std", 1.0)
    A, b = Weighted(operator, whitener, level), level * whitener.apply(problem.data - operator.apply(prior.center))
    lower, upper = np.array(getattr(problem.prior, "bounds", [[-np.inf], [np.inf]])) - prior.center
    size: Any
    if isinstance(prior, Laplace):
        check_seen(data_sets(problem), prior.null)
        found = convex.minimize(A, b, L=prior.penalty * (2**0.5 / std), parts=prior.parts, lower=lower, upper=upper)
        offset, size = found.x, prior.sizes(prior.center + found.x).sum()
    elif prior.penalty is not None:
        check_seen(data_sets(problem), flat_directions(prior))
        found = convex.minimize(A, b, R=prior.penalty / std, lower=lower, upper=upper)
        offset, size = found.x, np.linalg.norm(prior.penalty @ found.x)
    else:  # a covariance may have no inverse, so the search is in its range
        assert isinstance(problem.prior, Bounded)
        root = problem.prior.root
        check_seen(data_sets(problem), root.null, root.accuracy)
        basis, rank = std * np.hstack([root.matrix, root.null]), root.matrix.shape[1]
        normals, distances = walls(basis, lower, upper)
        R = sparse.eye_array(rank, basis.shape[1])
        found = convex.minimize(A.apply(basis.T).T, b, R=R, inequalities=(normals, -distances))
        offset, size = basis @ found.x, std * np.linalg.norm(found.x[:rank])
    x: Array = prior.center + offset
    if isinstance(problem.prior, Bounded):  # rounding can put a point on a bound just outside it
        x = np.clip(x, *problem.prior.bounds)
    return convex.Minimum(x, found.converged, found.gap), float(size)
