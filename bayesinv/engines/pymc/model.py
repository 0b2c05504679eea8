"""A problem as a PyMC model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesinv._core.adapters.ops import Call
from bayesinv._core.arrays import Array, as_number
from bayesinv._core.scales import Values
from bayesinv.domains.base import Domain, as_domain
from bayesinv.engines import limits
from bayesinv.engines.pymc import priors
from bayesinv.engines.pymc.lengths import SmoothRoot
from bayesinv.engines.pymc.linearization import Linearization
from bayesinv.engines.pymc.noise import add_extras, has_fixed_whitener, observe, observe_reduced
from bayesinv.engines.pymc.operators import predict
from bayesinv.engines.pymc.surrogate import size_of_x
from bayesinv.engines.pymc.variables import is_unknown, unknown, unused
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator, attempt
from bayesinv.priors.base import Prior
from bayesinv.problem import Problem


@dataclass(frozen=True, eq=False)
class Translation:
    """A `model`, the graphs of the flat `x` and of the unknown numbers, and what set its coordinates.

    `starts` holds a typical posterior value for those free variables whose transform does not centre them.
    `root` is the prior's, if its length is unknown.
    """

    model: Any
    x: Any
    values: Mapping[str, Any]
    linearization: Linearization
    starts: Mapping[Any, Any]
    root: SmoothRoot | None


def translate(problem: Problem, start: Any = None, *, reduce: bool = False) -> Translation:
    """With `reduce`, tall data may be replaced by their sufficient statistics, which leaves the posterior as it is."""
    if start is not None and problem.is_linear_gaussian:
        raise InputError("start has no use in a linear-Gaussian problem, whose mode needs no search. Leave it out.")
    taken = ["x", *problem.unknowns, *problem.extras, *problem.derived]
    linearization, fitted = priors.linearize(problem, start)
    with pm.Model(model=None) as model:
        dims = _add_dims(problem.grid, [*taken, "y", "reading"])
        variables = {name: unknown(name, hyperprior) for name, hyperprior in problem.unknowns.items()}
        values = {name: np.float64(value) for name, value in problem.known.items()} | variables
        builder = priors.Builder(
            "x", values, linearization.values, size_of_x(problem), linearization, fitted, tuple(taken)
        )
        x = pm.Deterministic("x", builder.field(problem.prior).reshape(problem.grid.shape), dims=dims)
        x = x.reshape((problem.grid.size,))
        if reduce and _is_tall(problem):
            observe_reduced(problem, x, values)
        else:
            observe(problem, add_extras(predict(problem, x, values), values, linearization), values)
            variables |= {name: model[name] for name in problem.extras}
        if not reduce:
            for name in problem.derived:
                _add_derived(name, x, variables, linearization, dims)
    starts = builder.starts
    for name, hyperprior in problem.unknowns.items():
        if hyperprior.on_precision:
            starts[_precision_of(model, variables[name])] = linearization.values[name] ** -2.0
        else:
            starts[variables[name]] = linearization.values[name]
    return Translation(model, x, variables, linearization, starts, builder.root)


def _precision_of(model: Any, std: Any) -> Any:
    while std not in model.free_RVs:
        std = std.owner.inputs[0]
    return std


def _is_tall(problem: Problem) -> bool:
    plain = isinstance(problem.forward, Operator) and has_fixed_whitener(problem.noise)
    plain = plain and not problem.noise.data_sets(len(problem.data))[0].name
    return plain and problem.grid.size <= min(len(problem.data) / 2, limits.DENSE_FACTOR)


def _add_dims(grid: Domain, taken: list[str]) -> tuple[str, ...]:
    """The model's dimension for each axis: one with the axis's name and points, if there is one, and else a new one."""
    model, dims = pm.modelcontext(None), []
    for name, (_, points, _) in grid.coords([*taken, "chain", "draw"]).items():
        while name in model.coords and not np.array_equal(model.coords[name], points):
            name += "'"
        if name not in model.coords or name in dims:
            name = unused(name)
            model.add_coord(name, points)
        dims.append(name)
    return tuple(dims)


def _add_derived(name: str, x: Any, variables: Values, linearization: Linearization, dims: tuple[str, ...]) -> None:
    problem = linearization.problem

    def derive(x: Array, *numbers: Array) -> Array:
        values = problem.known | dict(zip(variables, map(float, numbers), strict=True))
        return np.asarray(problem.derive(name, x, values)).astype(float, casting="same_kind")

    try:
        shape = derive(linearization.x, *(linearization.values[key] for key in variables)).shape
    except Exception as error:
        raise InputError(
            f"The derived quantity {name!r} fails at the mode: {error!r}. Correct or remove it."
        ) from error

    def or_nan(*arrays: Array) -> Array:
        found = attempt(derive, *arrays)
        return found if found is not None and found.shape == shape else np.full(shape, np.nan)

    graph = Call(or_nan, shape, name=f"The derived quantity {name!r}")(x, *variables.values())
    pm.Deterministic(unused(name), graph, dims=dims if shape == problem.grid.shape else None)


def own_field(name: str, prior: Prior, grid: Domain, given: Values, size: float) -> Any:
    """`bridge.field`."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise InputError("field adds variables to a PyMC model, and there is none. Call it inside `with pm.Model():`.")
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be an object such as priors.Matern(); got {prior!r:.60}.")
    priors.require_density(prior)
    prior, size = prior._with(grid=as_domain(grid)).bind(grid), as_number(size, "size", positive=True)
    values: dict[str, Any] = {}
    usual: dict[str, Any] = {}
    for key, value in given.items():
        if value is not None and prior.scales.get(key, 1.0) is not None:
            short = key.removeprefix("prior_")
            raise InputError(f"{short}= is given, but {prior!r} fixes it or has none. Leave it out of one of them.")
    for key, scale in prior.scales.items():
        if isinstance(scale, float):
            values[key] = usual[key] = np.float64(scale)
            continue
        hyperprior, short = scale or prior.default_hyperprior(key, size), key.removeprefix("prior_")
        usual[key] = hyperprior.center
        if (value := given.get(key)) is None:
            values[key] = unknown(f"{name}_{short}", hyperprior)
        elif is_unknown(value) and value.ndim:
            raise InputError(f"{short} must be one number, and has shape {value.type.shape}. Index it.")
        else:
            values[key] = (
                value if is_unknown(value) else pt.constant(np.float64(as_number(value, short, positive=True)))
            )
    dims = _add_dims(grid, [name])
    x = priors.Builder(name, values, usual, size).field(prior)
    return pm.Deterministic(name, x.reshape(grid.shape), dims=dims)
