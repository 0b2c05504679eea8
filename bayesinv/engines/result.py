"""From an engine's draws to ArviZ's groups."""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from bayesinv._core.adapters.arviz import from_groups
from bayesinv._core.arrays import Array, frozen
from bayesinv._core.seeds import stream
from bayesinv._io.files.results import load, save, versions
from bayesinv.engines.base import Draws, Engine, Request
from bayesinv.errors import InputError, warn
from bayesinv.noise.whitener import Deflated
from bayesinv.operators.parametric import Parametric
from bayesinv.problem import Problem

_SAMPLE = ("chain", "draw")
_EXTRAS, _PREDICTIVE = 1001, 1002  # purposes of random streams, apart from any engine's


def assemble(
    problem: Problem,
    request: Request,
    found: Draws,
    engine: Engine,
    *,
    predictive: bool,
    log_likelihood: bool,
) -> Any:
    """The result of `sample`."""
    import xarray

    grid, truth, frame, problem = problem.grid, problem.truth, problem.frame, problem.extended
    shape = found.x.shape[:2]
    values = {name: np.asarray(value, dtype=float) for name, value in found.values.items()}
    x = found.x.astype(request.dtype, copy=False)
    if set(problem.extras) - set(values):
        values |= _extras(problem, x, values, stream(request.seed, _EXTRAS))
    variables: dict[str, Any] = {name: (_SAMPLE, value) for name, value in values.items()}
    if "noise_std" in values and "data" in problem.units and _is_level(problem):
        variables["noise_std"] += ({"units": problem.units["data"]},)
    coords = grid.coords(["x", "reading", *_SAMPLE, *values, *problem.derived])
    dims = tuple(coords)
    shown = x if frame is None else frame.crop(x)
    variables = {"x": ((*_SAMPLE, *dims), shown.reshape(*shape, *grid.shape), _label(problem, "x"))} | variables
    for name in problem.derived:
        if (drawn := _derived(problem, name, x, values)) is not None:
            own = dims if drawn.shape[2:] == grid.shape else [f"{name}_dim_{i}" for i in range(drawn.ndim - 2)]
            variables[name] = ((*_SAMPLE, *own), drawn)
    counters = {name: np.arange(size) for name, size in zip(_SAMPLE, shape, strict=True)}
    settings = {"draws": request.draws, "chains": request.chains, "thin": request.thin, **engine.options}
    attrs = provenance(engine.name, request.seed, settings, exact=found.exact, tolerance=found.tolerance) | _model(
        problem
    )
    attrs |= {"independent": int(found.independent), **found.details}
    readings = {"reading": np.arange(len(problem.data))}
    groups = {
        "posterior": xarray.Dataset(variables, counters | coords, attrs),
        "sample_stats": xarray.Dataset({k: (_SAMPLE, v) for k, v in found.stats.items()}, counters),
        "observed_data": xarray.Dataset({"y": ("reading", problem.data, _label(problem, "data"))}, readings),
    }
    if frame is not None:
        groups["margin"] = xarray.Dataset({"x": ((*_SAMPLE, "cell"), x[..., ~frame.inside])}, counters)
    constants = grid.geometry() | ({} if truth is None else {"truth": (dims, truth)})
    groups["constant_data"] = xarray.Dataset(constants, coords)
    wanted = {"posterior_predictive": predictive, "log_likelihood": log_likelihood}
    tables = {name: np.empty((*shape, len(problem.data)), request.dtype) for name, asked in wanted.items() if asked}
    rng = stream(request.seed, _PREDICTIVE)
    for place, own_values, predicted in predictions(problem, x, values) if tables else ():
        if predictive:
            tables["posterior_predictive"][place] = problem.noise.simulate(predicted, own_values, rng)
        if log_likelihood:
            tables["log_likelihood"][place] = problem.noise.log_likelihood(problem.data, predicted, own_values)
    groups |= {
        name: xarray.Dataset({"y": ((*_SAMPLE, "reading"), t)}, counters | readings) for name, t in tables.items()
    }
    idata = from_groups({name: group for name, group in groups.items() if group.data_vars}, attrs)
    if request.store is None:
        return idata
    save(idata, request.store)
    return load(request.store, lazy=True)


