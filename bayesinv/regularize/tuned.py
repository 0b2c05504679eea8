"""The classical methods as a skilled user would run them: with the penalty that suits, and the prior's constraints."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import optimize, sparse

from bayesinv._core.arrays import EPS, Array, rms
from bayesinv._core.linalg.convex import DENSE_SIZE
from bayesinv._estimate import Estimate
from bayesinv.engines.gaussian.factor.choose import is_affordable
from bayesinv.engines.limits import DENSE_FACTOR
from bayesinv.errors import BayesinvError, InputError, collect_warnings
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.constraints import Constraints
from bayesinv.priors.gaussian import Gaussian
from bayesinv.priors.smooth import Smooth
from bayesinv.priors.sparse import TotalVariation
from bayesinv.problem import Problem
from bayesinv.regularize import counts
from bayesinv.regularize.filters import solve_filter
from bayesinv.regularize.hybrid import hybrid_lsqr
from bayesinv.regularize.iterations import lsqr
from bayesinv.regularize.modes import Modes, Tikhonov, Truncated, decompose
from bayesinv.regularize.paths import PenaltyPath, Term, descend, is_unconstrained, shifted
from bayesinv.regularize.penalties import ReducedSystem, convergence_flags
from bayesinv.regularize.results import filtered_by, finish
from bayesinv.regularize.rules import Evidence, GuardedGCV, Rule, decide, read
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import LeastSquares

Error: TypeAlias = Callable[[Array], float]
"""The distance of a flat `x` from the truth."""

ORDERS = ("identity", "1st derivative", "2nd derivative")
TOTAL_VARIATION = "total variation"


@dataclass(frozen=True, eq=False)
class Rival:
    """An estimate, and the name of its penalty."""

    estimate: Estimate
    penalty: str


class Tuned:
    """The classical estimates for one problem, which share their factorizations and solves.

    `region` confines `x`, and penalties act on `x - x0`. A nonlinear problem is linearized `about` a point.
    """

    def __init__(self, problem: Problem, region: Constraints, x0: Array, about: Array | None = None) -> None:
        self.problem = problem
        self.system = LeastSquares.of(problem, x0, about=about)
        self.region = shifted(region, self.system.x0)
        self.is_unconstrained = is_unconstrained(region)
        self.is_nonnegative = region.is_box and bool(not region.lower.any() and np.isinf(region.upper).all())
        self._paths: dict[str, PenaltyPath] = {}

    @cached_property
    def penalties(self) -> dict[str, GaussianPrior]:
        """Tikhonov's penalties of order 0, 1 and 2, as far as the domain has them."""
        found = {ORDERS[0]: self.system.penalty(Gaussian())}
        for order in (1, 2) if self.problem.grid.labels is None else ():
            try:
                found[ORDERS[order]] = self.system.penalty(Smooth(order))
            except InputError:  # too few cells
                break
        return found

    @cached_property
    def is_spectral(self) -> bool:
        """Whether the singular values come quickly for every penalty."""
        operator, whitener = self.system.operator, self.system.whitener
        has_transform = getattr(operator, "boundary", None) in ("periodic", "reflect") and whitener.uniform
        if min(operator.shape) > DENSE_SIZE and operator.shape[1] <= DENSE_FACTOR and not has_transform:
            return False
        return all(is_affordable(operator, whitener, penalty) for penalty in self.penalties.values())

    @cached_property
    def families(self) -> dict[str, Tikhonov]:
        """Tikhonov's solutions without constraints, for each penalty whose null space the data see."""
        if not self.is_spectral:
            raise InputError("The problem is too large for its singular values to be found quickly.")
        found = {}
        for name, penalty in self.penalties.items():
            try:
                modes = decompose(self.system, penalty)
            except BayesinvError:
                if name == ORDERS[0]:
                    raise
            else:
                if name == ORDERS[0] or (modes.rank and modes.rows > modes.free + 1):
                    found[name] = Tikhonov(modes)
        return found

    @cached_property
    def evidence(self) -> dict[str, Choice]:
        return {name: decide(family, Evidence()) for name, family in self.families.items()}

    @cached_property
    def order(self) -> str:
        """The penalty with the greatest evidence."""
        return min(self.families, key=lambda name: _deviance(self.families[name], self.evidence[name].parameter))

    @cached_property
    def pilot(self) -> tuple[Array, float]:
        """A first solution `x - x0` without constraints, and the size of the noise that it leaves."""
        if self.is_spectral:
            family, lam = self.families[self.order], self.evidence[self.order].parameter
            d, spare = family.solution(lam), family.rows - family.fitted(lam)
        else:
            with collect_warnings():
                d = lsqr(self.problem, x0=self.system.x0).x.reshape(-1) - self.system.x0
            spare = len(self.system.b)
        noise = self.system.noise or float(np.linalg.norm(self.system.residual(d)) / np.sqrt(max(spare, 1)))
        return d, max(noise, 1e-6 * rms(self.system.b)) or 1.0

    @cached_property
    def sparse_terms(self) -> dict[str, Term]:
        """Total variation, and the L1 penalty of a sparse prior that has another matrix."""
        found: dict[str, Term] = {}
        own = self.problem.prior.underlying.scale_mixture
        if own is not None:
            name = TOTAL_VARIATION if isinstance(own.on, str) and own.on == "differences" else "L1"
            found[name] = Term(name, own.penalty, own.parts)
        if TOTAL_VARIATION not in found and ORDERS[1] in (self.families if self.is_spectral else self.penalties):
            edges = TotalVariation().bind(self.problem.grid)
            found[TOTAL_VARIATION] = Term(TOTAL_VARIATION, edges.penalty, edges.parts)
        return found

    @cached_property
    def has_counts(self) -> bool:
        return self.is_nonnegative and counts.are_counts(self.system)

    @cached_property
    def _reduced(self) -> ReducedSystem:
        return ReducedSystem(self.system)

    def path(self, name: str, first: float | None = None) -> PenaltyPath:
        if name not in self._paths:
            term = self.sparse_terms.get(name) or Term(name, sparse.csr_array(self.penalties[name].penalty))
            self._paths[name] = PenaltyPath(self._reduced, term, self.region, *self.pilot, first)
        return self._paths[name]

    @property
    def tikhonov_name(self) -> str:
        if self.is_unconstrained:
            return "tikhonov"
        if self.is_nonnegative:
            return "nonnegative"
        return "bounded tikhonov" if self.region.is_box else "constrained tikhonov"

    def _finish(self, method: str, path: PenaltyPath, choice: Choice) -> Rival:
        found = path.minimum(choice.parameter)
        choice = replace(choice, flags={**choice.flags, **convergence_flags(found)})
        return Rival(finish(Estimate, method, self.system, found.x, path.term.size(found.x), choice), path.term.name)

    def _by_gcv(self, method: str, names: list[str]) -> Rival:
        searches = {name: descend(self.path(name).gcv, self.path(name).first) for name in names}
        name = min(searches, key=lambda name: searches[name][1])
        lam, _, reached = searches[name]
        flags = {} if reached else {"boundary": "The GCV function has no optimum within the range that was searched."}
        return self._finish(method, self.path(name), Choice(lam, "gcv", flags=flags))

    def tikhonov(self) -> Rival:
        """The order and `λ` of greatest evidence, with the constraints then imposed; on a large problem, by GCV."""
        if not self.is_spectral:
            return self._by_gcv(self.tikhonov_name, list(self.penalties)[1:] or [ORDERS[0]])
        choice, family = self.evidence[self.order], self.families[self.order]
        if self.is_unconstrained or not choice.parameter:
            return Rival(solve_filter(self.tikhonov_name, family, choice), self.order)
        return self._finish(self.tikhonov_name, self.path(self.order, choice.parameter), choice)

    def tikhonov_by_gcv(self) -> Rival:
        return Rival(solve_filter("tikhonov", self.families[self.order], GuardedGCV()), self.order)

    def tsvd(self) -> Rival:
        rule = read(None, "k", self.system)
        assert isinstance(rule, Rule)
        return Rival(solve_filter("tsvd", Truncated(self.families[self.order].modes), rule), self.order)

    def lsqr(self) -> Rival:
        """Preconditioned by the chosen penalty, where its dense inverse is cheap."""
        if self.is_spectral and self.problem.grid.size <= DENSE_SIZE:
            return Rival(lsqr(self.problem, x0=self.system.x0, preconditioner=self.penalties[self.order]), self.order)
        return Rival(lsqr(self.problem, x0=self.system.x0), ORDERS[0])

    def hybrid_lsqr(self) -> Rival:
        return Rival(hybrid_lsqr(self.problem, GuardedGCV(), x0=self.system.x0), ORDERS[0])

    def total_variation(self) -> Rival:
        if TOTAL_VARIATION not in self.sparse_terms:
            raise InputError("The data do not see the level of x, which total variation leaves free.")
        return self._by_gcv("total_variation", [TOTAL_VARIATION])

    def l1(self) -> Rival:
        return self._by_gcv("l1", ["L1"])

    def richardson_lucy(self, method: str = "richardson_lucy", error: Error | None = None) -> Rival:
        x, choice = counts.richardson_lucy(self.system, error)
        estimate = finish(Estimate, method, self.system, x - self.system.x0, float(np.linalg.norm(x)), choice)
        return Rival(estimate, "Richardson-Lucy" if error else "early stopping")

    def oracle(self, error: Error, *, with_sparse: bool = True) -> Rival:
        """The penalty and the parameter whose estimate has the least `error`."""
        least, name, lam = min(self._candidates(lambda d: error(self.system.x0 + d), with_sparse))
        if self.has_counts:
            with collect_warnings():
                rival = self.richardson_lucy("oracle", error)
            if error(rival.estimate.x.reshape(-1)) < least:
                return rival
        choice = Choice(lam, "truth")
        if name in self._paths and lam in self._paths[name].solved:
            return self._finish("oracle", self._paths[name], choice)
        family = self.families[name]
        return Rival(filtered_by("oracle", family.modes, family.factors(lam), choice), name)

    def _candidates(self, error: Error, with_sparse: bool) -> Iterator[tuple[float, str, float]]:
        """Each penalty's least error, with its name and `λ`."""

        def along(path: PenaltyPath, first: float) -> tuple[float, str, float]:
            def score(lam: float) -> float:
                return error(path.minimum(lam).x)

            descend(score, min([first, *path.solved], key=score), refine=True)
            return min((score(lam), path.term.name, lam) for lam in path.solved)

        for name, family in self.families.items() if self.is_spectral else ():
            lam = _nearest(family, error)
            if self.region.contains(d := family.solution(lam)):
                yield error(d), name, lam
            if lam and not self.is_unconstrained:
                yield along(self.path(name, lam), lam)
        for name in [*(() if self.is_spectral else self.penalties), *(self.sparse_terms if with_sparse else ())]:
            yield along(self.path(name), self.path(name).first)


