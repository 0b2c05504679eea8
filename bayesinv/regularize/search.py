"""Finding a criterion's optimum or root, and judging whether to believe it."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import lt
from typing import Any, TypeAlias

import numpy as np
from scipy import optimize, special

from bayesinv._core.arrays import Array, frozen
from bayesinv.regularize.family import Family

Criterion: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A rule's criterion: its `values` at `parameters`, which run from the strongest regularization to the weakest.

    `target` is the value that a root-finding rule looks for. The two norms are the points of the L-curve.
    """

    label: str
    parameters: Array
    values: Array
    residual_norms: Array
    solution_norms: Array
    target: float | None = None

    def __repr__(self) -> str:
        return f"Curve({self.label}, at {len(self.parameters)} parameters)"


@dataclass(frozen=True)
class Choice:
    """A parameter, with its `flags`: for each diagnostic that fails, a word and the sentence of its warning."""

    parameter: Any
    rule: str | None = None
    curve: Curve | None = None
    flags: Mapping[str, str] = field(default_factory=dict)


def _curve(family: Family, label: str, parameters: Array, values: Array, target: float | None = None) -> Curve:
    arrays = parameters, values, np.sqrt(family.misfit(parameters)), family.size(parameters)
    return Curve(label, frozen(arrays[0]), frozen(arrays[1]), frozen(arrays[2]), frozen(arrays[3]), target)


def _at_end(family: Family, weakest: bool, fact: str) -> dict[str, str]:
    if weakest and family.capped:
        return {"max_steps": f"{fact} within max_steps, so the iteration was cut off. Raise max_steps."}
    end = "weakest" if weakest else "strongest"
    return {"boundary": f"{fact}, so the parameter is only the {end} one tried. Use another rule, or give a number."}


def thinned(family: Family) -> Array:
    """Fewer candidates, for a criterion that needs the whole residual at each."""
    candidates, most = family.candidates, 256 if family.rows < 10_000 else 48
    if len(candidates) <= most:
        return candidates
    spacing = np.geomspace if family.discrete else np.linspace
    return np.asarray(candidates[np.unique(spacing(1, len(candidates), most).round().astype(int)) - 1])


def _until_rising(criterion: Criterion, parameters: Array) -> Array:
    """The values as far as three steps uphill past a valley, since the weakest penalties take the longest solves."""
    values: list[float] = []
    for parameter in parameters:
        values.append(float(criterion(np.array([parameter]))[0]))
        if (
            len(values) > 4
            and min(values) < values[0] - 0.01 * abs(values[0])
            and all(map(lt, values[-4:], values[-3:]))
        ):
            break
    return np.array(values)


def _are_alike(family: Family, pair: Array) -> bool:
    first, second = map(family.solution, pair)
    return bool(np.linalg.norm(first - second) <= 1e-6 * np.linalg.norm(second))


