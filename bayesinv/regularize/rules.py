"""Rules that choose a regularization parameter. Each is written once, for any family of solutions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import fft

from bayesinv._core.arrays import Array, Seed, as_count, as_number, frozen, one_of
from bayesinv._core.seeds import as_seed
from bayesinv.domains.grid import mesh
from bayesinv.errors import InputError
from bayesinv.regularize.family import Family
from bayesinv.regularize.search import Choice, minimum, root, safe_factor, suspicion, thinned
from bayesinv.regularize.system import LeastSquares, each


@dataclass(frozen=True)
class Rule(ABC):
    """A way to choose the parameter. Below, `r` is the weighted residual, `m` its length and `s` the noise level."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for setting in fields(self):
            if setting.name not in ("rng", "folds") and (value := getattr(self, setting.name)) is not None:
                object.__setattr__(self, setting.name, as_number(value, setting.name, positive=True))

    @abstractmethod
    def choose(self, family: Family) -> Choice: ...


def _noise_norm(delta: float | None, system: LeastSquares, rows: int, rule: str) -> float:
    other_way = f'; or give the noise\'s norm, as {rule}(delta=...); or use "gcv", which needs neither'
    return delta or system.known_noise(f"The {rule} rule", other_way) * float(np.sqrt(rows))


@dataclass(frozen=True)
class Discrepancy(Rule):
    """Morozov's principle: the strongest regularization with `‖r‖ ≤ safety · delta`.

    `delta` is the norm of the weighted noise, and by default `s √m`. That is only its typical size, and a bound
    slightly too low wrecks the solution. So `safety` then defaults to the factor that the noise stays within 99 times
    in 100 (1.29 for 32 readings, 1.03 for 3,000). With `delta` given, it defaults to 1.

    Parameters
    ----------
    delta : the norm of the weighted noise.
    safety : a factor on it.

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), bi.regularize.Discrepancy(safety=1.1))
    """

    name = "discrepancy"
    delta: float | None = None
    safety: float | None = None

    def choose(self, family: Family) -> Choice:
        return root(family, family.misfit, allowed_misfit(self, family.system, family.rows), "squared residual norm")


def allowed_misfit(rule: Discrepancy, system: LeastSquares, rows: int) -> float:
    """The bound on `‖r‖²`."""
    safety = rule.safety or (1.0 if rule.delta else safe_factor(rows))
    return (safety * _noise_norm(rule.delta, system, rows, "Discrepancy")) ** 2


@dataclass(frozen=True)
class NormBound(Rule):
    """The best fit with `‖L(x - x0)‖ ≤ radius`. A bound that the least-squares solution meets is flagged.

    Parameters
    ----------
    radius : the bound.

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), bi.regularize.NormBound(5.0))
    """

    name = "norm bound"
    radius: float

    def choose(self, family: Family) -> Choice:
        return root(family, family.size, self.radius, "solution norm", rising=True)


@dataclass(frozen=True)
class Chi2(Rule):
    """Mead and Renaut's rule: `‖r‖² + λ²‖L(x - x0)‖² = (safety · s)² (m - q)`, for `q` directions that `L` leaves free.

    `safety` defaults to the factor that is enough 99 times in 100.

    Parameters
    ----------
    safety : a factor on the noise level.

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), bi.regularize.Chi2())
    """

    name = "chi2"
    safety: float | None = None

    def choose(self, family: Family) -> Choice:
        freedom = max(family.penalized(family.candidates[:1])[2], 1)
        noise = family.system.known_noise("The chi-squared rule") * (self.safety or safe_factor(freedom))
        return root(family, lambda p: family.penalized(p)[0], noise**2 * freedom, "Tikhonov functional")


@dataclass(frozen=True)
class UPRE(Rule):
    """Mallows' unbiased estimate of the predictive risk: minimize `‖r‖² + (safety · s)² (2t - m)`.

    `t` and `rng` are as in `GCV`.

    Parameters
    ----------
    safety : a factor on the noise level.
    rng : the seed of the perturbations.

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), bi.regularize.UPRE())
    """

    name = "upre"
    safety: float = 1.0
    rng: Seed = 0

    def choose(self, family: Family) -> Choice:
        variance = (self.safety * family.system.known_noise("The UPRE rule")) ** 2
        seed = as_seed(self.rng)

        def risk(parameters: Array) -> Array:
            return np.asarray(family.misfit(parameters) + variance * (family.rows - 2 * family.spare(parameters, seed)))

        return minimum(family, risk, "predictive risk", family.candidates, widen=True)


