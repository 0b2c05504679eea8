"""`peaks`: how many peaks a curve has, and where, how wide and how large they are."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, as_count, as_probability, central_interval, frozen
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.maxima import PROMINENCE, disagreement, find_maxima
from bayesinv._summary import is_idata, summarize
from bayesinv.domains.axis import Axis
from bayesinv.domains.base import on_grid
from bayesinv.domains.grid import as_grid
from bayesinv.engines.fitted import some_draws
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem, as_problem

if TYPE_CHECKING:
    import pandas

_DRAWS = 4000  # at most, are looked at
_MEASURES = ("place", "width", "area", "height")


@dataclass(frozen=True, eq=False, repr=False)
class Peaks:
    """What `assess.peaks` returns.

    Attributes
    ----------
    probability : a Series with the probability of each number of peaks, from 0 up.
    count : the number of peaks that `table` and `draws` describe.
    table : a DataFrame with a row for each peak, in the grid's order. It has the median `place`, `width`, `area` and
        `height`, and the ends of the interval of each, as in `place_low` and `place_high`.
    draws : for each of those four, its value in each draw that has `count` peaks, shaped `(draws, count)`.
    above : for each cell, the probability that `x` is above the baseline.

    Examples
    --------
    >>> problem = bi.gallery.shaw(32, rng=0)
    >>> found = bi.assess.peaks(problem, bi.posterior(problem))
    >>> found.table[["place_low", "place_high"]]
    """

    probability: "pandas.Series[float]"
    count: int
    table: "pandas.DataFrame"
    draws: Mapping[str, Array]
    above: Array

    def __repr__(self) -> str:
        shown = ", ".join(f"{count}: {p:.0%}" for count, p in self.probability.items() if p >= 0.005)
        table = f"\nGiven {self.count}:\n{self.table.to_string(float_format='{:.4g}'.format)}" if self.count else ""
        return f"The probability of each number of peaks is {shown}.{table}"


def peaks(
    problem: Problem,
    idata: Any,
    *,
    prob: float = 0.95,
    prominence: float = PROMINENCE,
    baseline: Any = None,
    count: int | None = None,
) -> Peaks:
    """Count and measure the peaks in each draw of a curve, under any prior.

    A peak is a maximum inside the grid: a shoulder is none, and nor is a rise to either end. Its width is the full
    width at half its height, and its area is `∫ (x - baseline)`; both stop at the lowest point between it and the next
    peak. On a logarithmic grid they are in `ln t`. If the chains disagree on the number of peaks, it warns.

    Parameters
    ----------
    problem : a problem on a 1-D grid.
    idata : its draws, or its `posterior`.
    prob : the probability of the intervals.
    prominence : how far a peak must stand above the valleys beside it, as a fraction of the curve's typical range.
    baseline : a number, or one for each cell, from which heights count. By default the lower bound, or else 0.
    count : the number of peaks to describe. By default the most probable.

    Returns
    -------
    Peaks

    Examples
    --------
    >>> problem = bi.gallery.shaw(32, rng=0)
    >>> bi.assess.peaks(problem, bi.sample(problem, 200, rng=0)).probability
    """
    import pandas

    problem, prob, prominence = as_problem(problem), as_probability(prob), as_probability(prominence, "prominence")
    if not problem.grid.is_curve or problem.grid.labels is not None:
        raise InputError(f"peaks describes a curve, and {problem.grid!r} is not a row of cells. Use a 1-D Grid.")
    axis, chains = as_grid(problem.grid).axes[0], _chains(problem, idata) - _baseline(problem, baseline)
    curves = chains.reshape(-1, axis.size)
    maxima = find_maxima(curves, prominence)
    counts = np.array([len(tops) for tops in maxima])
    if message := disagreement(counts.reshape(chains.shape[:2])):
        warn(message)
    probability = pandas.Series(np.bincount(counts, minlength=4) / len(counts), name="probability")
    count = int(np.argmax(probability)) if count is None else as_count(count, "count", least=0)
    if count not in counts:
        raise InputError(f"No draw has {count} peaks. Choose one of {np.unique(counts).tolist()}, or leave count out.")
    rows = [_measure(curves[i], maxima[i], axis) for i in np.flatnonzero(counts == count)]
    draws: dict[str, Array] = {}
    columns: dict[str, Array] = {}
    for name, values in zip(_MEASURES, np.moveaxis(np.array(rows), -1, 0), strict=True):
        summary = np.array([np.median(values, axis=0), *central_interval(values, prob)])
        if name == "place":
            values, summary = axis.value(values), axis.value(summary[[0, 1, 2] if axis.sign > 0 else [0, 2, 1]])
        draws[name] = frozen(values)
        columns |= dict(zip((name, f"{name}_low", f"{name}_high"), summary, strict=True))
    table = pandas.DataFrame(columns, pandas.RangeIndex(1, count + 1, name="peak"))
    return Peaks(probability.rename_axis("peaks"), count, table, FrozenMap(draws), frozen((curves > 0).mean(axis=0)))


def _chains(problem: Problem, result: Any) -> Array:
    """Draws of `x`, shaped `(chain, draw, cell)`."""
    if is_idata(result):
        return some_draws(problem, result, _DRAWS)[0].reshape(result.posterior.sizes["chain"], -1, problem.grid.size)
    summary = summarize(result, draws=_DRAWS)
    if summary.draws is None or summary.grid != problem.grid:
        raise InputError("peaks needs draws of this problem. Pass what sample(problem) or posterior(problem) returns.")
    return summary.draws[None]


def _baseline(problem: Problem, given: Any) -> Array | float:
    if given is not None:
        return on_grid(as_array(given, "baseline"), problem.grid, "baseline")
    limits = problem.prior.constraints
    return 0.0 if limits is None else np.where(np.isfinite(limits.lower), limits.lower, 0.0)


def _measure(curve: Array, tops: Array, axis: Axis) -> Array:
    """A row of `_MEASURES` for each peak. Places are in the axis's coordinate of distances."""
    valleys = [left + int(np.argmin(curve[left:right])) for left, right in pairwise(tops)]
    ends = [0, *valleys, len(curve) - 1]
    areas = curve * axis.weights
    areas[valleys] /= 2  # each neighbour has half
    rows = np.empty((len(tops), len(_MEASURES)))
    for i, top in enumerate(tops):
        own = slice(ends[i], ends[i + 1] + 1)
        part, centers, summit = curve[own], axis.centers[own], top - ends[i]
        rise = curve[top] - max(part[: summit + 1].min(), part[summit:].min())
        # The middle of the summit is not tied to a cell, and suits a flat top too.
        place = np.mean(_crossings(part, centers, summit, curve[top] - rise / 4))
        left, right = _crossings(part, centers, summit, curve[top] - max(curve[top], rise) / 2)
        rows[i] = place, right - left, areas[own].sum(), curve[top]
    return rows


def _crossings(curve: Array, centers: Array, top: int, level: float) -> list[float]:
    """Where the curve first falls to `level` on each side of its top, or else where it ends."""
    found = []
    for side in (slice(top, None, -1), slice(top, None)):
        values, places = curve[side], centers[side]
        below = int(np.argmax(values < level))
        found.append(
            float(np.interp(level, values[[below, below - 1]], places[[below, below - 1]]) if below else places[-1])
        )
    return found
