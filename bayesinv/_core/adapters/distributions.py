"""One face for frozen `scipy.stats` distributions and PyMC `.dist()` variables."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.errors import InputError

_ROOT_2PI = math.sqrt(2 * math.pi)
_FAR = 1e100  # A support that reaches this far has no end.


class Distribution(Protocol):
    """A continuous distribution of one number."""

    @property
    def support(self) -> tuple[float, float]: ...

    def logpdf(self, value: Array) -> Array: ...

    def quantile(self, prob: Array) -> Array:
        """Good enough to start a search from; not exact for every distribution."""

    def draw(self, size: int, rng: np.random.Generator) -> Array: ...


def is_distribution(value: Any) -> bool:
    """Whether `value` comes from `scipy.stats` or PyTensor. Imports neither."""
    return type(value).__module__.startswith(("scipy.stats", "pytensor"))


def as_distribution(value: Any, name: str) -> Distribution:
    """Wrap a user's distribution, checking that it is continuous and of one number."""
    if type(value).__module__.startswith("pytensor"):
        if getattr(value, "owner", None) is None or value.ndim or not value.dtype.startswith("float"):
            raise InputError(f"{name} must be a continuous distribution of one number, such as pm.HalfNormal.dist(1).")
        wrapped = PymcDistribution(value)
        if np.isnan(wrapped.quantile(np.array(0.5))):
            raise InputError(f"The distribution of {name} has invalid parameters. Each must be in its range.")
        return wrapped
    if not (hasattr(value, "dist") and hasattr(value.dist, "logpdf")):
        raise InputError(
            f"{name} must be a frozen, continuous scipy.stats distribution or a PyMC .dist(); got "
            f"{type(value).__name__}. Give the distribution its parameters, as in scipy.stats.gamma(1, scale=1e4)."
        )
    if type(value.dist).__module__.startswith("scipy.") and value.dist.name == "vonmises":
        from scipy import stats

        value = stats.vonmises_line(*value.args, **value.kwds)  # the other repeats for ever, and has no finite mass
    ends = np.asarray(value.support())
    if ends.shape != (2,) or np.isnan(ends).any():
        raise InputError(f"The distribution of {name} has invalid parameters. Each must be one number, in its range.")
    return ScipyDistribution(value)


class ScipyDistribution:
    """A frozen `scipy.stats` distribution, kept in `.source`."""

    def __init__(self, source: Any) -> None:
        self.source = source

    @cached_property
    def support(self) -> tuple[float, float]:
        lo, hi = self.source.support()
        return float(lo), float(hi)

    def logpdf(self, value: Array) -> Array:
        lo, hi = self.support
        if self._arguments is not None and self.source.dist.name == "lognorm" and np.all(np.greater(value, lo)):
            # The usual hyperprior, on whose nodes a quadrature would spend half its time in SciPy's masking.
            (width,), loc, scale = self._arguments
            logs = np.log(np.subtract(value, loc))
            return np.asarray(-(((logs - math.log(scale)) / width[0]) ** 2) / 2 - logs - math.log(width[0] * _ROOT_2PI))
        if self._arguments is not None and np.size(value) == 1 and lo < (number := np.asarray(value).item()) < hi:
            return np.reshape(self._unchecked(number, *self._arguments), np.shape(value))
        return np.asarray(self.source.logpdf(value))

    def _unchecked(self, number: float, shapes: list[Array], loc: float, scale: float) -> Array:
        return np.asarray(self.source.dist._logpdf(np.array([(number - loc) / scale]), *shapes) - math.log(scale))

    @cached_property
    def _arguments(self) -> tuple[list[Array], float, float] | None:
        """For a chain, which asks for one number at a time, SciPy's checks cost ten times as much as the formula.

        They are skipped through the hooks that its subclasses use, if those give the same answer.
        """
        try:
            shapes, loc, scale = self.source.dist._parse_args(*self.source.args, **self.source.kwds)
            found, probe = ([np.array([shape]) for shape in shapes], loc, scale), float(self.source.ppf(0.3))
            return found if np.allclose(self._unchecked(probe, *found), self.source.logpdf(probe), 1e-13, 0) else None
        except (AttributeError, TypeError, ValueError):
            return None

    def quantile(self, prob: Array) -> Array:
        return np.asarray(self.source.ppf(prob))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.source.rvs(size=size, random_state=rng))

    def __repr__(self) -> str:
        arguments = [f"{a:g}" for a in self.source.args] + [f"{k}={v:g}" for k, v in self.source.kwds.items()]
        return f"{self.source.dist.name}({', '.join(arguments)})"


