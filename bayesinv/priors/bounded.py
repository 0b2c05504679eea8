"""Priors that are truncated at bounds on the cells."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import as_bound
from bayesinv.domains.base import Domain, on_grid
from bayesinv.errors import InputError
from bayesinv.priors.base import Prior
from bayesinv.priors.constraints import Constraints
from bayesinv.priors.matern import Matern
from bayesinv.priors.restricted import Restricted


class Bounded(Restricted):
    """A prior that is truncated to `lower ≤ x ≤ upper`, and normalized again.

    The fraction of the prior that lies inside the bounds depends on its scales, and in general has no formula. So a
    scale is inferred only where that fraction is known:

    - `std` is inferred if every finite bound is at the prior's mean (as in `Positive` with no mean), since the fraction
      is then the same for all `std`, and for a `Gaussian` of independent components. Otherwise it must be a number.
      Left out of a `Matern` between two bounds, it is fixed at the distance from the mean to the farther one.
    - A `Matern` length is never inferred. Left out, it is fixed at a twentieth of the grid's extent.

    The values that were fixed show in the repr, in `problem.known` and in the attributes of the draws.

    Parameters
    ----------
    prior : a Gaussian, sparse or `Constrained` prior. By default `Matern(nu=0.5)`, which is rough enough to lie near a
        bound in one place and to peak in another.
    lower, upper : a number, or one value for each cell. They may be infinite.

    Examples
    --------
    >>> prior = bi.priors.Bounded(lower=0, upper=1)
    >>> problem = bi.Problem(np.eye(3), [0.2, 1.1, 0.7], prior=prior)
    """

    description = "a prior truncated to bounds"

    def __init__(self, prior: Prior | None = None, *, lower: Any = None, upper: Any = None) -> None:
        low, high = as_bound(lower, -np.inf, "lower"), as_bound(upper, np.inf, "upper")
        self._start(Matern(nu=0.5) if prior is None else prior, low, high)
        if np.isinf(low).all() and np.isinf(high).all():
            raise InputError("Bounded has no finite bound. Give lower= or upper=, or use the prior by itself.")

    def _own_limits(self, grid: Domain) -> Constraints:
        return Constraints(on_grid(self.given[1], grid, "lower"), on_grid(self.given[2], grid, "upper"))

    def __repr__(self) -> str:
        low, high = (f"{end:g}" if end.ndim == 0 else f"<{end.size} values>" for end in self.given[1:])
        return f"priors.Bounded({self._inside()}, lower={low}, upper={high})"


class Positive(Bounded):
    """A prior that is truncated to `x ≥ 0`, and normalized again.

    With no `mean`, its `std` is inferred as usual. A `Matern` length cannot be: left out, it is fixed at a twentieth of
    the grid's extent. `Bounded` says why. For a Gaussian prior the MAP estimate is that of `regularize.nonnegative`.

    Parameters
    ----------
    prior : a Gaussian, sparse or `Constrained` prior. By default `Matern(nu=0.5)`.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(3), [0.2, -0.1, 0.7], prior=bi.priors.Positive())
    """

    description = "a prior truncated to non-negative values"

    def __init__(self, prior: Prior | None = None) -> None:
        super().__init__(prior, lower=0.0)

    def __repr__(self) -> str:
        return f"priors.Positive({self._inside()})"
