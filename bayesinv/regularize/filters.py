"""Methods that filter the singular value expansion: `x = x0 + Σ f_i (β_i / s_i) φ_i`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayesinv._core.arrays import Array, as_array, as_count, as_number, as_probability
from bayesinv._estimate import Estimate
from bayesinv.engines.gaussian.factor.choose import is_affordable
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.problem import Problem, as_problem
from bayesinv.regularize.hybrid import projected_choice
from bayesinv.regularize.modes import Modes, Spectral, Tapered, Tikhonov, Truncated, decompose
from bayesinv.regularize.nonlinear import gauss_newton
from bayesinv.regularize.penalties import quadratic
from bayesinv.regularize.results import FilterEstimate, filtered_by
from bayesinv.regularize.rules import CrossValidation, Parameter, Rule, decide, read
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import LeastSquares


def modes_of(problem: Problem, L: Any = None, x0: Any = None) -> Modes:
    system = LeastSquares.of(problem, x0, L)
    return decompose(system, system.penalty(L))


def noise_ceiling(noise: float, count: int) -> float:
    """The size that the largest of `count` coefficients of pure noise passes once in 100."""
    return float(-noise * ndtri(0.005 / max(count, 1)))


def solve_filter(method: str, family: Spectral, parameter: float | Rule | Choice) -> FilterEstimate:
    choice, modes = decide(family, parameter), family.modes
    factors = family.factors(choice.parameter)
    if (np.abs(factors[modes.s <= modes.floor]) > 0.5).any():
        message = (
            f"This goes past the numerical rank, {modes.rank}, so rounding error sets the result. Regularize more."
        )
        choice = replace(choice, flags={**choice.flags, "beyond rank": message})
    if choice.rule and family.discrete and 0 < choice.parameter < modes.rank and np.ptp(modes.s) <= 1e-9 * modes.s[0]:
        message = "The singular values are all equal, so the modes that are kept are arbitrary. Pass a smoothing L."
        choice = replace(choice, flags={**choice.flags, "flat": message})
    return filtered_by(method, modes, factors, choice)


@with_margins
def tikhonov(
    problem: Problem,
    lam: Parameter = "evidence",
    L: Any = None,
    x0: Any = None,
    *,
    bounds: Any = None,
    start: Any = None,
) -> Estimate:
    """Minimize `‖W(Ax - y)‖² + λ²‖L(x - x0)‖²`, which gives `f = s² / (s² + λ²)`.

    `W` makes the noise white and keeps its mean variance, so it is the identity for white noise.
    For a bound on the misfit in place of `λ`, pass `Discrepancy(delta)`; for one on the solution, `NormBound(radius)`.

    A problem too large to factorize has its `λ` chosen as in `hybrid_lsqr`. With bounds, or with an `L` on such
    a problem, each `λ` takes a solve of its own, and there is no evidence: name another rule.

    A nonlinear model is solved by Gauss-Newton steps from `start` (by default `x0`, or else the prior's centre), with
    the rule applied to each linearization. The start does not move the penalty's centre.

    Parameters
    ----------
    problem : the problem.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.
    bounds : `(lower, upper)`; each is None, a number or one value a cell.
    start : where the steps on a nonlinear model begin.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), "gcv", L=bi.priors.Smooth(2))
    """
    if not as_problem(problem).is_linear and bounds is None:
        return gauss_newton(problem, lam, L, x0, start)
    if not problem.is_linear:
        raise InputError("bounds are for linear operators. Write the model in ln x, or use map_estimate.")
    if start is not None:
        raise InputError("start has no effect on a linear problem, which has one minimum. To move the penalty, use x0.")
    system = LeastSquares.of(problem, x0, L)
    parameter, penalty = read(lam, "lam", system), system.penalty(L)
    if bounds is None and is_affordable(system.operator, system.whitener, penalty):
        return solve_filter("tikhonov", Tikhonov(decompose(system, penalty)), parameter)
    if bounds is None and L is None and isinstance(parameter, Rule) and not isinstance(parameter, CrossValidation):
        return quadratic("tikhonov", system, projected_choice(system, parameter), penalty, None)
    return quadratic("tikhonov" if bounds is None else "bounded tikhonov", system, parameter, penalty, bounds)


@with_margins
def tsvd(problem: Problem, k: Parameter = None, L: Any = None, x0: Any = None) -> FilterEstimate:
    """Truncated SVD: keep the `k` largest singular values. With `L`, its null space is kept too, and not counted.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of singular values; a number, a rule or its name. None is the discrepancy principle, or GCV for
        unknown noise.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.

    Returns
    -------
    An `Estimate` with `.singular_values` and `.filter_factors`.

    Examples
    --------
    >>> estimate = bi.regularize.tsvd(bi.gallery.shaw(32, rng=0), k=6)
    """
    modes = modes_of(problem, L, x0)
    parameter, most = read(k, "k", modes.system, count=True), int(np.count_nonzero(modes.s))
    if not isinstance(parameter, Rule) and parameter > most:
        raise InputError(f"k is {parameter}, but only {most} singular values are above zero. Lower it.")
    return solve_filter("tsvd", Truncated(modes), parameter)


@with_margins
def generalized_inverse(
    problem: Problem, L: Any = None, x0: Any = None, *, rtol: float | None = None
) -> FilterEstimate:
    """The least-squares solution of least `‖L(x - x0)‖`. It is not regularized, and its parameter is the rank.

    Parameters
    ----------
    problem : a linear problem.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.
    rtol : singular values up to this times the largest count as zero; by default those lost to rounding.

    Returns
    -------
    An `Estimate` with `.singular_values` and `.filter_factors`.

    Examples
    --------
    >>> estimate = bi.regularize.generalized_inverse(bi.gallery.shaw(32, rng=0), rtol=1e-3)
    """
    modes = modes_of(problem, L, x0)
    floor = modes.floor if rtol is None else as_probability(rtol, "rtol") * modes.s.max(initial=0)
    return solve_filter("generalized_inverse", Truncated(modes), int((modes.s > floor).sum()))


@with_margins
def selective_svd(problem: Problem, threshold: float | None = None, L: Any = None, x0: Any = None) -> FilterEstimate:
    """Keep the modes, within the numerical rank, whose data coefficient has `|β| > threshold`.

    Parameters
    ----------
    problem : a linear problem.
    threshold : by default the level that noise alone passes, in any of those modes, once in 100 data sets.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.

    Returns
    -------
    An `Estimate` with `.singular_values` and `.filter_factors`.

    Examples
    --------
    >>> estimate = bi.regularize.selective_svd(bi.gallery.shaw(32, rng=0))
    """
    modes = modes_of(problem, L, x0)
    if threshold is None:
        noise = modes.system.known_noise("The default threshold", "; or give the threshold")
        threshold = noise_ceiling(noise, modes.rank)
    threshold = as_number(threshold, "threshold", positive=True)
    keep = (np.abs(modes.beta) > threshold) & (modes.s > modes.floor)
    return filtered_by("selective_svd", modes, keep.astype(float), Choice(threshold))


def _orientation(modes: Modes) -> float:
    """The sign of `uᵀ A v` for the one mode that is below rounding, or zero if that cannot be known.

    The damped SVD's term `β v / (s + λ)` does not vanish with `s`, so this sign matters to it alone. A causal operator
    is triangular, often has just one such mode, and has an exact determinant, whose sign is that of `det U · det V`.
    """
    spectrum, n = modes.spectrum, len(modes.s)
    if spectrum is None or spectrum.path != "dense" or modes.system.A.shape != (n, n):
        return 0.0
    A = modes.system.A.to_dense()
    if np.triu(A, 1).any() and np.tril(A, -1).any():
        return 0.0
    turns = [np.linalg.slogdet(vectors(np.eye(n)))[0] for vectors in (spectrum.left, spectrum.expand)]
    return float(np.prod(turns) * np.sign(A.diagonal()).prod())


@with_margins
def damped_svd(problem: Problem, lam: Parameter = None, L: Any = None, x0: Any = None) -> FilterEstimate:
    """The gentle filter `f = s / (s + λ)`. Modes whose singular value and sign are lost to rounding are left out.

    Parameters
    ----------
    problem : a linear problem.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.

    Returns
    -------
    An `Estimate` with `.singular_values` and `.filter_factors`.

    Examples
    --------
    >>> estimate = bi.regularize.damped_svd(bi.gallery.shaw(32, rng=0))
    """
    modes = modes_of(problem, L, x0)
    sign = _orientation(modes) if L is None and modes.rank == len(modes.s) - 1 else 0.0

    def function(s: Array, lam: Array) -> tuple[Array, Array]:
        passed = np.where(s > modes.floor, s, sign * s) / (s + lam)
        return passed, np.where(s > modes.floor, lam / (s + lam), 1 - passed)

    return solve_filter("damped_svd", Tapered(modes, function), read(lam, "lam", modes.system))


@with_margins
def iterated_tikhonov(
    problem: Problem, lam: Parameter = None, L: Any = None, x0: Any = None, *, steps: int = 2
) -> FilterEstimate:
    """Tikhonov's method `steps` times, each about the last result: `f = 1 - (λ² / (s² + λ²))^steps`.

    Parameters
    ----------
    problem : a linear problem.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.
    steps : how many times.

    Returns
    -------
    An `Estimate` with `.singular_values` and `.filter_factors`.

    Examples
    --------
    >>> estimate = bi.regularize.iterated_tikhonov(bi.gallery.shaw(32, rng=0), steps=3)
    """
    steps, modes = as_count(steps, "steps"), modes_of(problem, L, x0)

    def function(s: Array, lam: Array) -> tuple[Array, Array]:
        log_stopped = -steps * np.log1p((s / lam) ** 2)
        return -np.expm1(log_stopped), np.exp(log_stopped)

    return solve_filter("iterated_tikhonov", Tapered(modes, function), read(lam, "lam", modes.system))


@with_margins
def filtered(
    problem: Problem, factors: Callable[[Array, float], Any] | Any, lam: Parameter = None, L: Any = None, x0: Any = None
) -> FilterEstimate:
    """Your own filter factors: an array, for the largest singular values first, or a function `factors(s, lam)`.

    Modes beyond the array's end are left out. A function gets an array and a number, and should pass the `s` well
    above `lam` and stop those well below, so that rules can choose `lam`.

    Parameters
    ----------
    problem : a linear problem.
    factors : the array or the function.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.

    Returns
    -------
    An `Estimate` with `.singular_values` and `.filter_factors`.

    Examples
    --------
    >>> estimate = bi.regularize.filtered(bi.gallery.shaw(32, rng=0), lambda s, lam: s**4 / (s**4 + lam**4))
    """
    modes = modes_of(problem, L, x0)
    if callable(factors):

        def function(s: Array, lams: Array) -> tuple[Array, Array]:
            rows = [as_array(factors(s.copy(), float(lam)), "The result of factors(s, lam)") for lam in lams[:, 0]]
            if rows[0].shape != s.shape:
                raise InputError(f"factors(s, lam) returns shape {rows[0].shape}. Return one factor for each s.")
            return np.array(rows), 1 - np.array(rows)

        return solve_filter("filtered", Tapered(modes, function), read(lam, "lam", modes.system))
    if lam is not None:
        raise InputError("lam has no effect on an array of factors. Leave it out, or pass a function factors(s, lam).")
    given, ordered = as_array(factors, "factors"), np.zeros(len(modes.s))
    if given.ndim != 1 or given[len(ordered) :].any():
        raise InputError(f"factors has shape {given.shape}. Give a list of at most {len(ordered)}, one for each mode.")
    ordered[modes.order[: len(given)]] = given[: len(ordered)]
    return filtered_by("filtered", modes, ordered, Choice(None))
