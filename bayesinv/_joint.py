"""Several data sets of one unknown."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bayesinv._core.readings import Readings
from bayesinv.errors import InputError
from bayesinv.noise.blocks import Blocks
from bayesinv.operators.base import Operator
from bayesinv.operators.combine import Stacked, StackedNonlinear
from bayesinv.operators.parametric import Parametric
from bayesinv.priors.matern import Matern
from bayesinv.problem import Problem, as_problem


def joint(**problems: Problem) -> Problem:
    """One problem from several that measure the same `x`, each with its own operator and noise.

    The scales and extra terms of `joint(a=..., b=...)` are named `noise_std_a`, `baseline_b` and so on. Operator
    parameters and derived quantities of one name are shared. State the prior on one problem, or the same on several.

    Parameters
    ----------
    problems : two or more problems on one grid, each under a name.

    Returns
    -------
    A `Problem` whose data are theirs, end to end.

    Examples
    --------
    >>> shallow, deep = bi.gallery.gravity(16, rng=0), bi.gallery.gravity(16, rng=1, depth=0.5)
    >>> both = bi.joint(shallow=shallow, deep=deep)
    """
    if len(problems) < 2:
        raise InputError("joint needs two or more problems by name, as in joint(a=first, b=second).")
    parts = {name: as_problem(problem) for name, problem in problems.items()}
    members = list(parts.values())
    grid = members[0].grid
    for name, problem in parts.items():
        if problem.grid != grid:
            raise InputError(f"{name} is on {problem.grid!r}, but the first is on {grid!r}. Use one grid for all.")
        if problem.frame is not None:
            raise InputError(f'{name} has boundary="unknown", whose margin joint cannot add. Join problem.extended.')
        if len(problem.noise.data_sets(len(problem.data))) > 1:
            raise InputError(f"{name} is itself joined. Pass all the single problems to one call of joint.")
    if len(units := {problem.units["x"] for problem in members if "x" in problem.units}) > 1:
        raise InputError(f"The problems have x in different units: {' and '.join(sorted(units))}. State it in one.")
    noise = Blocks({name: (problem.noise, len(problem.data)) for name, problem in parts.items()})
    data = np.concatenate([problem.data for problem in members])
    extras = {}
    for block, problem in zip(noise.blocks, members, strict=True):
        for name, pattern in problem.extras.items():
            extras[f"{name}_{block.name}"] = np.pad(pattern, (block.rows.start, len(data) - block.rows.stop))
    return Problem(
        _forward(members),
        data,
        noise=noise,
        prior=_prior(members),
        grid=grid,
        truth=next((problem.truth for problem in members if problem.truth is not None), None),
        derived={name: f for problem in reversed(members) for name, f in problem.derived.items()},
        extras=extras,
        at=_places(members),
        labels=_shared([problem.stated["labels"] for problem in members]),
        units=_shared([problem.units for problem in members]),
    )


def _places(members: list[Problem]) -> Any:
    """Those of all the readings, if each data set is a single series that has them."""
    places = [p.at for p in members if p.at is not None and p.at.ndim == 1 and not p.readings.is_complex]
    return np.concatenate(places) if len(places) == len(members) else None


def _shared(texts: list[Mapping[str, str]]) -> dict[str, str]:
    """Of labels or units: that of `x`, and those of the data and their places where all the data sets agree."""
    shared = {key: text for key, text in texts[0].items() if all(own.get(key) == text for own in texts)}
    return next(({"x": own["x"]} for own in texts if "x" in own), {}) | shared


def _prior(members: list[Problem]) -> Any:
    stated = [problem.stated["prior"] for problem in members]
    stated = [prior for prior in stated if not _same(prior, Matern())] or stated[:1]
    if not all(_same(prior, stated[0]) for prior in stated):
        raise InputError("The problems have different priors, and one unknown has one. State it on one problem only.")
    return stated[0]


def _same(a: Any, b: Any) -> bool:
    """Whether two priors were stated alike, compared attribute by attribute."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b)
    if hasattr(a, "nnz"):
        return bool(a.shape == b.shape and not (a != b).nnz)
    if isinstance(a, dict):
        return all(_same(a[key], b[key]) for key in a.keys() & b.keys())
    if type(a).__module__.startswith("bayesinv.") and not hasattr(a, "source"):
        return _same(vars(a), vars(b))
    return bool(a == b or (hasattr(getattr(a, "source", None), "dist") and repr(a) == repr(b)))


def _forward(members: list[Problem]) -> Any:
    parametric = [problem.forward for problem in members if isinstance(problem.forward, Parametric)]
    if all(problem.is_linear for problem in members):
        if not parametric:
            return _stack(members)
        return Parametric(partial(_stack, members), **{k: v for p in reversed(parametric) for k, v in p.scales.items()})
    if parametric:
        raise InputError("A Parametric operator cannot be joined with a nonlinear one. Make its parameters part of x.")
    parts = [(p.forward, Readings(p.data.shape) if p.is_linear else p.readings) for p in members]
    return StackedNonlinear(parts, members[0].grid)


def _stack(members: list[Problem], /, **values: float) -> Operator:
    return Stacked([problem.operator(values) for problem in members], members[0].grid)
