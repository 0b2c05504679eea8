"""The integral of a density with one peak on a line, from about a dozen values, to better than 1e-3."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from bayesinv._core.linalg.evaluations import Evaluations, IrregularError, dyadic
from bayesinv._core.linalg.lattice import Cubature
from bayesinv._core.linalg.trapezoid import log_sum

_SCAN = 1.5
_STEP = 1.2  # in standard deviations; the trapezoid rule then errs by 2e-6 for a normal density, and more with skew
_TAIL, _ERROR = 2e-5, 4.5e-4
_WIDEST = 0.35  # a peak wider than this step may have tails that matter
_MOST_NODES = 40


def on_line(log_density: Callable[[float], float]) -> Cubature | None:
    """The trapezoid rule, with a step that is fitted to the peak. None if that is wide, or may not be the only one."""
    values = Evaluations(lambda point: log_density(point[0]), _MOST_NODES)
    try:
        center, step = _peak(values)
        if step > _WIDEST:
            return None
        while True:
            nodes = np.array(_side(values, center, -step)[:0:-1] + _side(values, center, step))
            logs = np.array([values(place) for place in nodes.tolist()])
            total = float(log_sum(logs))
            # A shifted rule, on interpolated values, shows the error.
            shifted = CubicSpline(nodes, logs - total)(
                np.add.outer([step / 4, step / 2], np.r_[nodes[0] - step, nodes])
            )
            shifted[:, [0, -1]] = np.minimum(shifted[:, [0, -1]], logs[[0, -1]] - total)
            if (error := float(np.abs(np.exp(shifted).sum(axis=1) - 1).max())) <= _ERROR:
                break
            step /= 2
    except IrregularError:
        return None
    places, heights = values.table()
    rises = np.diff(heights) > 0
    if not rises[places[1:] <= nodes[0]].all() or rises[places[:-1] >= nodes[-1]].any():
        return None
    return Cubature(nodes[:, None], np.exp(logs - total), total + math.log(step), 2 * (error + _TAIL), np.array([step]))


def _peak(values: Evaluations) -> tuple[float, float]:
    """A node near the peak, and a step that suits its width."""
    for place in (0, -1, 1, -2):
        values(_SCAN * place)
    for _ in range(_MOST_NODES):
        places, logs = values.table()
        best = float(places[i := int(np.argmax(logs))])
        if i in (0, len(places) - 1):
            values(best + (_SCAN if i else -_SCAN))
            continue
        spline, (lo, hi) = CubicSpline(places, logs), places[[i - 1, i + 1]]
        between = np.linspace(best + 0.8 * (lo - best), best + 0.8 * (hi - best), 1001)
        top = float(between[np.argmax(spline(between))])
        if (bend := -float(spline(top, 2))) <= 0 or abs(top - best) > (width := bend**-0.5):
            values(dyadic(top))
            continue
        step = dyadic(_STEP * width)
        if step and 0.4 * _STEP**2 < 2 * logs[i] - values(best - step) - values(best + step) < 1.25 * _STEP**2:
            return best, step
    raise IrregularError


def _side(values: Evaluations, center: float, step: float) -> list[float]:
    """Nodes from the centre outwards, until what a geometric series would leave beyond them is negligible."""
    nodes = [center]
    while True:
        nodes.append(nodes[-1] + step)
        last, before = values(nodes[-1]), values(nodes[-2])
        if last < before and 2 * last - before - math.log(-math.expm1(last - before)) < values(center) + math.log(
            _TAIL
        ):
            return nodes
