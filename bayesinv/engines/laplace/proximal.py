"""The mode under a non-smooth prior, where the model is nonlinear or the noise is not Gaussian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Values
from bayesinv.engines.laplace.search import SETTLED, feasible, search
from bayesinv.engines.target import Target
from bayesinv.noise.gaussian import Gaussian
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem

_STEPS = 200


def proximal_mode(
    problem: Problem, values: Values, start: Any, solve: Callable[[Problem], Array]
) -> tuple[Array, dict[str, float], bool]:
    """Gauss-Newton steps that keep the prior whole: `solve` gives the mode of each linear problem with white noise.

    Returns `x`, the extra terms that the noise does not integrate out, and whether the steps converged.
    """
    target = Target(problem)
    density, n = target.conditional(target.free(values)), target.cells
    prior: Any = problem.prior

    def height(v: Array) -> float:
        predicted = attempt(density.predict, v)
        return (
            -np.inf
            if predicted is None
            else float(density.log_likelihood(predicted) + prior.log_density(v[:n], values))
        )

    with np.errstate(all="ignore"):
        v = search(density, feasible(density, start), 0.3).point.v
        distance = np.inf
        for _ in range(_STEPS):
            jacobian = attempt(density.jacobian, v)
            if jacobian is None or not np.isfinite(jacobian).all():
                break
            predicted = density.predict(v)
            design, misfit = density.whiten(predicted, jacobian, density.secant(predicted))
            data, patterns = misfit + design @ v, design[:, n:]
            extras = dict(zip(target.extras, patterns.T, strict=True))
            x = solve(
                Problem(
                    design[:, :n],
                    data,
                    noise=Gaussian(std=1),
                    prior=problem.stated["prior"],
                    grid=problem.grid,
                    extras=extras,
                )
            )
            step = np.r_[x, np.linalg.lstsq(patterns, data - design[:, :n] @ x)[0]] - v
            gain = prior.log_density(x, values) - prior.log_density(v[:n], values) + misfit @ design @ step
            distance, here = float(np.sqrt(max(gain, 0.0))), height(v)
            length = next((t for t in 0.5 ** np.arange(30) if height(v + t * step) >= here + t * gain / 10), 0.0)
            v = np.r_[x, (v + step)[n:]] if length == 1 else v + length * step  # a whole step keeps zeros exact
            if not length or distance < SETTLED**2:
                break
    return v[:n], dict(zip(target.extras, v[n:].tolist(), strict=True)), distance < 10 * SETTLED