def _nearest(family: Tikhonov, error: Error) -> float:
    """The `λ` whose solution has the least error."""
    if not len(family.candidates):
        return 0.0

    def score(log_lam: float) -> float:
        return error(family.solution(np.exp(log_lam)))

    logs = np.log(family.wide[:: 2 if family.system.x0.size <= DENSE_SIZE else 10])
    best, step = min(logs, key=score), logs[0] - logs[1]
    found = optimize.minimize_scalar(score, bounds=(best - step, best + step), options={"xatol": 1e-3})
    return float(np.exp(min(best, found.x, key=score)))


def _deviance(family: Tikhonov, lam: float) -> float:
    """`-2 ln evidence`, comparable between penalties.

    A direction that the penalty leaves free is given the variance that suits its coefficient best.
    """
    modes: Modes = family.modes
    assert modes.spectrum is not None
    if not lam:
        return np.inf
    system = modes.system
    least, log_det, freedom = family.penalized(np.array([lam]))
    variance = (system.noise or 0.0) ** 2 or max(least[0] / freedom, (EPS * rms(system.b)) ** 2) or 1.0
    free = (system.level * modes.spectrum.project(system.data)[0][modes.spectrum.free]) ** 2 / variance
    return float(
        least[0] / variance
        + log_det[0]
        + modes.rows * np.log(variance)
        + np.sum(np.log(np.maximum(free, 1)) + np.minimum(free, 1))
    )
