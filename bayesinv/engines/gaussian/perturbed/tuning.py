"""The choice of a system and its preconditioner, by trying them in order of cost.

A preconditioner changes only the speed: every solve is still run to its tolerance on the stated problem.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.conjugate import Preconditioner, Probes, SingularError, probe
from bayesinv.engines.gaussian.perturbed.candidates import Family, candidates
from bayesinv.engines.gaussian.perturbed.systems import System, Systems, signs
from bayesinv.errors import ImproperPosteriorError

_TRIAL = 60  # steps, from which the rest are forecast
_CHEAP, _HARD = 300, 20  # in products: a candidate, and a solve
_EXACT = 4  # steps with a preconditioner that is the matrix, or nearly
_QUICK = 8  # steps that can hardly be bettered


@dataclass(frozen=True, eq=False)
class Recipe:
    """The system's `form`, and the preconditioners that were built for it at `lam`, and serve near that point.

    `cost` is that of a solve, in products. `beaten` holds the cheap candidates that lost on a hard system.
    """

    form: str
    name: str
    family: Family
    cost: float
    lam: float
    floor: float
    beaten: frozenset[tuple[str, str]] = frozenset()

    @property
    def path(self) -> str:
        return f"{'data space' if self.form == 'dual' else 'normal equations'}, {self.name} preconditioner"

    def at(self, lam: float) -> Preconditioner:
        try:
            return self.family(lam)
        except np.linalg.LinAlgError:
            raise improper() from None

    def rebuilt(self, system: System, lam: float) -> Preconditioner:
        """The same kind of preconditioner, built for another system if that can be done."""
        for offer in candidates(system, lam):
            if offer.name == self.name:
                with suppress(np.linalg.LinAlgError):
                    return offer.build()(lam)
        return self.at(lam)


def probed(system: System, preconditioner: Preconditioner, lam: float, rows: Array, most: int | None = None) -> Probes:
    """Lanczos quadrature from the given rows of signs."""
    try:
        return probe(system.product(np.full(len(rows), lam)), preconditioner, rows, most)
    except SingularError:
        raise improper() from None


def improper() -> ImproperPosteriorError:
    return ImproperPosteriorError(
        "The posterior is improper, or too nearly so for iterations: in some direction neither the operator nor the "
        "prior constrains x, or the noise may be almost zero. Pin the prior's flat directions "
        'with boundary="zero", use a proper prior such as Matern, or state the noise level.'
    )


def nearly_exact(systems: Systems, values: dict[str, float], lam: float, budget: float) -> Recipe | None:
    """The cheapest recipe that captures the whole matrix, if there is one for `budget` products."""
    form = systems.forms[-1]
    system = systems(form, values)
    for offer in sorted(candidates(system, lam), key=lambda offer: offer.setup):
        if offer.can_be_exact and offer.setup < budget:
            with suppress(np.linalg.LinAlgError):
                family, rows = offer.build(), signs(2, system.size, np.random.default_rng(0))
                if (trial := probed(system, family(lam), lam, rows, _EXACT)).done:
                    return Recipe(form, offer.name, family, trial.steps * offer.step, lam, trial.floor)
    return None


def tune(systems: Systems, values: dict[str, float], lam: float, solves: float, last: Recipe | None = None) -> Recipe:
    """The cheapest recipe at this point. A candidate is built only if that could pay within so many `solves`."""
    best, made = None, {form: systems(form, values) for form in systems.forms}
    offers = [(form, offer) for form, system in made.items() for offer in candidates(system, lam)]
    beaten, tried = last.beaten if last else frozenset(), set()
    for form, offer in sorted(offers, key=lambda pair: pair[1].setup):
        if (form, offer.name) in beaten:
            continue
        if best is not None and (best.cost - _QUICK * offer.step) * solves < 3 * offer.setup:
            continue
        most = _TRIAL if best is None else int(min(_TRIAL, best.cost / offer.step + 2))
        if offer.setup <= _CHEAP:
            tried.add((form, offer.name))
        try:
            family = offer.build()
            trial = probed(made[form], family(lam), lam, signs(2, made[form].size, np.random.default_rng(0)), most)
        except SingularError:
            raise improper() from None
        except np.linalg.LinAlgError:  # this preconditioner is singular to rounding, and the system may not be
            continue
        if best is None or trial.steps * offer.step < best.cost:
            best = Recipe(form, offer.name, family, trial.steps * offer.step, lam, trial.floor)
    if best is None:  # only the last winner was tried, and it is singular here
        return tune(systems, values, lam, solves)
    return replace(best, beaten=beaten | tried - {(best.form, best.name)} if best.cost > _HARD else beaten)
