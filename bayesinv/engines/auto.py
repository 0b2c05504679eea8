"""The one choice of an engine for a problem."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from bayesinv._core.arrays import one_of
from bayesinv.engines import limits
from bayesinv.engines.adaptive.engine import ReversibleJump
from bayesinv.engines.base import Engine
from bayesinv.engines.gaussian.exact.engine import Exact
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.engines.gaussian.perturbed.engine import Perturbed
from bayesinv.engines.gibbs.engine import Structured
from bayesinv.engines.laplace.engine import Laplace
from bayesinv.engines.mcmc.hmc import HMC
from bayesinv.engines.mcmc.mh import MH
from bayesinv.engines.mcmc.nuts import NUTS
from bayesinv.engines.mcmc.pcn import PCN
from bayesinv.engines.mcmc.smc import SMC
from bayesinv.engines.outliers.engine import ScaleMixture
from bayesinv.engines.target import is_large
from bayesinv.engines.variational.engine import Variational
from bayesinv.errors import InputError
from bayesinv.problem import Problem

ENGINES: dict[str, Engine] = {
    engine.name: engine
    for engine in (
        Exact(),
        Perturbed(),
        Structured(),
        NUTS(),
        HMC(),
        PCN(),
        MH(),
        SMC(),
        Laplace(),
        Variational(),
        ScaleMixture(),
        ReversibleJump(),
    )
}
METHODS = tuple(ENGINES)

_SHORTCUTS = ("variational", "scale_mixture", "hmc")
"""Quicker ways for problems that a general engine also takes. An option that they lack is meant for that engine."""


class Choice(NamedTuple):
    """An engine, why it suits, and by name why each that would have come before it does not."""

    engine: Engine
    reason: str
    passed_over: dict[str, str]


def choose(problem: Problem, method: str | Engine = "auto", options: Collection[str] = ()) -> Choice:
    """The engine that was asked for, if it can take the problem; or for `"auto"`, the best that can."""
    if isinstance(method, type) and issubclass(method, Engine):
        raise InputError(f"method is the class {method.__name__}, not called. Write {method.__name__}().")
    if isinstance(method, Engine) or one_of(method, "method", ("auto", *METHODS)) != "auto":
        engine = method if isinstance(method, Engine) else ENGINES[method]
        if obstacle := engine.unsupported(problem):
            raise InputError(f'method={engine.name!r} cannot sample this problem: {obstacle}. Use method="auto".')
        return Choice(engine, "it was asked for", {})
    passed_over: dict[str, str] = {}
    for name, reason in _preferences(problem):
        obstacle = ENGINES[name].unsupported(problem)
        if name in _SHORTCUTS and (foreign := set(options) - set(ENGINES[name].defaults)):
            obstacle = f"it has no option {', '.join(sorted(foreign))}"
        if not obstacle:
            return Choice(ENGINES[name], reason, passed_over)
        passed_over[name] = obstacle
    obstacles = "; ".join(f"{name}: {obstacle}" for name, obstacle in passed_over.items())
    raise InputError(f"No engine can sample this problem ({obstacles}). Simplify its prior or noise.")


def choose_without_draws(problem: Problem, method: str | Engine = "auto") -> Engine:
    """The engine for `posterior`: the closed form, or else an approximation that is sound for the problem."""
    if problem.is_linear_gaussian or method != "auto":
        return choose(problem, method).engine
    if not problem.grid.is_curve and (obstacle := Variational().unsupported(problem)) is None:
        return Variational()
    if problem.prior.underlying.local_covariances is not None:
        raise InputError(f"There is no sound approximation for this problem: {obstacle}.")
    if Laplace().unsupported(problem) is None and (is_large(problem) or problem.grid.size <= limits.DENSE_STEP):
        return Laplace()
    raise InputError(
        "There is no closed form: that needs a linear operator, Gaussian noise and a Gaussian prior. Nor is there a "
        "sound approximation for this problem. Use sample(problem)."
    )


def _preferences(problem: Problem) -> Iterator[tuple[str, str]]:
    """Engines in order of merit, each with the reason to use it."""
    if problem.is_linear_gaussian:
        if not has_closed_form(problem):
            yield "perturbed", "the problem is linear-Gaussian, but too large to factor"
        yield "exact", "the problem is linear-Gaussian, so its posterior has a closed form"
    if problem.prior.atoms is not None:
        yield "adaptive", "the prior has an unknown number of peaks and steps"
        return
    if Variational().preferred(problem):
        yield "variational", "the cells are too many for an exact sampler"
    if problem.prior.is_structured:
        yield "structured", "the prior is Gaussian but for its bounds or its local scales, and so is the rest"
    if problem.noise.is_scale_mixture and not problem.noise.is_gaussian:
        yield "scale_mixture", "the noise is Gaussian given a weight for each reading, and so is the rest"
    if is_large(problem):
        yield (
            "hmc",
            "the field is large and the model nonlinear, and its solves do not grow with the cells",
        )
    if not _has_costly_gradient(problem):
        yield "nuts", "there is no closed form, and the density has a gradient"
    if problem.grid.size >= limits.RANDOM_WALK:
        yield "pcn", "there is no gradient, and the unknowns are too many for a random walk"
    yield "mh", "there is no gradient, and the unknowns are few"


def _has_costly_gradient(problem: Problem) -> bool:
    """Whether the prior's gradient takes finite differences in many cells."""
    prior = problem.prior
    if prior.has_gradient or prior.is_structured or problem.grid.size <= limits.DIFFERENCES:
        return False
    return not prior.reparameterization().has_quadratic
