"""Hybrid methods: project onto a Krylov space, and regularize the small problem there. More steps do no harm."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_count, as_probability, frozen, one_of
from bayesinv._core.linalg.krylov import Projection, arnoldi, golub_kahan
from bayesinv._core.linalg.roots import pad, svd
from bayesinv._core.seeds import as_seed
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.problem import Problem
from bayesinv.regularize.family import random_signs
from bayesinv.regularize.iterations import require_square
from bayesinv.regularize.modes import Modes, Tikhonov, Truncated, tikhonov_filter
from bayesinv.regularize.precondition import Preconditioned, read_preconditioner
from bayesinv.regularize.results import IterativeEstimate, Path, finish
from bayesinv.regularize.rules import GCV, UPRE, Evidence, GuardedGCV, Parameter, Rule, decide, read
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import LeastSquares

Process = Callable[[Preconditioned, int], Iterator[Projection]]

_PROBE_FROM = 200  # A smaller problem can be projected whole, and its traces are then exact.


def _no_refit(system: LeastSquares) -> Modes:
    raise InputError('Cross-validation would change the Krylov space of a hybrid method. Use "gcv".')


def _modes(space: Preconditioned, projection: Projection) -> tuple[Modes, Array]:
    """The modes of the projected problem, and its right singular vectors."""
    u, s, vt = svd(projection.matrix)
    beta = projection.data @ u
    modes = Modes(
        system=space.system,
        s=s,
        beta=beta,
        rest=projection.rest + float(np.sum((projection.data - u @ beta) ** 2)),
        rows=space.shape[0],
        expand=lambda c: space.restore(c @ vt @ projection.basis),
        again=_no_refit,
        free=0 if space.images is None else space.images.shape[1],
        projected_rows=len(u),
    )
    return modes, vt


class _Probed(Tikhonov):
    """A projection that also knows the traces of the whole problem, which it alone would understate.

    Bidiagonalizing random vectors gives them by Gauss quadrature (Golub and von Matt, 1997). The
    projection's own traces are lower bounds, and stand where that estimate falls below them.
    """

    def __init__(self, modes: Modes, probe: Modes) -> None:
        super().__init__(modes)
        self.probe = probe

    def spare(self, parameters: Array, seed: int) -> Array:
        fitted = tikhonov_filter(self.probe.s, parameters[:, None])[0] @ self.probe.beta**2
        return np.asarray(np.minimum(super().spare(parameters, seed), self.rows - self.modes.free - fitted))

    def penalized(self, parameters: Array) -> tuple[Array, Array, int]:
        least, log_det, freedom = super().penalized(parameters)
        estimate = np.log1p((self.probe.s / parameters[:, None]) ** 2) @ self.probe.beta**2
        return least, np.maximum(log_det, estimate), freedom


def _probes(space: Preconditioned, parameter: float | Rule, steps: int) -> Iterator[Modes]:
    """The modes of random vectors after each step; none if the rule has no use for a trace of the whole problem."""
    uses_trace = isinstance(parameter, GuardedGCV | UPRE | Evidence) or (
        isinstance(parameter, GCV) and not parameter.weight
    )
    if uses_trace and min(space.shape) > _PROBE_FROM:
        signs = random_signs(space.shape[0], as_seed(getattr(parameter, "rng", 0)))
        for projections in zip(*(golub_kahan(space, space.project(z), steps) for z in signs), strict=False):
            parts = [_modes(space, projection)[0] for projection in projections]
            beta = np.concatenate([part.beta for part in parts]) / np.sqrt(len(parts))
            yield replace(parts[0], s=np.concatenate([part.s for part in parts]), beta=beta)


def _project(
    space: Preconditioned,
    process: Process,
    k: int | None,
    lam: Parameter,
    inner: str,
    tolerance: float | None,
    max_steps: int | None,
) -> tuple[Path, Array, Choice]:
    """The path, its last point in the preconditioner's coordinates, and the last choice."""
    truncate = one_of(inner, "inner method", ("tikhonov", "tsvd")) == "tsvd"
    parameter = read(lam, "lam", space.system, count=truncate)
    if k is not None and (tolerance is not None or max_steps is not None):
        raise InputError("tolerance and max_steps decide when to stop, and have no effect when k is given. Drop them.")
    steps = as_count(200 if max_steps is None else max_steps, "max_steps") if k is None else as_count(k, "k")
    tolerance = as_probability(1e-3 if tolerance is None else tolerance, "tolerance")
    memory.require(8 * steps * space.shape[1], f"A basis of {steps} vectors", "Take fewer steps.")

    rows, misfits, quiet = [np.zeros(0)], [], 0
    basis, choice = np.zeros((0, space.shape[1])), Choice(0 if isinstance(parameter, Rule) else parameter)
    probes, probe = _probes(space, parameter, 0 if truncate else steps), None
    for projection in process(space, steps):
        (modes, vt), probe = _modes(space, projection), next(probes, probe)
        family = Truncated(modes) if truncate else Tikhonov(modes) if probe is None else _Probed(modes, probe)
        basis, choice = projection.basis, decide(family, parameter)
        y = modes.coefficients(family.factors(choice.parameter)) @ vt
        quiet = quiet + 1 if np.linalg.norm(y - pad(rows[-1], 0, 1)) <= tolerance * np.linalg.norm(y) else 0
        rows.append(y)
        misfits.append(np.sum((projection.matrix @ y - projection.data) ** 2) + projection.rest)
        if k is None and quiet >= 3:
            break
    if k is None and quiet < 3 and len(basis) == steps < min(space.shape):
        message = "The solution was still changing at max_steps. Raise max_steps or tolerance."
        choice = replace(choice, flags={"max_steps": message})  # the rule's own flags are of an unfinished space
    coefficients = np.array([pad(y, 0, len(basis) - len(y)) for y in rows])[1:]
    return Path(frozen(np.sqrt(misfits)), coefficients, basis, space), rows[-1] @ basis, choice


