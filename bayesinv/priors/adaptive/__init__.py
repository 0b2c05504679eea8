"""`Adaptive`, which is one model on a curve and another on an image, a volume or a mesh."""

from typing import Any

from bayesinv.domains.base import Domain
from bayesinv.priors.adaptive.base import AdaptiveBase
from bayesinv.priors.adaptive.curve import AdaptiveCurve
from bayesinv.priors.adaptive.field import AdaptiveField


class Adaptive(AdaptiveBase):
    """A prior that finds from the data where `x` is smooth, where it has peaks or jumps, and where it is at a bound.

    It has nothing to set, and follows the units. On a 1-D grid, `x` is a sum of an unknown number of peaks and steps,
    and perhaps a smooth field, and it is sampled exactly. On an image, a volume or a mesh, the differences between
    neighbours have a covariance that varies from place to place, and the posterior is a variational approximation.

    Parameters
    ----------
    lower, upper : bounds on `x`, each a number or one value for each cell. `lower=0` suits spectra and distributions.

    Examples
    --------
    >>> problem = bi.gallery.gravity(32, rng=0).replace(prior=bi.priors.Adaptive(lower=0))
    """

    has_density = False  # until it is on a grid

    def bind(self, grid: Domain) -> Any:
        return (AdaptiveCurve if grid.is_curve else AdaptiveField)(*self.given).bind(grid)


Adaptive.register(AdaptiveField)
Adaptive.register(AdaptiveCurve)
