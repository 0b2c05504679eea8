"""The scales, and a Gaussian at those scales, that set the coordinates of the reflecting kernels."""

from typing import NamedTuple

import numpy as np

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.polyhedra import half_spaces, interior_point
from bayesinv.engines.gibbs.inputs import DataSet, Scales
from bayesinv.engines.propagation import DAMPING, Coordinates, Sites

_ROUNDS = 150


class Reference(NamedTuple):
    """At the log scales `logs`, `z = center + root @ u` with `u` about standard normal. `center` is strictly inside.

    `precision` is that of the site of each row of the coordinates.
    """

    precision: Array
    logs: Array
    center: Array
    root: Array


def terms_of(sets: list[DataSet], coordinates: Coordinates) -> list[Array]:
    """The `[J r]` of each data set, and then of the prior. The density is `Π exp(-‖J z - r‖² / 2σ²) / σ^count`."""
    reduced = [part.reduced(coordinates.origin) for part in sets]
    return [
        *(np.column_stack([term[:, :-1] @ coordinates.basis, term[:, -1]]) for term in reduced),
        coordinates.penalty,
    ]


def fit(terms: list[Array], scales: Scales, coordinates: Coordinates) -> Reference:
    """Expectation propagation for the inequalities, in turns with MacKay's update of the scales."""
    sites, logs = Sites(coordinates), scales.start.copy()
    before, least = np.zeros(len(sites.rows)), None
    for _ in range(_ROUNDS):
        found = sites.solve([term * np.exp(-log) for term, log in zip(terms, logs, strict=True)])
        used_precision, used_logs = sites.precision, logs.copy()
        mean, variance = sites.marginals(found)
        least = EPS**3 * variance if least is None else least
        if (variance < least).any():  # inequalities that leave no room squeeze it without end
            break
        sites.update(mean, variance)
        for i in scales.unknown:  # it discounts the directions that the term itself sets
            count = scales.counts[i] - ((terms[i][:, :-1] @ found.root * np.exp(-logs[i])) ** 2).sum()
            square = ((terms[i][:, :-1] @ found.mean - terms[i][:, -1]) ** 2).sum()
            logs[i] += DAMPING * np.clip(scales.peak(i, max(count, 0.0), square) - logs[i], -4, 4)
        settled = np.abs(np.r_[logs - used_logs, before / variance - 1]).max(initial=0) < 0.02
        if settled and ((sites.lower < mean) & (mean < sites.upper)).all():
            break
        before = variance
    center, heights = found.mean, coordinates.rows @ found.mean
    region = half_spaces(coordinates.rows @ found.root, coordinates.lower - heights, coordinates.upper - heights)
    if not (region[1] > 0).all():
        center = center + found.root @ interior_point(*region)
    precision = np.zeros(len(sites.used))
    precision[sites.used] = used_precision
    return Reference(precision, used_logs, center, found.root)
