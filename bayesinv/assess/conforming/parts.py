"""What is tested of a prior, of a noise model and of a forward model."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, rms
from bayesinv._core.scales import Values
from bayesinv.assess.conforming import densities
from bayesinv.assess.verdict import Finding
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import Grid
from bayesinv.errors import InputError
from bayesinv.noise.base import Noise
from bayesinv.noise.gaussian import Gaussian as GaussianNoise
from bayesinv.operators.base import NonlinearOperator
from bayesinv.operators.convert import as_operator, dot_test
from bayesinv.operators.parametric import Parametric
from bayesinv.priors.base import Prior
from bayesinv.priors.gaussian import Gaussian
from bayesinv.priors.lognormal import LogNormal
from bayesinv.problem import Problem

_POINTS = 40  # at which a gradient is tested
_CHANGE = 1.2  # the factor by which a hyperparameter is changed
_NORMALIZE = "Include every term that depends on it, such as -n·log(scale) for n independent values."


def of_prior(prior: Prior, grid: Domain | None, pymc: bool, rng: np.random.Generator) -> Iterator[Finding]:
    """The findings for a prior."""
    grid = grid or prior.default_grid() or Grid.uniform(0, 1, 6)
    problem = Problem(np.eye(grid.size), 1 + rng.random(grid.size), prior=prior, grid=grid, noise=GaussianNoise(std=1))
    prior, values = problem.prior, problem.known | dict(problem.start)
    try:
        prior.log_density(np.array(prior.center), values)
    except InputError as error:
        yield _untested("The density", error)
        return
    try:
        points = prior.draw(values, densities.COUNT, rng)
    except InputError as error:
        yield _untested("The density's agreement with draws", error)
        points = prior.center + np.abs(rng.standard_normal((_POINTS, grid.size)))
        for name in problem.unknowns:
            if densities.lacks_volume(partial(_stretched, prior, values, name), points - prior.center):
                yield Finding("normalization", f"log_density depends on x and {name} only by their ratio.", _NORMALIZE)
    else:
        draw = partial(prior.draw, count=densities.COUNT, rng=rng)
        yield from _of_draws(prior.log_density, draw, points, values, list(problem.unknowns), rng, whole_steps=False)
    if prior.has_gradient:
        density, gradient = (partial(_at, method, values) for method in (prior.log_density, prior.gradient))
        yield from _of_gradient("gradient", densities.gradient_error(density, gradient, points[:_POINTS]))
    if pymc:
        yield from _of_pymc(problem, rng)


def _at(method: Callable[[Array, Values], Any], values: Values, x: Array) -> Any:
    return method(x, values)


def _stretched(prior: Prior, values: Values, name: str, offsets: Array, factor: float) -> Any:
    return prior.log_density(prior.center + offsets, {**values, name: factor * values[name]})


def of_noise(noise: Noise, at: Any, pymc: bool, rng: np.random.Generator) -> Iterator[Finding]:
    """The findings for a noise model, about the prediction `at`."""
    predicted = np.arange(3.0, 9.0) if at is None else as_array(at, "at").reshape(-1)
    prior = LogNormal(Gaussian(std=0.1))
    problem = Problem(np.diag(predicted), np.ceil(1.1 * predicted), noise=noise, prior=prior)
    noise, values = problem.noise, problem.known | dict(problem.start)
    many = np.tile(predicted, (densities.COUNT, 1))
    shift = noise.error_bars(predicted, values) / np.sqrt(len(predicted))

    def log_density(data: Array, values: Values) -> Any:
        return noise.log_density(data, many[: len(data)] + values.get("", 0) * shift, values)

    def draw(values: Values) -> Array:
        return noise.simulate(many + values.get("", 0) * shift, values, rng)

    data = draw(values)
    # The nameless hyperparameter moves the prediction.
    yield from _of_draws(log_density, draw, data, values, [*problem.unknowns, ""], rng, whole_steps=True)
    points = predicted + 0.1 * shift * rng.standard_normal((_POINTS, len(predicted)))
    density, score = (partial(_at, partial(method, data[0]), values) for method in (noise.log_density, noise.score))
    yield from _of_gradient("score", densities.gradient_error(density, score, points))
    if pymc:
        yield from _of_pymc(problem.with_data(data[0]), rng)


def _of_draws(
    log_density: Callable[[Array, Values], Any],
    draw: Callable[[Values], Array],
    draws: Array,
    values: Values,
    unknowns: list[str],
    rng: np.random.Generator,
    *,
    whole_steps: bool,
) -> Iterator[Finding]:
    density = partial(_at, log_density, values)
    if (errors := densities.drift(density, draws, rng, whole_steps=whole_steps)) > densities.LIMIT:
        yield Finding(
            "draws",
            f"The draws do not follow the density: they are off by {errors:.0f} Monte Carlo errors.",
            "Compare the two formulas: a variance may stand for a standard deviation, or a rate for a scale.",
        )
        return
    for name in unknowns:
        changed = {**values, name: _CHANGE * values.get(name, 0.5)}
        if densities.imbalance(density, partial(_at, log_density, changed), draws, draw(changed)) > densities.LIMIT:
            message = (
                f"The integral of the density changes with {name or 'the prediction'}, or else the draws have another "
                "spread than the density."
            )
            yield Finding("normalization", message, f"{_NORMALIZE} Then compare the two formulas.")


def _of_gradient(name: str, error: float) -> Iterator[Finding]:
    if not error < 1e-3:
        message = f"{name} differs from finite differences of the log density, by {error:.2g} of its size."
        yield Finding("gradient", message, "Look for a wrong sign or a missing factor, or leave the method out.")


def _of_pymc(problem: Problem, rng: np.random.Generator) -> Iterator[Finding]:
    from bayesinv.assess.conforming.graphs import density_gap

    try:
        gap = density_gap(problem, rng)
    except InputError as error:
        yield _untested("The PyMC form", error)
        return
    if gap is None:
        yield _untested("The PyMC form", "It has variables that the NumPy form integrates out.")
    elif not gap < 0.01:
        yield Finding("pymc", f"The PyMC and NumPy log densities differ by up to {gap:.2g}.", "Compare their formulas.")


def of_operator(forward: Any, at: Any, pymc: bool, rng: np.random.Generator) -> Iterator[Finding]:
    """The findings for a forward model. A nonlinear one is tested about the point `at`."""
    forward = forward.typical if isinstance(forward, Parametric) else forward
    try:
        if isinstance(forward, NonlinearOperator):
            x = np.ones(forward.grid.size) if at is None else as_array(at, "at").reshape(-1)
        else:
            forward = as_operator(forward)
            dot_test(forward)
            x = rng.standard_normal(forward.shape[1])
        problem = Problem(forward, forward.apply(np.array(x)), prior=Gaussian(mean=x, std=1))
    except InputError as error:
        yield Finding("adjoint", "The operator cannot be used.", str(error))
        return
    jacobian, weights = problem.operator(x=x), rng.standard_normal(len(problem.data))
    points = x + 1e-2 * (rms(x) or 1.0) * rng.standard_normal((4, len(x)))

    def gradient(rows: Array) -> Array:
        return np.array([problem.operator(x=row).adjoint(weights) for row in rows])

    yield from _of_gradient(
        "The adjoint", densities.gradient_error(lambda x: problem.predict(x) @ weights, gradient, points)
    )
    rows = jacobian.apply(points)
    if rms(rows - points @ jacobian.to_dense().T) > 1e-4 * rms(rows):
        yield Finding("matrix", "apply on rows of vectors differs from to_dense.", "Act along the last axis.")
    if pymc and getattr(forward, "has_gradient", True):
        from bayesinv.assess.conforming.graphs import operator_error

        if not (miss := operator_error(problem, x, rng)) < 1e-5:
            yield Finding("pymc", f"The PyTensor form is off by {miss:.2g} of its size.", "Compare the two forms.")


def _untested(what: str, cause: object) -> Finding:
    return Finding("not checked", f"{what} was not tested.", str(cause), is_remark=True)
