"""Whether the data favour peaks and steps over a stationary Gaussian prior. It needs no sampling."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from bayesinv._core.arrays import Array, rms
from bayesinv._core.scales import Values
from bayesinv.assess.verdict import Finding
from bayesinv.domains.grid import as_grid
from bayesinv.problem import Problem

_CELLS = 1024  # beyond these, or this many entries of the operator, it would not be quick
_ENTRIES = 4e6
_PLACES = 128
_WIDTHS = 0.01 * 1.5 ** np.arange(8)  # of Gaussian peaks, and then the lengths of the field, in the grid's extent
_LENGTHS = (0.02, 0.05, 0.12, 0.3, 0.8)
_SIZES = (0.0, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0, 5.0)  # of the field, in that of x
_MOST_ATOMS = 8
_STRONG = 5.0  # a log Bayes factor


def of_shape(problem: Problem, x: Array, values: Values) -> Iterator[Finding]:
    """A remark, if a curve's data favour `Adaptive`. `x` and `values` are typical of its fit under a Gaussian prior."""
    grid = problem.grid
    if problem.prior.gaussian is None or not (problem.is_linear and problem.noise.is_gaussian and grid.is_curve):
        return
    if grid.labels is not None or not 16 <= grid.size <= _CELLS or grid.size * len(problem.data) > _ENTRIES:
        return
    if (gain := log_bayes_factor(problem, x, values)) > _STRONG:
        yield Finding(
            "peaks or steps",
            f"The data favour a few peaks or steps over a curve that is alike everywhere, by about {gain:.0f} in log "
            "evidence. A Gaussian prior blurs those, and rings beside them.",
            "Try prior=priors.Adaptive(), or Adaptive(lower=0) if x cannot be negative.",
            is_remark=True,
        )


def log_bayes_factor(problem: Problem, x: Array, values: Values) -> float:
    """Roughly, that of the best Matérn field with a few atoms, which are picked greedily, to the best with none."""
    whitener, operator, center = problem.weighting(values), problem.operator(values), problem.prior.center
    noise, size = values.get("noise_std", 1.0), rms(x - center)
    columns = whitener.apply(operator.to_dense().T) * size / noise
    data = whitener.apply(problem.data - operator.apply(center)) / noise
    left, gains, right = np.linalg.svd(columns, full_matrices=False)
    seen = gains > 1e-2
    if not seen.any():
        return 0.0
    design, data = left[:, seen] * gains[seen], right[seen] @ data
    axis = as_grid(problem.grid).axes[0]
    t = (axis.centers - axis.edges[0]) / axis.extent
    lags = t - t[np.unique(np.linspace(0, len(t) - 1, _PLACES).astype(int)), None]
    atoms = 2 * np.vstack([lags >= 0, *(np.exp(-0.5 * (lags / width) ** 2) for width in _WIDTHS)]) @ design
    # The chance of one atom of those that are tried: half are steps, and near neighbours fit about as well.
    log_priors = -np.log(np.repeat([1, *[len(_WIDTHS)] * len(_WIDTHS)], len(lags)) * 2.0 * len(lags))
    without, best = -np.inf, -np.inf
    for length, is_smooth in product(_LENGTHS, (False, True)):
        gaps = np.abs(t[:, None] - t) / length
        covariance = np.exp(-0.5 * gaps**2) if is_smooth else (1 + 3**0.5 * gaps) * np.exp(-(3**0.5) * gaps)
        variances, vectors = np.linalg.eigh(design.T @ covariance @ design)
        turned, own, level = atoms @ vectors, data @ vectors, design.sum(axis=0) @ vectors
        for field in _SIZES:
            stds = np.sqrt(1 + field**2 * np.maximum(variances, 0))
            base = -np.log(stds).sum() - 0.5 * ((own / stds) ** 2).sum()
            flat, most = _greedy(np.vstack([level, turned]) / stds, own / stds, np.r_[0.0, log_priors])
            without, best = max(without, base + max(flat, 0.0)), max(best, base + most)
    return float(best - without)


def _greedy(atoms: Array, data: Array, log_priors: Array) -> tuple[float, float]:
    """The gains in log evidence from the first atom alone, and from the best few. Heights are standard normal."""
    moments, norms = atoms @ data, 1 + (atoms**2).sum(axis=1)
    first, total, best = 0.5 * (moments[0] ** 2 / norms[0] - np.log(norms[0])), 0.0, 0.0
    factor = np.zeros((_MOST_ATOMS, len(atoms)))
    free = np.ones(len(atoms), dtype=bool)
    for step in range(_MOST_ATOMS):
        gains = np.where(free, 0.5 * (moments**2 / norms - np.log(norms)) + log_priors, -np.inf)
        pick = int(np.argmax(gains))
        if gains[pick] < 0:
            break
        total, free[pick], pivot = total + gains[pick], False, np.sqrt(norms[pick])
        best = max(best, total)
        factor[step] = (atoms @ atoms[pick] - factor[:, pick] @ factor) / pivot
        moments = moments - factor[step] * moments[pick] / pivot
        norms = np.maximum(norms - factor[step] ** 2, 1.0)
    return float(first), best
