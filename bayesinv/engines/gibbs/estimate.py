"""The MAP estimate under a bounded or sparse prior."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Array, Seed
from bayesinv._core.linalg import convex
from bayesinv._core.linalg.polyhedra import half_spaces
from bayesinv._core.scales import Values
from bayesinv._estimate import Estimate
from bayesinv.engines import laplace as approximate
from bayesinv.engines.gibbs.inputs import check_seen, data_sets, improper_directions
from bayesinv.engines.laplace.estimate import peak_of_draws
from bayesinv.engines.laplace.proximal import proximal_mode
from bayesinv.engines.propagation import Coordinates
from bayesinv.errors import InputError, warn
from bayesinv.noise.whitener import Weighted
from bayesinv.priors.constraints import Constraints
from bayesinv.problem import Problem


def mode(problem: Problem, sample: Callable[..., Any], /, **options: Any) -> Estimate:
    """The solution of the classical convex problem, at the scales where their marginal posterior peaks.

    That peak has no formula here. It is estimated from draws, to about a twentieth of each scale's own uncertainty,
    and `draws` and `rng` (by default 0, so that the estimate repeats) are as in `sample`.
    """
    mixture = problem.prior.underlying.scale_mixture
    if mixture is not None and mixture.rate is None:
        raise InputError(
            f"A {type(mixture).__name__} prior has no MAP estimate: its density is infinite wherever a coefficient "
            "is zero. Take the median of sample(problem), or use priors.Laplace."
        )
    if not (problem.is_linear and problem.noise.is_gaussian):
        constraints = problem.prior.constraints
        if mixture is None and constraints is not None and constraints.is_box:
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
    lam = noise / std if mixture is None else noise * math.sqrt(2 * mixture.rate / std)
    flags = () if found.converged else ("not converged",)
    return Estimate.at_mode(problem, found.x, scales, parameter=lam, solution_norm=size, flags=flags)


def _linearized_mode(problem: Problem, sample: Callable[..., Any], start: Any = None, **options: Any) -> Estimate:
    """With a nonlinear model or other noise: the convex problem of each linearization in turn."""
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
    return peak_of_draws(problem, to_groups(sample(problem.replace(derived=None), draws, rng=rng))["posterior"])


def _minimum(problem: Problem, values: Values) -> tuple[convex.Minimum, float]:
    """The mode at these scales, and its penalty at unit scale."""
    prior: Any = problem.prior.underlying
    std, constraints, mean = values["prior_std"], problem.prior.constraints, prior.center
    operator, whitener, level = problem.operator(values), problem.weighting(values), 1 / values.get("noise_std", 1.0)
    A, b = Weighted(operator, whitener, level), level * whitener.apply(problem.data - operator.apply(mean))
    sets, limits = data_sets(problem, values), _limits(constraints, mean)
    if prior.penalty is None:  # a covariance may have no inverse, so the search is in its range
        own = Coordinates(problem.prior)
        check_seen(sets, own.root.null, own.root.accuracy)
        normals, offsets = half_spaces(std * own.rows, own.lower, own.upper)
        R = sparse.eye_array(own.rank, own.basis.shape[1])
        found = convex.minimize(A.apply(std * own.basis.T).T, b, R=R, inequalities=(normals, -offsets))
        x, size = mean + std * own.basis @ found.x, std * np.linalg.norm(found.x[: own.rank])
    elif prior.scale_mixture is None:
        check_seen(sets, prior.null_space)
        found = convex.minimize(A, b, R=prior.penalty / std, **limits)
        x, size = mean + found.x, np.linalg.norm(prior.penalty @ found.x)
    else:
        check_seen(sets, improper_directions(problem.prior))
        found = convex.minimize(A, b, L=prior.penalty * (prior.rate / std), parts=prior.parts, **limits)
        x = mean + found.x
        size = prior.sizes(x).sum()
    if constraints is not None:  # rounding can put a point on a limit just outside it
        x = constraints.entry(x)
    return convex.Minimum(x, found.converged, found.gap), float(size)


def _limits(constraints: Constraints | None, origin: Array) -> dict[str, Any]:
    """The constraints on `x - origin`, as arguments of `convex.minimize`."""
    if constraints is None:
        return {}
    if constraints.is_box:
        return {"lower": constraints.lower - origin, "upper": constraints.upper - origin}
    pairs = {"inequalities": constraints.inequalities, "equalities": constraints.equalities}
    return {name: (matrix, ends - matrix @ origin) for name, (matrix, ends) in pairs.items() if len(ends)}
