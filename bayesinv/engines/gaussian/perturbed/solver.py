"""Solves at one value of the lengths and operator parameters: the mean, draws, and variances of functionals."""

from functools import cached_property

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import conjugate
from bayesinv.engines.gaussian.perturbed.systems import Dual, System, batch_size, signs
from bayesinv.engines.gaussian.perturbed.tuning import Recipe, improper, probed
from bayesinv.errors import warn


class Solver:
    """Solves near the reference `lam`, each to the error `goal` in the units of the whitened data.

    `floor` lies under the preconditioned eigenvalues. If it is left out, probes find it.
    """

    def __init__(self, system: System, recipe: Recipe, lam: float, goal: float, floor: float | None = None) -> None:
        self.system, self.lam, self.goal, self.preconditioner = system, lam, goal, recipe.at(lam)
        if floor is None and not isinstance(system, Dual):
            floor = probed(system, self.preconditioner, lam, signs(2, system.size, np.random.default_rng(1))).floor
        self.floor = None if isinstance(system, Dual) else floor

    def _solve(self, rhs: Array, lam: Array, goal: Array | float, start: Array | None = None) -> conjugate.Solution:
        if start is not None:
            rhs = rhs - self.system.data_term(start) - lam[:, None] ** 2 * self.system.prior_term(start)
        floor = None if self.floor is None else self.floor * np.minimum(lam / self.lam, 1) ** 2
        x, errors, steps = np.empty(rhs.shape), np.empty(len(rhs)), np.empty(len(rhs), dtype=int)
        goals, size = np.broadcast_to(goal, len(rhs)), batch_size(self.system.operator)
        for rows in (slice(first, first + size) for first in range(0, len(rhs), size)):
            product, floors = self.system.product(lam[rows]), None if floor is None else floor[rows]
            try:
                found = conjugate.solve(product, self.preconditioner, rhs[rows], goals[rows], floors)
            except conjugate.SingularError:
                raise improper() from None
            x[rows], errors[rows], steps[rows] = found.x, found.errors, found.steps
        return conjugate.Solution(x if start is None else x + start, errors / goal, steps)

    @cached_property
    def mean(self) -> Array:
        """The solution for the data at the reference `λ`, from which other solves start."""
        rhs = self.system.right_side(self.system.data)[None]
        return self._solve(rhs, np.array([self.lam]), self.goal).x.reshape(-1)

    def estimates(self, data: Array, lam: Array, goal: float, start: Array | None = None) -> tuple[Array, float]:
        """Tikhonov's `x - center` for whitened `data` at each `λ`, and the largest error over `goal`."""
        rhs = np.broadcast_to(self.system.right_side(data), (len(lam), self.system.size))
        found = self._solve(rhs, lam, goal, start)
        return self.system.to_x(found.x), float(found.errors.max())

    def draws(
        self, sigma: Array, tau: Array, tolerance: float, noise: np.random.Generator, prior: np.random.Generator
    ) -> conjugate.Solution:
        """A draw of `x` for each pair of scales. Its error is in posterior stds."""
        system = self.system
        data = system.data + sigma[:, None] * noise.standard_normal((len(sigma), len(system.data)))
        rhs, x = system.perturbation(sigma[:, None], tau[:, None], prior)
        found = self._solve(system.right_side(data) + rhs, sigma / tau, tolerance * sigma, self.mean)
        return conjugate.Solution(system.prior.center + x + system.to_x(found.x), tolerance * found.errors, found.steps)

    def variances(self, functionals: Array, lam: float, tolerance: float) -> tuple[Array, float]:
        """Each variance of `fᵀx` over `σ²`, to a relative `tolerance²`; and the largest error over its goal."""
        system, lams = self.system, np.full(len(functionals), lam)
        rhs = system.loads(functionals)
        # The goal is relative to the answer, so it is tightened until the two agree.
        unit = lam**2 if isinstance(system, Dual) else 1.0  # a residual r moves such a variance by at most ‖r‖²/λ⁴
        scale = np.sqrt(np.abs(conjugate.dots(rhs, self.preconditioner.solve(rhs))) / unit)
        scale = np.where(scale > 0, scale, 1)
        solutions = None
        while True:
            found = self._solve(rhs, lams, tolerance * unit * scale, solutions)
            solutions, variances = found.x, system.variances(functionals, found.x, lam)
            reached = np.where(variances > 0, np.sqrt(np.abs(variances)), scale * np.where(rhs.any(axis=1), 0.01, 1))
            if (reached > scale / 2).all() or found.errors.max() > 1:
                return variances, float(found.errors.max())
            scale = np.minimum(scale, reached)


def shortfall(reached: float, tolerance: float) -> tuple[str, ...]:
    """Warn, and return the flag, if solves ended with an error above the tolerance."""
    if reached <= tolerance:
        return ()
    flag = (
        f"The iterations stopped at an error of up to {reached:.2g} posterior stds, short of the tolerance "
        f"{tolerance:g}: rounding, or the limit of {conjugate.MOST_STEPS} steps, ended them. The error bars may be "
        'wrong by that much. Use an operator in double precision, a prior such as Smooth(order=1), or method="exact".'
    )
    warn(flag)
    return (flag,)
