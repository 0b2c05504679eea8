"""The engine that draws from the Laplace approximation. It is not exact, and says how far it is off."""

from typing import Any

import numpy as np

from bayesinv import progress
from bayesinv.approximate import fit_laplace
from bayesinv.approximate.estimate import several_modes
from bayesinv.approximate.search import SETTLED
from bayesinv.errors import BayesinvError, warn
from bayesinv.operators.base import attempt
from bayesinv.parallel import limit_cores
from bayesinv.problem import Problem
from bayesinv.sampling.request import Draws, Request
from bayesinv.seeds import stream

_CHECKED = 200  # draws at which the true density is evaluated
_POOR = 0.5


def refusal(problem: Problem) -> str | None:
    """Why this engine cannot sample the problem, or None."""
    return "a prior with bounds or corners is nothing like a Gaussian" if problem.prior.is_structured else None


def run(problem: Problem, request: Request, *, start: Any = None) -> Draws:
    """Independent draws: the scales from a Gaussian about their peak, and `x` from a Gaussian given them.

    The result's `efficiency` is the share of some draws that would count after importance weighting: 1 if exact.
    """
    count, rng = request.chains * request.draws, stream(request.seed, 0)
    with limit_cores(1), np.errstate(all="ignore"), progress.bar(count, "Drawing", request.progress) as advance:
        fit = fit_laplace(problem, start)
        target, scales = fit.given.target, len(fit.given.t)
        x, weights = request.allocate(target.cells), []
        values = {name: np.empty(x.shape[:2]) for name in [*target.hyperpriors, *target.extras]}
        for index in range(max(count, _CHECKED)):
            given, gaussian, white = fit.given, fit.gaussian, rng.standard_normal(scales + target.size)
            if scales:
                given = target.given(fit.given.t + fit.scale_root @ white[:scales], fit.given)
                if (found := attempt(fit.linearization.gaussian, given)) is None:
                    raise BayesinvError(f'The model fails at {given.values}, which were drawn. Use method="mh".')
                gaussian = found[0]
            z = gaussian.color(white[scales:])
            if index < _CHECKED:
                weights.append(given.evaluate(z).log_density + gaussian.log_volume + white @ white / 2)
            if index < count:
                v, place = given.latent(z), (index % request.chains, index // request.chains)
                x[place] = target.x(v)
                drawn = given.values | dict(zip(target.extras, v[target.cells :], strict=True))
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
