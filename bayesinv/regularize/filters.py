"""Methods that filter the singular value expansion: `x = x0 + Σ f_i (β_i / s_i) φ_i`.

In all of them `L` is a matrix or an operator (by default the identity), or `"prior"` for the problem's own Gaussian
prior at unit scale, and `x0` is the guess that the penalty pulls towards (by default zero, or that prior's mean).
A parameter is a number, a rule's name or a rule. Left as None, it is chosen by the discrepancy principle if the noise
is known, else by GCV.
"""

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

    `bounds=(lower, upper)` confines `x`; each is None, a number or one value a cell. A problem too large to factorize
    has its `λ` chosen as in `hybrid_lsqr`. With bounds, or with an `L` on such a problem, each `λ` takes a solve of its
    own, and there is no evidence: name another rule.

    A nonlinear model is solved by Gauss-Newton steps from `start` (by default `x0`, or else the prior's centre), with
    the rule applied to each linearization. The start does not move the penalty's centre.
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
    """Truncated SVD: keep the `k` largest singular values. With `L`, its null space is kept too, and not counted."""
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

    Singular values up to `rtol` times the largest count as zero. By default those are the ones lost to rounding.
    """
    modes = modes_of(problem, L, x0)
    floor = modes.floor if rtol is None else as_probability(rtol, "rtol") * modes.s.max(initial=0)
    return solve_filter("generalized_inverse", Truncated(modes), int((modes.s > floor).sum()))


@with_margins
def selective_svd(problem: Problem, threshold: float | None = None, L: Any = None, x0: Any = None) -> FilterEstimate:
    """Keep the modes, within the numerical rank, whose data coefficient has `|β| > threshold`.

    The default is the level that noise alone passes, in any of those modes, once in 100 data sets.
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
    """The gentle filter `f = s / (s + λ)`. Modes whose singular value and sign are lost to rounding are left out."""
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
    """Tikhonov's method `steps` times, each about the last result: `f = 1 - (λ² / (s² + λ²))^steps`."""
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
