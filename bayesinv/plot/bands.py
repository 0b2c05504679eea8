"""The posterior of `x`, as a curve with its band."""

from dataclasses import replace
from typing import Any

from bayesinv._core.arrays import as_array, as_count
from bayesinv._summary import summarize
from bayesinv.domains.grid import on_grid
from bayesinv.plot.curves import curve
from bayesinv.plot.images import image


def band(result: Any, *, prob: float = 0.95, draws: int = 0, truth: Any = None, ax: Any = None) -> Any:
    """Plot the mean, the central band of probability `prob` at each point, some `draws`, and the truth if known.

    `result` comes from `sample`, `posterior`, `map_estimate` or a regularizer. Returns the axes. An image is handed
    to `plot.image`.
    """
    grid = getattr(getattr(result, "problem", result), "grid", None)
    if (grid.ndim if grid is not None else getattr(getattr(result, "posterior", {}).get("x"), "ndim", 3) - 2) > 1:
        return image(result, prob=prob, draws=draws, truth=truth, ax=ax)
    summary = summarize(result, prob, as_count(draws, "draws", least=0))
    if truth is not None:
        summary = replace(summary, truth=on_grid(as_array(truth, "truth"), summary.grid, "truth"))
    return curve(summary, prob, ax)
