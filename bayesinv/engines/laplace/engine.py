"""The engine that draws from the Laplace approximation. It is not exact, and says how far it is off."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core import progress
from bayesinv._core.arrays import as_count
from bayesinv._core.parallel import limit_cores
from bayesinv._core.seeds import as_seed, stream
from bayesinv._estimate import Estimate
from bayesinv.engines.base import Draws, Engine, Request, refuse_options
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.laplace.estimate import mode, mode_at, peak_of_draws, several_modes
from bayesinv.engines.laplace.search import SETTLED
from bayesinv.engines.mcmc.nuts import NUTS
from bayesinv.engines.mcmc.pcn import PCN
from bayesinv.errors import BayesinvError, warn
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem

_CHECKED = 200  # draws at which the true density is evaluated
_POOR = 0.5


@dataclass(frozen=True, kw_only=True)
class Laplace(Engine):
    """The Laplace approximation. It is not exact, and says how far it is off.

    Independent draws: the scales from a Gaussian about their peak, and `x` from a Gaussian given them.

    The result's `efficiency` is the share of some draws that would count after importance weighting: 1 if exact.
    """

    name = "laplace"
    start: Any = None

    def unsupported(self, problem: Problem) -> str | None:
        return "a bounded or non-smooth prior is nothing like a Gaussian" if problem.prior.is_structured else None

    def sample(self, problem: Problem, request: Request) -> Draws:
        count, rng = request.chains * request.draws, stream(request.seed, 0)
        with limit_cores(1), np.errstate(all="ignore"), progress.bar(count, "Drawing", request.progress) as advance:
            fit = fit_laplace(problem, self.start)
            target, scales = fit.density.target, len(fit.density.t)
            x, weights = request.allocate(target.cells), []
            values = {name: np.empty(x.shape[:2]) for name in [*target.hyperpriors, *target.extras]}
            for index in range(max(count, _CHECKED)):
                density, gaussian, white = fit.density, fit.gaussian, rng.standard_normal(scales + target.size)
                if scales:
                    density = target.conditional(fit.density.t + fit.scale_root @ white[:scales], fit.density)
                    if (found := attempt(fit.linearization.gaussian, density)) is None:
                        raise BayesinvError(f'The model fails at {density.values}, which were drawn. Use method="mh".')
                    gaussian = found
                z = gaussian.from_white(white[scales:])
                if index < _CHECKED:
                    weights.append(density.evaluate(z).log_density + gaussian.log_volume + white @ white / 2)
                if index < count:
                    v, place = density.latent(z), (index % request.chains, index // request.chains)
                    x[place] = target.x(v)
                    drawn = density.values | dict(zip(target.extras, v[target.cells :], strict=True))
                    for name, column in values.items():
                        column[place] = drawn[name]
                    advance()
            relative = np.nan_to_num(np.exp(np.array(weights) - max(weights)))
            efficiency = float(np.nan_to_num(relative.mean() ** 2 / (relative**2).mean()))
        if fit.rival:
            warn(several_modes(fit.rival))
        if efficiency < _POOR or fit.found.distance > 100 * SETTLED:
            warn(
                f"The Laplace approximation is poor here: its efficiency is {efficiency:.2g}, where 1 is exact, so its "
                'error bars may be wrong. Use method="auto".'
            )
        return Draws(
            x=x,
            values=values,
            stats={"diverging": np.zeros(x.shape[:2], dtype=bool)},
            independent=True,
            exact=False,
            tolerance=np.nan,
            details={"approximation": "Laplace", "efficiency": efficiency},
        )

    def mode(self, problem: Problem, **options: Any) -> Estimate:
        options = {"start": self.start} | options
        if problem.prior.reparameterization().has_quadratic:
            return mode(problem, **options)
        # The joint mode of x and the scales is degenerate, and their marginal has no formula, so it is sampled.
        start = options.pop("start")
        draws, rng = (options.pop("draws", 1000), options.pop("rng", 0)) if problem.unknowns else (0, 0)
        refuse_options("map_estimate", options, "this problem takes start, and draws and rng if scales are unknown")
        if not problem.unknowns:
            return mode_at(problem, {}, start)
        sampler = PCN(start=start) if NUTS().unsupported(problem) else NUTS(start=start)
        request = Request(draws=as_count(draws, "draws", least=10), chains=2, seed=as_seed(rng))
        return mode_at(problem, peak_of_draws(problem, sampler.sample(problem, request).values), start)
