"""One view of any result: its grid, mean, std, band and draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Array, as_probability, central_interval
from bayesinv._core.bands import simultaneous_band
from bayesinv._core.units import with_unit
from bayesinv._estimate import Estimate
from bayesinv.domains.base import Domain
from bayesinv.domains.stored import restore
from bayesinv.errors import InputError

_FOR_A_BAND = 4000  # draws


@dataclass(frozen=True, eq=False)
class Summary:
    """Arrays shaped like the grid; `draws` has one more axis in front. A single estimate has no `std` or `band`."""

    grid: Domain
    name: str
    mean: Array
    std: Array | None = None
    band: tuple[Array, Array] | None = None
    draws: Array | None = None
    truth: Array | None = None
    label: str = "x"


def is_idata(result: Any) -> bool:
    """Whether `result` is ArviZ data, of either generation, with a posterior."""
    return hasattr(result, "groups") and hasattr(result, "posterior")


def summarize(result: Any, prob: float = 0.95, draws: int = 0, *, simultaneous: bool = False) -> Summary:
    """Summarize ArviZ data with an `x`, an `Estimate`, or anything with `.grid`, `.mean` and `.interval(prob)`."""
    prob = as_probability(prob)
    if isinstance(result, Summary):  # made once for several pictures
        return result
    if simultaneous and not isinstance(result, Estimate):
        summary = summarize(result, prob)
        memory.require(24 * _FOR_A_BAND * summary.grid.size, "A simultaneous band", "Use one on fewer cells.")
        summary = summarize(result, prob, _FOR_A_BAND)
        if summary.draws is None:
            raise InputError(f"A simultaneous band is made from draws, and a {type(result).__name__} has none. Sample.")
        some = summary.draws[np.linspace(0, len(summary.draws) - 1, min(draws, len(summary.draws)), dtype=int)]
        return replace(summary, band=simultaneous_band(summary.draws, prob), draws=some if draws else None)
    if is_idata(result):
        return _of_draws(to_groups(result), prob, draws)
    problem = getattr(result, "problem", None)
    known = {"truth": problem.truth, "label": problem.labels.get("x", "x")} if problem is not None else {}
    if isinstance(result, Estimate):
        return Summary(result.problem.grid, result.method, result.x, **known)
    if not hasattr(result, "interval"):
        raise InputError(f"Expected a result of sample, posterior or a regularizer; got {type(result).__name__}.")
    shown = result.draw(draws, rng=0) if draws and hasattr(result, "draw") else None  # a picture should repeat
    std = getattr(result, "std", None)
    return Summary(result.grid, "posterior mean", result.mean, std, result.interval(prob), shown, **known)


def _of_draws(groups: dict[str, Any], prob: float, draws: int) -> Summary:
    if "x" not in groups["posterior"]:
        raise InputError('The posterior has no variable "x". Rename the unknown to that.')
    x = groups["posterior"]["x"].transpose("chain", "draw", ...)
    grid = restore(x, groups.get("constant_data"))
    count = x.shape[0] * x.shape[1]
    # In slabs of the first axis, so that draws on disk are never all in memory.
    size = max(1, 2**24 * grid.shape[0] // (count * grid.size))
    slabs = []
    for start in range(0, grid.shape[0], size):
        block = np.asarray(x[:, :, start : start + size], dtype=float).reshape(count, -1, *grid.shape[1:])
        ends = central_interval(block, prob)
        slabs.append(np.stack([block.mean(axis=0), block.std(axis=0, ddof=min(1, count - 1)), *ends]))
    mean, std, lo, hi = np.concatenate(slabs, axis=1)
    picked = np.divmod(np.linspace(0, count - 1, min(draws, count), dtype=int), x.shape[1])
    shown = [np.asarray(x[chain, picked[1][picked[0] == chain]]) for chain in np.unique(picked[0])]
    truth = groups.get("constant_data", {}).get("truth")
    truth = None if truth is None else np.asarray(truth)
    label = with_unit(x.attrs.get("long_name", "x"), x.attrs.get("units"))
    return Summary(grid, "posterior mean", mean, std, (lo, hi), np.concatenate(shown) if shown else None, truth, label)
