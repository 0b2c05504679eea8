"""`band`: the credible band of any result, as numbers."""

from typing import Any

from bayesinv._core.arrays import Array
from bayesinv._summary import summarize
from bayesinv.errors import InputError


def band(result: Any, prob: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
    """The credible band of `x`.

    Parameters
    ----------
    result : what `sample` or `posterior` returns.
    prob : the probability that the band holds `x`.
    simultaneous : whether that holds for all of `x` at once, and not for each cell by itself. Such a band is wider.
        It is found from up to 4,000 draws.

    Returns
    -------
    The lower and the upper end, each shaped like the grid.

    Examples
    --------
    >>> idata = bi.sample(bi.gallery.gravity(32, rng=0), rng=0)
    >>> lower, upper = bi.assess.band(idata, simultaneous=True)
    """
    ends = summarize(result, prob, simultaneous=simultaneous).band
    if ends is None:
        raise InputError("A single estimate has no band. Pass the result of sample or posterior.")
    return ends
