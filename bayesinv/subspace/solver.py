"""`solve`, which checks the options and joins the parts."""

from typing import Any

from bayesinv._core.arrays import Seed, as_number
from bayesinv._core.parallel.cores import Executor
from bayesinv._core.seeds import as_seed, stream
from bayesinv.domains.grid import Grid, as_grid
from bayesinv.errors import InputError
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.gaussian import Gaussian
from bayesinv.priors.matern import Matern
from bayesinv.subspace.bases import Basis, PiecewiseLinear, Subspace, as_basis
from bayesinv.subspace.constraints import as_region
from bayesinv.subspace.estimator import Estimator
from bayesinv.subspace.regression import Regression
from bayesinv.subspace.run import CONSTRAINTS, Run
from bayesinv.subspace.sampling import Sampling, as_sampling
from bayesinv.subspace.solution import Solution
from bayesinv.subspace.system import Entry, EntrySystem, Vector, as_shape, as_size, require_function
from bayesinv.subspace.underdetermined import ColumnEstimator, RowSpace


def solve(
    entry: Entry,
    rhs: Vector,
    *,
    shape: tuple[int, int],
    basis: int | Subspace | None = 50,
    weights: Vector | None = None,
    noise_std: float | None = None,
    prior: GaussianPrior | None = None,
    guess: Vector | None = None,
    constraints: Any = None,
    iterate: bool = True,
    sampling: str | Sampling = "stratified",
    samples: int = 20_000_000,
    grid: Grid | None = None,
    rng: Seed = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> Solution:
    """Solve `Ax = b` within a subspace, from sampled entries of a system too large to store or multiply.

    The result's band holds the simulation error and the measurement noise. It does not cover the part of `x` outside
    the subspace. `A` must be dense: sampling does not find isolated entries.

    Parameters
    ----------
    entry, rhs : `entry(i, j)` gives `A[i, j]` and `rhs(i)` gives `b[i]`, for broadcastable, zero-based int64 arrays.
    shape : the counts of rows and of unknowns.
    basis : a count of piecewise constant functions, or a basis. None, for few rows, solves through `AAᵀ` instead.
    weights : `weights(i)` gives the weight of a row in the sum of squares: one over its relative variance.
    noise_std : the measurement noise of a row of unit weight; 0 for exact data. Left out, it is estimated.
    prior : a Gaussian prior for the coefficients, whose mean is the prior guess and whose unknown scales are
        integrated out. By default `Matern(nu=1.5)` for a piecewise basis, and otherwise `Gaussian()`.
    guess : with `basis=None`, `guess(j)` gives the prior guess of `x[j]`.
    constraints : a `Constraint`, or several.
    iterate : whether to update the covariance of the simulation error until the solution settles, or only once.
    sampling : `"stratified"`, `"uniform"`, `"importance"`, or a `Sampling`.
    samples : how many entries to evaluate. Trial grids and constraints add theirs.
    grid : a 1-D grid across the whole domain of `x`. It gives the prior its units, and the result its points.
    rng : a seed or generator.
    executor : where the batches of samples run. The result does not depend on it.
    progress : whether to show a progress bar.

    Returns
    -------
    Solution

    Examples
    --------
    >>> system = bi.gallery.fox_goodwin.system(10**6)
    >>> options = {"shape": system.shape, "basis": bi.subspace.PiecewiseLinear(4), "samples": 100_000, "rng": 0}
    >>> lo, hi = bi.subspace.solve(system.entry, system.rhs, noise_std=0, executor=1, **options).interval()
    """
    functions = {"entry": entry, "rhs": rhs, "weights": weights, "guess": guess}
    for name, function in functions.items():
        if function is not None or name in ("entry", "rhs"):
            require_function(function, name)
    system, scheme = EntrySystem(entry, rhs, as_shape(shape), weights), as_sampling(sampling)
    n, samples, seed = system.shape[1], as_size(samples, "samples"), as_seed(rng)
    if noise_std is not None and (noise_std := as_number(noise_std, "noise_std")) < 0:
        raise InputError(f"noise_std cannot be negative; got {noise_std:g}. Use 0 for exact data.")
    if prior is not None and getattr(prior, "gaussian", None) is None:
        raise InputError(
            f"prior must be Gaussian, such as priors.Matern() or priors.Smooth(); got {prior!r}. "
            "State bounds through constraints=."
        )
    grid = Grid.uniform(0, 1, min(n, 500), name="position") if grid is None else as_grid(grid)
    if grid.ndim != 1:
        raise InputError(f"grid has shape {grid.shape}, and must be 1-D: the unknowns are numbered along one axis.")

    model: Regression | RowSpace
    if basis is None:
        if constraints or not iterate:
            option = "constraints" if constraints else "iterate=False"
            raise InputError(f"{option} cannot be used with basis=None. Choose a basis, or leave it out.")
        model = RowSpace(ColumnEstimator(system, guess, scheme, samples), _white(prior), noise_std)
    else:
        if guess is not None:
            raise InputError("guess is for basis=None. In a basis, give its coefficients as the prior's mean=.")
        subspace = as_basis(basis, n)
        # Exact data pin a few modes sharply, and a smoother prior is then too sure of the kinks between them.
        prior = prior or (Gaussian() if isinstance(subspace, Basis) else Matern(nu=1.5))
        lo, hi = grid.axes[0].edges[[0, -1]]
        # Piecewise linear coefficients are values at knots, so the first and last cells are centred on the ends.
        beyond = (hi - lo) / (2 * subspace.size - 2) if isinstance(subspace, PiecewiseLinear) else 0.0
        cells = Grid.uniform(lo - beyond, hi + beyond, subspace.size, name=grid.name)
        prior.bind(cells)  # A prior of the wrong size is refused before the samples are paid for.
        region = as_region(constraints or (), subspace, n, stream(seed, CONSTRAINTS))
        model = Regression(Estimator(system, subspace, scheme, samples), prior, cells, noise_std, region, bool(iterate))
    return Solution(Run(model.estimator, seed).extended(samples, executor, progress), model, grid, executor)


def _white(prior: GaussianPrior | None) -> GaussianPrior:
    if prior is not None and not _is_white(prior):
        raise InputError(
            f"With basis=None the prior must be priors.Gaussian() with at most one std; got {prior!r}. "
            "Give a mean through guess=, or choose a basis."
        )
    return prior or Gaussian()


def _is_white(prior: GaussianPrior) -> bool:
    """Whether it is `N(0, std² I)` at any size. One that states a value for each cell fits at most one of two sizes."""
    try:
        bound = [prior.bind(Grid.uniform(0, 1, size)) for size in (2, 3)]
    except InputError:
        return False
    return all(own.is_diagonal and not own.center.any() for own in bound)