def _rank(number: float) -> int:
    """The place of a float among all floats, counted from zero."""
    return int(math.copysign(1, number)) * int(np.float64(abs(number)).view(np.int64))


def _unrank(rank: int) -> float:
    return math.copysign(np.int64(abs(rank)).view(np.float64).item(), rank)


class PymcDistribution:
    """A PyMC `.dist()`, kept in `.source`. Its functions need no compiler."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in ("source", "support")}

    @cached_property
    def _graph(self) -> tuple[Any, Any]:
        """A symbolic vector, and its log density."""
        import pymc
        import pytensor.tensor as pt

        from bayesinv._core.adapters.graphs import closed

        value = pt.dvector()
        return value, closed(pymc.logp(self.source, value), value, repr(self))

    @cached_property
    def _logp(self) -> Any:
        from bayesinv._core.adapters.graphs import Function

        value, density = self._graph
        return Function([value], [density])

    @cached_property
    def _sample(self) -> Array:
        # PyMC has no quantile function for most distributions. The seed is fixed so that searches start alike.
        return self.draw(20_000, np.random.default_rng(0))

    @cached_property
    def support(self) -> tuple[float, float]:
        """Where the density is positive. PyMC states that nowhere, so it is found from the density itself."""
        with np.errstate(all="ignore"):
            inside = np.sort(self._sample[self._is_inside(self._sample)])
            if not len(inside):
                raise InputError(f"{self!r} has no density at its own draws. Check its parameters.")
            middle = inside[len(inside) // 2]
            return self._end(inside[0], -_FAR, middle), self._end(inside[-1], _FAR, middle)

    def _is_inside(self, value: Array) -> Array:
        return np.asarray((self.logpdf(value) > -np.inf) & (np.abs(value) <= _FAR))

    def _end(self, inside: float, outside: float, middle: float) -> float:
        """The end of the support between two numbers, by a search of the floats in their order."""
        if self._is_inside(np.array(outside)):
            return math.copysign(math.inf, outside)
        inner, outer = _rank(inside), _rank(outside)
        while abs(outer - inner) > 1:
            ranks = [inner + (outer - inner) * k // 256 for k in range(257)]
            found = self._is_inside(np.array([_unrank(rank) for rank in ranks]))
            first = int(np.argmin(found))
            inner, outer = ranks[first - 1], ranks[first]
        edge = _unrank(inner)
        stated = min(self._constants, key=lambda constant: abs(constant - edge))
        # A density that underflows ends no support, unless it does so on its way to a number in its own formula.
        has_underflowed = self.logpdf(np.array(edge)) < -600
        if abs(stated - edge) <= (1e-3 if has_underflowed else 1e-14) * abs(stated - middle):
            return stated
        return math.copysign(math.inf, outside) if has_underflowed else edge

    @cached_property
    def _constants(self) -> set[float]:
        from pytensor.graph import graph_inputs

        roots = graph_inputs([self._graph[1]])
        numbers = [np.ravel(root.data) for root in roots if isinstance(getattr(root, "data", None), np.ndarray)]
        return {0.0} | {float(number) for array in numbers for number in array if np.isfinite(number)}

    def logpdf(self, value: Array) -> Array:
        return np.asarray(self._logp(np.ravel(value).astype(float))[0]).reshape(np.shape(value))

    def quantile(self, prob: Array) -> Array:
        return np.asarray(np.quantile(self._sample, prob))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        import pymc
        from pymc.distributions.shape_utils import change_dist_size

        from bayesinv._core.adapters.graphs import compiling

        try:
            with compiling():
                return np.asarray(
                    pymc.draw(change_dist_size(self.source, (size,)), random_seed=rng, mode="FAST_COMPILE")
                )
        except NotImplementedError:
            raise InputError(
                f"{self!r} cannot be drawn from. A hyperprior must be a proper distribution, made by .dist()."
            ) from None
        except ValueError as error:
            raise InputError(f"{self!r} has invalid parameters: {str(error).splitlines()[0]}. Correct them.") from None

    def __repr__(self) -> str:
        return f"pm.{getattr(self.source.owner.op, 'name', None) or self.source.owner.op}.dist(...)"


# SciPy's families that PyMC has too: its name for each, and its parameters from SciPy's shapes, loc and scale.
_ANY_LOC: dict[str, tuple[str, Callable[..., dict[str, Any]]]] = {
    "norm": ("Normal", lambda loc, scale: {"mu": loc, "sigma": scale}),
    "t": ("StudentT", lambda nu, loc, scale: {"nu": nu, "mu": loc, "sigma": scale}),
    "cauchy": ("Cauchy", lambda loc, scale: {"alpha": loc, "beta": scale}),
    "laplace": ("Laplace", lambda loc, scale: {"mu": loc, "b": scale}),
    "uniform": ("Uniform", lambda loc, scale: {"lower": loc, "upper": loc + scale}),
}
_ZERO_LOC: dict[str, tuple[str, Callable[..., dict[str, Any]]]] = {
    "lognorm": ("LogNormal", lambda s, _, scale: {"mu": np.log(scale), "sigma": s}),
    "gamma": ("Gamma", lambda a, _, scale: {"alpha": a, "beta": 1 / scale}),
    "invgamma": ("InverseGamma", lambda a, _, scale: {"alpha": a, "beta": scale}),
    "expon": ("Exponential", lambda _, scale: {"scale": scale}),
    "halfnorm": ("HalfNormal", lambda _, scale: {"sigma": scale}),
    "halfcauchy": ("HalfCauchy", lambda _, scale: {"beta": scale}),
    "weibull_min": ("Weibull", lambda c, _, scale: {"alpha": c, "beta": scale}),
}


def as_pymc(distribution: Any) -> Any:
    """A new PyMC `.dist()` with the same density: PyMC's own where it has the family, and else one that calls SciPy."""
    import pymc
    from pymc.distributions.shape_utils import change_dist_size

    if isinstance(distribution, PymcDistribution):
        return change_dist_size(distribution.source, ())
    if not isinstance(distribution, ScipyDistribution):  # a default hyperprior
        return pymc.LogNormal.dist(np.log(distribution.median), np.float64(distribution.width))
    source = distribution.source
    names = [*(source.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, source.args, strict=False)) | source.kwds
    numbers = [np.float64(given[name]) for name in names]
    families = _ANY_LOC | (_ZERO_LOC if given["loc"] == 0 else {})
    is_own = type(source.dist).__module__.startswith("scipy.")  # a user's subclass may bear any name
    if is_own and source.dist.name in families:
        family, parameters = families[source.dist.name]
        return getattr(pymc, family).dist(**parameters(*numbers))
    if is_own and source.dist.name == "truncnorm":
        ends = zip(("lower", "upper"), distribution.support, strict=True)
        return pymc.TruncatedNormal.dist(
            *numbers[2:], **{key: np.float64(end) for key, end in ends if np.isfinite(end)}
        )
    return _calling_scipy(distribution)


def _calling_scipy(distribution: ScipyDistribution) -> Any:
    import pymc
    import pytensor.tensor as pt

    from bayesinv._core.adapters.ops import Call

    (lo, hi), (low, median, high) = distribution.support, distribution.quantile(np.array([0.16, 0.5, 0.84]))

    def slope(value: Array) -> Array:
        step = 1e-5 * np.minimum(np.minimum(value - lo, hi - value), high - low + np.abs(value - median))
        with np.errstate(all="ignore"):
            return np.asarray((distribution.logpdf(value + step) - distribution.logpdf(value - step)) / (2 * step))

    def logp(value: Any) -> Any:
        shape = value.type.shape
        return Call(
            distribution.logpdf, shape, lambda cotangent, v: [cotangent * Call(slope, shape)(v)], repr(distribution)
        )(value)

    def draw(size: Any) -> Any:
        uniform = pymc.Uniform.dist(size=size)
        return Call(distribution.quantile, uniform.type.shape)(uniform)

    return pymc.CustomDist.dist(
        dist=draw, logp=logp, support_point=lambda rv, size: pt.full_like(rv, median), class_name="SciPy"
    )
