"""`posterior` and `map_estimate`, which hand a problem to the code that suits it."""

from typing import Any

from bayesinv.errors import InputError
from bayesinv.estimate import Estimate
from bayesinv.exact.peak import gaussian_mode
from bayesinv.exact.posterior import Posterior
from bayesinv.problem import Problem, as_problem
from bayesinv.sampling.choose import choose


def posterior(problem: Problem, *, progress: bool | None = None, **options: Any) -> Posterior:
    """The closed form of a linear-Gaussian problem, with its unknown scales integrated out.

    Where no factorization can be afforded, the mean and std come from perturbed least squares instead, with a stated
    Monte Carlo error. `options`, such as `draws` and `rng`, are for that case.
    """
    if not as_problem(problem).is_linear_gaussian:
        raise InputError(
            "There is no closed form: that needs a linear operator, Gaussian noise and a Gaussian prior. "
            "Use sample(problem)."
        )
    if choose(problem) == "perturbed":
        from bayesinv.sampling.perturbed import posterior as simulated

        return simulated(problem, progress=progress, **options)
    if options:
        raise InputError(
            f"posterior has no use for {', '.join(options)}: this problem has a closed form. Leave it out."
        )
    return Posterior(problem, progress)


def map_estimate(problem: Problem, **options: Any) -> Estimate:
    """The most probable `x`: Tikhonov's solution for a Gaussian prior, and the matching classical one for others.

    Unknown scales are set, and reported in `.scales`, where the marginal posterior of their logarithms peaks; their
    joint mode with `x` is degenerate. `options`, such as `start`, are for problems that need a search.
    """
    method = choose(problem) if as_problem(problem).is_linear_gaussian else None
    if method == "exact":
        if options:
            raise InputError(f"map_estimate has no use for {', '.join(options)}: this problem has a closed form.")
        return gaussian_mode(Posterior(problem))
    if method == "perturbed":
        from bayesinv.sampling.perturbed import mode
    elif problem.prior.is_structured:
        from bayesinv.sampling.structured import mode
    else:
        from bayesinv.approximate import mode
    return mode(problem, **options)