def provenance(engine: str, seed: int, settings: Mapping[str, Any], *, exact: bool, tolerance: float) -> dict[str, Any]:
    """How a result was made, as attributes that NetCDF can hold."""
    return {
        "engine": engine,
        "exact": int(exact),
        "tolerance": float(tolerance),
        "seed": str(seed),
        "settings": json.dumps(settings, default=lambda value: getattr(value, "__name__", None) or str(value)),
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "bayesinv",
        "versions": versions(),
    }


def _model(problem: Problem) -> dict[str, str]:
    described = {"prior": repr(problem.prior), "noise": repr(problem.noise)}
    described["hyperpriors"] = json.dumps({name: repr(p) for name, p in problem.unknowns.items()})
    boundary = getattr(problem.prior, "boundary", None)
    return described | ({"prior_boundary": boundary} if boundary else {})


def _is_level(problem: Problem) -> bool:
    """Whether `noise_std` has the unit of the data: it may also be relative, or a factor on error bars."""
    return not problem.noise.is_relative and problem.noise.weighting(problem.data).uniform == 1


def _label(problem: Problem, key: str) -> dict[str, str]:
    attrs = {"long_name": problem.stated["labels"].get(key), "units": problem.units.get(key)}
    return {name: text for name, text in attrs.items() if text is not None}


def predictions(
    problem: Problem, x: Array, values: Mapping[str, Array], shared: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[Array, Array], dict[str, Any], Array]]:
    """Noise-free readings for `(chain, draw, cell)` draws, in blocks: each block's place, values and readings.

    In a block the operator's parameters, and the values named in `shared`, are single numbers. The rest are columns.
    """
    fixed = [*(problem.forward.scales if isinstance(problem.forward, Parametric) else ()), *shared]
    fixed = [name for name in fixed if name in values]
    keys = np.column_stack([np.zeros(x.shape[0] * x.shape[1]), *(values[name].reshape(-1) for name in fixed)])
    owner = np.unique(keys, axis=0, return_inverse=True)[1]
    size = max(1, 2**21 // max(problem.grid.size, len(problem.data)))
    for group in np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1]):
        for block in np.split(group, range(size, len(group), size)):
            chain, draw = np.unravel_index(block, x.shape[:2])
            own: dict[str, Any] = problem.known | {name: value[chain, draw, None] for name, value in values.items()}
            own |= {name: float(own[name][0, 0]) for name in fixed}
            yield (chain, draw), own, problem.predict(np.asarray(x[chain, draw], dtype=float), own)


def _extras(problem: Problem, x: Array, values: Mapping[str, Array], rng: np.random.Generator) -> dict[str, Array]:
    """The coefficients of the extra terms, which the engines integrate out, drawn given everything else."""
    drawn = np.empty((*x.shape[:2], len(problem.extras)))
    for place, own, predicted in predictions(problem, x, values, shared=problem.noise.whitener_scales):
        whitener = problem.weighting(own)
        assert isinstance(whitener, Deflated)
        noise = own.get("noise_std", 1.0) * rng.standard_normal((len(predicted), len(problem.extras)))
        drawn[place] = whitener.coefficients(problem.data - predicted, noise)
    return {name: drawn[..., i] for i, name in enumerate(problem.extras)}


def _derived(problem: Problem, name: str, x: Array, values: Mapping[str, Array]) -> Array | None:
    """The draws of a derived quantity. If its function fails, the other draws are not lost with it."""
    known = problem.known
    try:
        with np.errstate(all="ignore"):
            rows = [
                problem.derive(name, x[place], known | {key: value[place] for key, value in values.items()})
                for place in np.ndindex(x.shape[:2])
            ]
        if rows[0] is None or np.iscomplexobj(rows[0]):
            raise InputError("it must return a real number or array")
        drawn = np.array(rows, dtype=float)
    except Exception as error:
        warn(f"The derived quantity {name!r} is left out, because its function failed: {error}. Correct it.")
        return None
    if bad := int((~np.isfinite(drawn)).reshape(len(drawn), -1).any(axis=1).sum()):
        warn(
            f"The derived quantity {name!r} is not finite in {bad} of {len(drawn)} draws, where x leaves its domain. "
            "A prior such as Positive may keep x inside it."
        )
    return frozen(drawn.reshape(*x.shape[:2], *drawn.shape[1:]))