def _bidiagonalize(A: Preconditioned, steps: int) -> Iterator[Projection]:
    return golub_kahan(A, A.b, steps)


def projected_choice(system: LeastSquares, rule: Rule) -> Choice:
    """A rule's `λ` for Tikhonov's method with `L = I`, on a problem too large to factorize."""
    return _project(Preconditioned(system), _bidiagonalize, None, rule, "tikhonov", 1e-4, 500)[2]


def _hybrid(method: str, space: Preconditioned, *settings: Any) -> IterativeEstimate:
    path, z, choice = _project(space, *settings)
    return finish(
        IterativeEstimate, method, space.system, space.restore(z), float(np.linalg.norm(z)), choice, path=path
    )


@with_margins
def hybrid_lsqr(
    problem: Problem,
    lam: Parameter = None,
    k: int | None = None,
    *,
    inner: str = "tikhonov",
    x0: Any = None,
    preconditioner: Any = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> IterativeEstimate:
    """Tikhonov's method, or TSVD, on the space of `lsqr`.

    Parameters
    ----------
    problem : a linear problem.
    lam : regularizes the projected problem, afresh at each step; a number, a rule or its name. None is the
        discrepancy principle, or GCV for unknown noise.
    k : the count of steps. None goes on until three running move the solution by under `tolerance` of its norm.
    inner : `"tikhonov"`, or `"tsvd"`, for which `lam` is the count of singular values.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.
    preconditioner : `M`: a matrix, an operator, a Gaussian prior (its covariance factor) or `"prior"`. The iteration
        runs on `A M`, and `x = x0 + M z`.
    tolerance : by default 1e-3.
    max_steps : by default 200.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.hybrid_lsqr(bi.gallery.shaw(32, rng=0))
    """
    system = LeastSquares.of(problem, x0, preconditioner)
    space = Preconditioned(system, *read_preconditioner(system, preconditioner))
    return _hybrid("hybrid_lsqr", space, _bidiagonalize, k, lam, inner, tolerance, max_steps)


@with_margins
def hybrid_gmres(
    problem: Problem,
    lam: Parameter = None,
    k: int | None = None,
    *,
    inner: str = "tikhonov",
    shift: int = 0,
    x0: Any = None,
    preconditioner: Any = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> IterativeEstimate:
    """Tikhonov's method, or TSVD, on the space of `gmres`, or with a `shift` that of `rrgmres`. `A` must be square.

    Parameters
    ----------
    problem : a linear problem.
    lam : regularizes the projected problem, afresh at each step; a number, a rule or its name. None is the
        discrepancy principle, or GCV for unknown noise.
    k : the count of steps. None goes on until three running move the solution by under `tolerance` of its norm.
    inner : `"tikhonov"`, or `"tsvd"`, for which `lam` is the count of singular values.
    shift : as in `rrgmres`.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.
    preconditioner : `M`: a matrix, an operator, a Gaussian prior (its covariance factor) or `"prior"`. The iteration
        runs on `A M`, and `x = x0 + M z`.
    tolerance : by default 1e-3.
    max_steps : by default 200.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.hybrid_gmres(bi.gallery.shaw(32, rng=0), shift=1)
    """
    system, shift = LeastSquares.of(problem, x0, preconditioner), as_count(shift, "shift", least=0)
    space = Preconditioned(system, *read_preconditioner(system, preconditioner, square=True))
    require_square("hybrid_gmres", space.shape)
    return _hybrid(
        "hybrid_gmres", space, lambda A, n: arnoldi(A, A.b, n, shift=shift), k, lam, inner, tolerance, max_steps
    )
