"""Hybrid methods: project onto a Krylov space, and regularize the small problem there.

More steps then do no harm. `lam` regularizes the projected problem, and is chosen afresh at each step: Tikhonov's
`λ`, or with `inner="tsvd"` the number of singular values kept. It is a number, a rule's name or a rule, such as
`GCV(weight=...)`; None is the discrepancy principle if the noise is known, and else GCV. `k` is the number of steps.
Left as None, the iteration goes on until three steps running move the solution by under `tolerance` of its norm.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayesinv import memory
from bayesinv.arrays import Array, as_count, as_probability, frozen, one_of
from bayesinv.errors import InputError
from bayesinv.linalg.krylov import Projection, arnoldi, golub_kahan
from bayesinv.linalg.roots import pad, svd
from bayesinv.problem import Problem
from bayesinv.regularize.iterations import require_square
from bayesinv.regularize.modes import Modes, Tikhonov, Truncated
from bayesinv.regularize.precondition import Preconditioned, read_preconditioner
from bayesinv.regularize.results import IterativeEstimate, Path, finish
from bayesinv.regularize.rules import Parameter, Rule, decide, read
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import System

Process = Callable[[Preconditioned, int], Iterator[Projection]]


def _no_refit(system: System) -> Modes:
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


def _hybrid(
    method: str,
    space: Preconditioned,
    process: Process,
    k: int | None,
    lam: Parameter,
    inner: str,
    tolerance: float | None,
    max_steps: int | None,
) -> IterativeEstimate:
    truncate = one_of(inner, "inner method", ("tikhonov", "tsvd")) == "tsvd"
    parameter = read(lam, "lam", space.system, count=truncate)
    if k is not None and (tolerance is not None or max_steps is not None):
        raise InputError("tolerance and max_steps decide when to stop, and have no effect when k is given. Drop them.")
    steps = as_count(200 if max_steps is None else max_steps, "max_steps") if k is None else as_count(k, "k")
    tolerance = as_probability(1e-3 if tolerance is None else tolerance, "tolerance")
    memory.require(8 * steps * space.shape[1], f"A basis of {steps} vectors", "Take fewer steps.")

    rows, misfits, quiet = [np.zeros(0)], [], 0
    basis, choice = np.zeros((0, space.shape[1])), Choice(0 if isinstance(parameter, Rule) else parameter)
    for projection in process(space, steps):
        modes, vt = _modes(space, projection)
        family = Truncated(modes) if truncate else Tikhonov(modes)
        basis, choice = projection.basis, decide(family, parameter)
        y = modes.coefficients(family.factors(choice.parameter)) @ vt
        quiet = quiet + 1 if np.linalg.norm(y - pad(rows[-1], 0, 1)) <= tolerance * np.linalg.norm(y) else 0
        rows.append(y)
        misfits.append(np.sum((projection.matrix @ y - projection.data) ** 2) + projection.rest)
        if k is None and quiet >= 3:
            break
    if k is None and quiet < 3 and len(basis) == steps < min(space.shape):
        doubt = "The solution was still changing at max_steps. Raise max_steps or tolerance."
        choice = replace(choice, doubts={**choice.doubts, "max_steps": doubt})
    coefficients = np.array([pad(y, 0, len(basis) - len(y)) for y in rows])[1:]
    path = Path(frozen(np.sqrt(misfits)), coefficients, basis, space)
    d, size = space.restore(rows[-1] @ basis), float(np.linalg.norm(rows[-1]))
    return finish(IterativeEstimate, method, space.system, d, size, choice, path=path)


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
    """Tikhonov's method, or TSVD, on the space of `lsqr`. By default `tolerance` is 1e-3 and `max_steps` 200."""
    system = System.of(problem, x0)
    space = Preconditioned(system, *read_preconditioner(system, preconditioner))
    return _hybrid("hybrid_lsqr", space, lambda A, n: golub_kahan(A, A.b, n), k, lam, inner, tolerance, max_steps)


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
    """Tikhonov's method, or TSVD, on the space of `gmres`, or with a `shift` that of `rrgmres`. `A` must be square."""
    system, shift = System.of(problem, x0), as_count(shift, "shift", least=0)
    space = Preconditioned(system, *read_preconditioner(system, preconditioner, square=True))
    require_square("hybrid_gmres", space.shape)
    return _hybrid(
        "hybrid_gmres", space, lambda A, n: arnoldi(A, A.b, n, shift=shift), k, lam, inner, tolerance, max_steps
    )
