"""The ranks of a calibration."""

from typing import Any

import numpy as np
import scipy

from bayesinv.errors import InputError
from bayesinv.plot import style


def ranks(calibration: Any, *, bins: int = 10) -> Any:
    """A histogram of the truth's rank for each quantity, over the range that holds 99% of a right engine's bars.

    A U shape means that the posterior is too narrow, a hump too wide, and a slope biased.

    Parameters
    ----------
    calibration : what `calibrate` returned.
    bins : the count of bars.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> problem = bi.gallery.shaw(8, rng=0).replace(prior=bi.priors.Gaussian(std=1))
    >>> axes = bi.plot.ranks(bi.calibrate(problem, 20, rng=0, executor=1))
    """
    import matplotlib.pyplot as plt

    if not hasattr(calibration, "ranks"):
        raise InputError(f"plot.ranks needs the result of calibrate; got {type(calibration).__name__}.")
    count = len(calibration.ranks)
    columns = min(count, 4)
    rows = -(-count // columns)
    size = (2.1 * columns + 0.5, 1.5 * rows + 0.8)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (name, own) in zip(axes.flat, calibration.ranks.items(), strict=False):
        style.axes(ax).set_title(style.text(name), fontsize="medium")
        band = ax.axhspan(*scipy.stats.binom.interval(0.99, len(own), 1 / bins), color=style.DATA, alpha=0.2, lw=0)
        ax.stairs(*np.histogram(own, bins, (0, 1)), color=style.POSTERIOR, lw=2)
        ax.margins(x=0.02)
    for ax in axes.flat[count:]:
        ax.set_visible(False)
    figure.supxlabel("fraction of the posterior below the truth", fontsize="medium")
    figure.supylabel("runs", fontsize="medium")
    figure.legend([band], ["99% of a right engine's bars"], loc="outside upper right", frameon=False)
    return axes.reshape(-1)[:count]
