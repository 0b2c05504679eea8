"""`posterior` and `map_estimate`, which hand a problem to the code that suits it."""

from typing import Any

from bayesinv._estimate import Estimate
from bayesinv.engines.auto import choose
from bayesinv.engines.gibbs.estimate import mode as convex_mode
from bayesinv.engines.laplace.engine import Laplace
from bayesinv.engines.margins import with_margins
from bayesinv.engines.sample import sample
from bayesinv.errors import InputError
from bayesinv.problem import Problem, as_problem


@with_margins
def posterior(problem: Problem, *, progress: bool | None = None, **options: Any) -> Any:
    """The closed form of a linear-Gaussian problem, with its unknown scales integrated out.

    Where no factorization can be afforded, the mean and std come from perturbed least squares instead, with a stated
    Monte Carlo error. `options`, such as `draws` and `rng`, are for that case.
    """
    if not as_problem(problem).is_linear_gaussian:
        raise InputError(
            "There is no closed form: that needs a linear operator, Gaussian noise and a Gaussian prior. "
            "Use sample(problem)."
        )
    return choose(problem).engine.posterior(problem, progress=progress, **options)


@with_margins
def map_estimate(problem: Problem, **options: Any) -> Estimate:
    """The most probable `x`: Tikhonov's solution for a Gaussian prior, and the matching classical one for others.

    Unknown scales are set, and reported in `.scales`, where the marginal posterior of their logarithms peaks; their
    joint mode with `x` is degenerate. `options`, such as `start`, are for problems that need a search.
    """
    if as_problem(problem).is_linear_gaussian:
        return choose(problem).engine.mode(problem, **options)
    if problem.prior.is_structured:
        return convex_mode(problem, sample, **options)
    return Laplace().mode(problem, **options)