@dataclass(frozen=True)
class GCV(Rule):
    """Generalized cross-validation: minimize `‖r‖² / (m - weight · t)²`, where `t = trace(∂(Ax)/∂y)`.

    A `weight` above 1 (1.4 is usual) guards against too small a parameter. In a hybrid method, giving `weight` makes
    `m` the k + 1 rows of the projected problem, as in Chung, Nagy and O'Leary's weighted GCV; leaving it out is the
    same as the weight `(k + 1) / m`, which gives the criterion of the full problem.
    Filters have a formula for `t`. Other methods estimate it from up to four more runs, on data perturbed by `rng`.

    Parameters
    ----------
    weight : a factor on `t`.
    rng : the seed of the perturbations.

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), bi.regularize.GCV(weight=1.4))
    """

    name = "gcv"
    weight: float | None = None
    rng: Seed = 0

    def choose(self, family: Family) -> Choice:
        rows = family.rows if self.weight is None else family.projected_rows
        return _least_gcv(family, partial(family.spare, seed=as_seed(self.rng)), self.weight or 1.0, rows)


def _least_gcv(family: Family, spare: Callable[[Array], Array], weight: float, rows: int) -> Choice:
    def score(parameters: Array) -> Array:
        left = rows - weight * family.rows + weight * spare(parameters)
        usable = left > (0.5 if family.discrete or family.costly else 0.0)
        return np.where(usable, family.misfit(parameters) / np.where(usable, left, 1) ** 2, np.inf)

    return minimum(family, score, "GCV function", family.candidates, widen=True)


class GuardedGCV(Rule):
    """GCV, unless its solution is far from the one at the weight 1.4, which is then taken: the default rule.

    Plain GCV now and then fits nearly all of the noise. The weight prevents that, but alone it would over-smooth a
    problem that needs little regularization.
    """

    name = "gcv"

    def choose(self, family: Family) -> Choice:
        known: dict[bytes, Array] = {}

        def spare(parameters: Array) -> Array:
            if (key := parameters.tobytes()) not in known:
                known[key] = family.spare(parameters, 0)
            return known[key]

        plain, guarded = (_least_gcv(family, spare, weight, family.rows) for weight in (1.0, 1.4))
        unweighted, weighted = family.solution(plain.parameter), family.solution(guarded.parameter)
        overfits = weighted.any() and np.linalg.norm(unweighted - weighted) > 0.5 * np.linalg.norm(weighted)
        return replace(guarded, rule="weighted gcv") if overfits else plain


@dataclass(frozen=True)
class CrossValidation(Rule):
    """Minimize the error of predicting held-out readings, in `folds` interleaved sets. None is leave-one-out.

    Parameters
    ----------
    folds : the count of sets.

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), bi.regularize.CrossValidation(folds=4))
    """

    name = "cv"
    folds: int | None = 10

    def __post_init__(self) -> None:
        if self.folds is not None:
            as_count(self.folds, "folds", least=2)

    def choose(self, family: Family) -> Choice:
        if family.rows < 2:
            raise InputError("Cross-validation needs at least two readings. Give the parameter as a number.")
        error = family.held_out(min(self.folds or family.rows, family.rows))
        choice = minimum(family, error, "held-out error", thinned(family), widen=True)
        return choice if self.folds else replace(choice, rule="loo")


class LCurve(Rule):
    """Hansen's corner: the greatest curvature of `(ln ‖r‖, ln ‖L(x - x0)‖)`."""

    name = "lcurve"

    def choose(self, family: Family) -> Choice:
        label = "L-curve's curvature"
        choice = minimum(family, lambda p: -family.bend(p), label, family.candidates, refine=family.has_curvature)
        assert choice.curve is not None
        curve, flags = replace(choice.curve, values=frozen(-choice.curve.values)), choice.flags
        if not flags and curve.values.max() <= 0:
            flags = {"no corner": "The L-curve has no corner: it bends only the other way. Use another rule."}
        return replace(choice, curve=curve, flags=flags)


class QuasiOptimality(Rule):
    """Tikhonov and Glasko's rule: the parameter at which the solution changes least."""

    name = "quasi"

    def choose(self, family: Family) -> Choice:
        return minimum(family, family.change, "quasi-optimality function", family.candidates)


