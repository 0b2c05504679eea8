"""The posterior of `x`, as a curve with its band."""

from dataclasses import replace
from typing import Any

from bayesinv._core.arrays import as_array, as_count
from bayesinv._summary import summarize
from bayesinv.domains.base import on_grid
from bayesinv.plot.curves import curve
from bayesinv.plot.images import image


def band(
    result: Any,
    *,
    prob: float = 0.95,
    draws: int = 0,
    truth: Any = None,
    simultaneous: bool = False,
    ax: Any = None,
) -> Any:
    """Plot the mean and its band. A result in two or three dimensions is handed to `plot.image`.

    Parameters
    ----------
    result : what `sample`, `posterior`, `map_estimate` or a regularizer returned.
    prob : the probability of the band.
    draws : how many draws to show.
    truth : the true `x`, if the result does not hold it.
    simultaneous : whether the band is to hold the whole curve at once, and not each point by itself.
    ax : the axes to draw on.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.band(bi.posterior(bi.gallery.gravity(16, rng=0)), draws=3)
    """
    summary = summarize(result, prob, as_count(draws, "draws", least=0), simultaneous=simultaneous)
    if summary.grid.dimension > 1:
        return image(summary, truth=truth, ax=ax)
    if truth is not None:
        summary = replace(summary, truth=on_grid(as_array(truth, "truth"), summary.grid, "truth"))
    return curve(summary, prob, ax, simultaneous=simultaneous)