def minimum(
    family: Family, criterion: Criterion, label: str, parameters: Array, *, widen: bool = False, refine: bool = True
) -> Choice:
    """The least value over `parameters`, refined between its neighbours.

    With `widen`, a least value at either end sends the search over the family's wide range; and a costly family is
    searched only as far as its first valley.
    """
    values = _until_rising(criterion, parameters) if widen and family.costly else criterion(parameters)
    parameters = parameters[: len(values)]
    usable = np.flatnonzero(np.isfinite(values))
    best = int(usable[np.argmin(values[usable])]) if usable.size else 0
    flat = usable.size < 2 or np.ptp(values[usable]) <= 1e-9 * np.abs(values[usable]).max()
    inside = not flat and usable[0] < best < usable[-1]
    settled = inside and (family.discrete or family.costly) and _are_alike(family, parameters[[best, usable[-1]]])
    if widen and not (inside or flat or family.discrete or family.costly):
        return minimum(family, criterion, label, family.wide)
    parameter, flags = float(parameters[best]), {}
    if flat:
        parameter = float(parameters[len(parameters) // 2])
        flags = {"flat": f"The {label} is flat, so it cannot choose. Use another rule, or give a number."}
    elif not inside:
        flags = _at_end(family, best == usable[-1], f"The {label} has no interior optimum")
    elif settled:
        flags = {
            "boundary": f"The {label} is best where the solution has stopped changing, so it asks for no "
            "regularization, and rounding sets the parameter. Use another rule, or give a number."
        }
    elif refine and not (family.discrete or family.costly):
        bounds = np.log(parameters[[best + 1, best - 1]] / parameter)
        found = optimize.minimize_scalar(
            lambda t: criterion(parameter * np.exp([t]))[0], bounds=bounds, method="bounded", options={"xatol": 1e-7}
        )
        parameter *= float(np.exp(found.x)) if found.fun <= values[best] else 1.0
    return Choice(parameter, None, _curve(family, label, parameters, values), flags)


def root(family: Family, criterion: Criterion, target: float, label: str, *, rising: bool = False) -> Choice:
    """The strongest regularization whose criterion is `target` or less; or, if `rising`, the weakest such."""
    wide, seen = family.wide, {}

    def excess(parameter: float) -> float:
        seen[parameter] = float(criterion(np.array([parameter]))[0])
        return (target - seen[parameter]) if rising else (seen[parameter] - target)

    if family.costly:
        # From the strong side, since the weakest penalties take by far the longest to solve.
        end = next((i for i in range(6, len(wide), 2) if excess(wide[i]) <= 0), len(wide))
        first = bisect_left(wide, True, end - 1 if end > 6 else 0, end, key=lambda p: excess(p) <= 0)
    else:  # Kaczmarz's residual need not fall steadily, so take the first crossing.
        values = criterion(wide)
        first = int(np.argmax(np.append(values > target if rising else values <= target, True)))
    flags: dict[str, str] = {}
    if first in (0, len(wide)):
        parameter = float(wide[-1 if first else 0])
        flags = _at_end(family, first > 0, f"The {label} does not cross its target")
    elif family.discrete:
        parameter = float(wide[first - rising])
    else:
        weak, strong = wide[first], wide[first - 1]
        tolerance = 1e-3 if family.costly else 1e-13
        parameter = float(optimize.brentq(excess, weak, strong, xtol=tolerance * weak, rtol=tolerance))
    if family.costly:
        wide = np.array(sorted(seen, reverse=True))
        values = np.array([seen[p] for p in wide])
    return Choice(parameter, None, _curve(family, label, wide, values, target), flags)


def safe_factor(freedom: float) -> float:
    """Noise with these degrees of freedom has a norm within this factor of its expected one, 99 times in 100."""
    return float(np.sqrt(special.chdtri(freedom, 0.01) / freedom))


def suspicion(family: Family, choice: Choice) -> dict[str, str]:
    """A flag if a solution under half as large fits the data as well as the noise allows.

    That is how rules fail: they chase a chance feature of the noise, which the operator's inverse then magnifies.
    """
    if choice.curve is None or choice.flags:
        return {}
    m, misfit = family.rows, family.misfit(np.array([choice.parameter]))[0]
    variance = max(misfit / max(m - family.fitted(choice.parameter), 1), (family.system.noise or 0.0) ** 2)
    # The second bound is for a rule that has itself aimed at the first, and met the one data set in 100 beyond it.
    allowed = max(variance * m * safe_factor(m) ** 2, misfit + variance * np.sqrt(2 * m))
    enough = choice.curve.parameters[choice.curve.residual_norms**2 <= allowed]
    if not enough.size:
        return {}
    size, smaller = (float(np.linalg.norm(family.solution(p))) for p in (choice.parameter, enough[0]))
    if size <= 2 * smaller:
        return {}
    return {
        "suspect": f"The choice {choice.parameter:.3g} is suspect: the solution has norm {size:.3g}, and one of norm "
        f"{smaller:.3g} (at {enough[0]:.3g}) fits the data within their noise. It is probably magnified noise. "
        "Look at the rule's curve, and compare with another rule."
    }