class NCP(Rule):
    """The residual that is most like white noise, by its normalized cumulative periodogram.

    The readings must be in their natural order. An image's frequencies are taken from the lowest outwards.
    """

    name = "ncp"

    def choose(self, family: Family) -> Choice:
        system = family.system
        shape = system.operator.output_shape
        shape = shape if np.prod(shape) == len(system.b) else system.b.shape
        frequencies = mesh([*(fft.fftfreq(n) for n in shape[:-1]), fft.rfftfreq(shape[-1])])
        order = np.argsort((frequencies**2).sum(axis=1), kind="stable")[1:]

        def distance(parameter: float) -> float:
            residual = system.residual(family.solution(parameter)).reshape(shape)
            power = np.cumsum(np.abs(fft.rfftn(residual).reshape(-1)[order]) ** 2)
            if not power.any():
                return np.inf
            return float(np.linalg.norm(power / power[-1] - np.arange(1, len(power) + 1) / len(power)))

        parameters = thinned(family)
        if family.discrete and len(parameters) > 1 and family.fitted(parameters[-1]) >= family.rows:
            parameters = parameters[:-1]  # An exact fit leaves a residual of rounding error, which is white.
        return minimum(family, lambda p: each(distance, p), "distance from white noise", parameters)


class Evidence(Rule):
    """Maximize the marginal likelihood of `λ = s / prior_std`, and of `s` if it is unknown. No hyperprior is used."""

    name = "evidence"

    def choose(self, family: Family) -> Choice:
        noise, size = family.system.noise, float(family.system.b @ family.system.b)

        def deviance(parameters: Array) -> Array:
            least, log_det, freedom = family.penalized(parameters)
            if noise is not None:
                return least / noise**2 + log_det
            # Dividing by the data's size frees the curve of their units. The 1 makes it the profile's deviance.
            return freedom * (1 + np.log(least / size)) + log_det if least.all() else np.ones(len(parameters))

        return minimum(family, deviance, "deviance (-2 ln evidence)", family.wide)


@dataclass(frozen=True)
class APriori(Rule):
    """Minimize the bound on `‖L(x - truth)‖` under the source condition `truth - x0 = (AᵀA)^smoothness w`.

    `‖w‖ ≤ radius`, and `delta` is as in `Discrepancy`. The data play no part. The error falls as
    `delta^(2ν / (2ν + 1))` for `ν = smoothness`, up to the method's limit (`ν = 1` for Tikhonov's).

    Parameters
    ----------
    radius : the bound on `‖w‖`.
    smoothness : the power of `AᵀA`.
    delta : the norm of the weighted noise.

    Examples
    --------
    >>> estimate = bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), bi.regularize.APriori(radius=5.0))
    """

    name = "a priori"
    radius: float
    smoothness: float = 0.5
    delta: float | None = None

    def choose(self, family: Family) -> Choice:
        delta = _noise_norm(self.delta, family.system, family.rows, "APriori")

        def bound(parameters: Array) -> Array:
            bias, gain = family.worst_case(parameters, self.smoothness)
            return self.radius * bias + delta * gain

        return minimum(family, bound, "error bound", family.candidates, widen=True)


Parameter: TypeAlias = float | str | Rule | None

_NAMED = [GCV(), LCurve(), Discrepancy(), Chi2(), UPRE(), QuasiOptimality(), NCP(), CrossValidation(), Evidence()]
RULES: dict[str, Rule] = {rule.name: rule for rule in _NAMED} | {"loo": CrossValidation(None)}


def read(value: Any, name: str, system: LeastSquares, *, count: bool = False) -> float | Rule:
    """A parameter as a number or a rule. None is the discrepancy principle if the noise is known, and else GCV."""
    if value is None:
        return GuardedGCV() if system.noise is None else Discrepancy()
    if isinstance(value, str):
        return RULES[one_of(value, "rule", RULES)]
    if isinstance(value, Rule):
        return value
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}. Call it, as in {value.__name__}().")
    if count:
        return as_count(value, name, least=0)
    if (number := as_number(value, name)) < 0:
        raise InputError(f"{name} cannot be negative; got {number:g}.")
    return number


def decide(family: Family, parameter: float | Rule | Choice) -> Choice:
    """The number given, or the rule's choice with its flags."""
    if not isinstance(parameter, Rule):
        return parameter if isinstance(parameter, Choice) else Choice(parameter)
    if not len(family.candidates):
        message = "The parameter has no effect: the data hold nothing that the method can fit. Check the data."
        return Choice(0, parameter.name, None, {"flat": message})
    choice = parameter.choose(family)
    flags = {} if isinstance(parameter, NormBound | APriori) else suspicion(family, choice)
    value = round(choice.parameter) if family.discrete else choice.parameter
    return Choice(value, choice.rule or parameter.name, choice.curve, {**choice.flags, **flags})
