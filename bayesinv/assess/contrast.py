"""`contrast`: whether a marked feature is real."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Array, as_probability, central_interval
from bayesinv._summary import is_idata
from bayesinv.errors import InputError

_RING = 3  # cells


@dataclass(frozen=True, repr=False)
class Contrast:
    """The posterior of a region's mean less its background's.

    Attributes
    ----------
    mean, std, interval : of that difference. The interval is central, of probability `prob`.
    brighter : the probability that the difference is positive.
    """

    mean: float
    std: float
    interval: tuple[float, float]
    prob: float
    brighter: float

    def __repr__(self) -> str:
        lo, hi = self.interval
        return (
            f"Contrast {self.mean:.3g} ± {self.std:.2g}, from {lo:.3g} to {hi:.3g} at {self.prob:.0%}; "
            f"brighter than its background with probability {self.brighter:.3f}"
        )


def contrast(result: Any, region: Any, background: Any = None, *, prob: float = 0.95) -> Contrast:
    """The posterior of the mean of `x` over a region, less its mean over a background. Cells count alike.

    Neighbouring cells err together, so this cannot be read from their separate error bars. A region that was chosen
    as the most striking of many needs stronger evidence than one that was chosen beforehand. A prior that favours
    flat areas pulls a faint contrast toward zero, so a small one does not show that nothing is there.

    Parameters
    ----------
    result : of `posterior` or `sample`.
    region, background : boolean arrays shaped like the grid. By default the background is a ring three cells wide
        around the region, which needs a curve, an image or a volume.
    prob : the probability of the interval.

    Returns
    -------
    A `Contrast`, with `.mean`, `.std`, `.interval` and `.brighter`.

    Examples
    --------
    >>> problem = bi.gallery.deblurring(32, rng=0)
    >>> disc = np.linalg.norm(problem.grid.points - 0.25, axis=-1) < 0.12
    >>> print(bi.assess.contrast(bi.posterior(problem), disc))
    """
    prob, draws = as_probability(prob), None
    if is_idata(result):
        groups = to_groups(result)
        draws = groups["posterior"]["x"]
        shape, is_product = draws.shape[2:], draws.ndim > 3 or set(groups.get("constant_data", ())) <= {"truth"}
    elif hasattr(result, "functional"):
        shape, is_product = result.grid.shape, result.grid.product is not None
    else:
        raise InputError(f"contrast needs the result of posterior or sample; got {type(result).__name__}.")
    inside = _marked(region, shape, "region")
    if background is None:
        if not is_product:
            raise InputError("These cells are not on a grid, so no ring can be drawn. Mark the background too.")
        from scipy import ndimage

        background = ndimage.binary_dilation(inside, iterations=_RING) & ~inside
    around = _marked(background, shape, "background")
    if (inside & around).any():
        raise InputError("The region and the background overlap. Pass background & ~region.")
    weights = inside / inside.sum() - around / around.sum()
    if draws is None:
        found = result.functional(weights)
        mean, std, (lo, hi) = float(found.mean), float(found.std), found.interval(prob)
        return Contrast(mean, std, (float(lo), float(hi)), prob, float(ndtr(mean / std)))
    values = np.concatenate([np.tensordot(np.asarray(chain), weights, weights.ndim) for chain in draws])
    lo, hi = central_interval(values, prob)
    brighter = float(((values > 0).sum() + 0.5) / (len(values) + 1))
    return Contrast(float(values.mean()), float(values.std(ddof=1)), (float(lo), float(hi)), prob, brighter)


def _marked(value: Any, shape: tuple[int, ...], name: str) -> Array:
    cells = np.asarray(value)
    if cells.shape != shape or not np.isin(cells, [0, 1]).all():
        raise InputError(f"{name} must be true or false in each cell, with the shape {shape}; it has {cells.shape}.")
    if not cells.any():
        raise InputError(f"The {name} has no cells. Mark some.")
    return cells.astype(bool)
