"""A Gaussian prior given linear equalities, which is Gaussian again."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.roots import Root, svd
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.priors.base import GaussianPrior, Prior
from bayesinv.priors.constraints import ROUNDING


class Conditioned(GaussianPrior):
    """The bound Gaussian `free`, given `rows @ x = levels` for orthonormal rows. `stated` is what the user wrote.

    The conditional mean does not depend on `prior_std`. If the length is unknown, it is the one at the typical length.
    """

    description = "a Gaussian prior conditioned on linear equalities"
    free: GaussianPrior
    rows: Array
    stated: Prior

    def __init__(self, free: GaussianPrior, rows: Array, levels: Array, stated: Prior) -> None:
        self._set(free=free, rows=rows, stated=stated, grid=free.grid, boundary=free.boundary)
        unknown = {name: free.scales[name] for name in free.length_names if not isinstance(free.scales[name], float)}
        typical = {name: (scale or free.default_hyperprior(name, 1.0)).median for name, scale in unknown.items()}  # type: ignore[union-attr]
        root, gain = self._condition(free.length_in(typical))
        mean = free.center + gain @ (levels - rows @ free.center)
        missed = levels - rows @ mean
        if np.linalg.norm(missed) > 1e-6 * max(np.linalg.norm(levels), np.linalg.norm(free.center)):
            raise InputError(
                "No x that the prior allows meets the equalities: its covariance is singular, and its range misses "
                "them. Remove one, or use a rougher prior."
            )
        if not root.basis.size and not root.null.size:
            raise InputError("The equalities fix all of x, and leave nothing to infer. Remove one.")
        self._start(mean + missed @ rows, free.scales)

    def _condition(self, length: float | None) -> tuple[Root, Array]:
        """The conditional root, and the matrix that turns what the mean misses the equalities by into its shift."""
        root = self.free.root(length)
        # Improper directions meet as many of the equalities as they can, at no cost.
        left, sizes, right = svd(self.rows @ root.null, full=True)
        count = int((sizes > max(ROUNDING, 100 * root.accuracy)).sum())
        gain = root.null @ (right[:count].T / sizes[:count]) @ left[:, :count].T
        null, rest = root.null @ right[count:].T, left[:, count:].T
        basis = root.matrix - gain @ (self.rows @ root.matrix)
        left, sizes, right = svd(rest @ self.rows @ basis, full=True)
        count = int((sizes > ROUNDING * np.linalg.norm(np.abs(self.rows) @ np.abs(root.matrix))).sum())
        gain = gain + basis @ (right[:count].T / sizes[:count]) @ left[:, :count].T @ rest
        basis = basis @ right[count:].T
        basis -= self.rows.T @ (self.rows @ basis) + null @ (null.T @ basis)
        return Root(basis, null, root.accuracy), gain

    @cached_property
    def _fixed_root(self) -> Root:
        return self._condition(None)[0]

    def _root(self, length: Any) -> Root:
        return self._fixed_root if length is None else self._condition(length)[0]

    @property
    def length_names(self) -> tuple[str, ...]:
        return self.free.length_names

    def length_in(self, values: Values) -> Any:
        return self.free.length_in(values)

    def with_boundary(self, boundary: str | None) -> Any:
        return self.stated.with_boundary(boundary)

    def with_sensitivity(self, sensitivity: Callable[[], Array]) -> Any:
        free = self.free.with_sensitivity(sensitivity)
        return self if free is self.free else Conditioned(free, self.rows, self.rows @ self.mean, self.stated)

    def bind(self, grid: Domain) -> Any:
        return self.stated.bind(grid)

    @property
    def relative_std(self) -> Array | float:
        return self.free.relative_std

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return self.free.default_hyperprior(name, size)

    def __repr__(self) -> str:
        return repr(self.stated)
