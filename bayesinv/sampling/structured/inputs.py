"""A problem as the structured samplers read it: whitened data sets, and scales that compiled code can evaluate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesinv.arrays import Array
from bayesinv.factor.dense import Whitened
from bayesinv.noise.blocks import Blocks
from bayesinv.noise.whitener import Deflated, Whitener
from bayesinv.operators.base import Operator
from bayesinv.operators.combine import Measured
from bayesinv.priors.bounded import Bounded
from bayesinv.problem import Problem
from bayesinv.readings import Readings
from bayesinv.scales import Hyperprior

_KNOTS = 2**14
_REACH = 150.0  # of a table, in the logarithm of the scale: beyond it, fourth powers overflow
_NEVER = -1e200  # a log density of minus infinity that can be interpolated


@dataclass(frozen=True, eq=False)
class DataSet:
    """`whitener (data - operator x) ~ N(0, σ² I)`, where `σ` is the scale called `name`."""

    name: str
    operator: Operator
    whitener: Whitener
    data: Array

    @property
    def count(self) -> int:
        return self.whitener.shape[0]

    def reduced(self, origin: Array) -> Array:
        """`[J r]` with at most one more row than `x` has cells, and `‖J (x - origin) - r‖` the whitened misfit."""
        whitened = Whitened(self.operator, self.whitener)
        target, rest = whitened.reduce(self.data - self.operator.apply(origin))
        return np.block([[whitened.matrix, target[:, None]], [np.zeros(len(origin)), np.sqrt(rest)]])


def data_sets(problem: Problem) -> list[DataSet]:
    """One for each noise level, with its own extra terms integrated out."""
    operator, data = problem.operator(), problem.data
    if not isinstance(problem.noise, Blocks):
        return [DataSet("noise_std", operator, problem.weighting(), data)]
    sets = []
    for block in problem.noise.blocks:
        whitener = block.noise.weighting(data[block.rows])
        if own := [pattern[block.rows] for pattern in problem.extras.values() if pattern[block.rows].any()]:
            whitener = Deflated(whitener, np.array(own))
        rows = Measured(operator, Readings(data.shape, np.arange(len(data))[block.rows]))
        sets.append(DataSet(f"noise_std_{block.name}", rows, whitener, data[block.rows]))
    return sets


class Scales:
    """The logarithms of the noise levels and, last, of `prior_std`.

    A hyperprior may be any SciPy or PyMC distribution, which compiled code cannot call. Its log density is therefore
    interpolated between `knots`, and `tolerance` measures the error. A bounded prior's normalizing constant is in it.
    """

    def __init__(self, problem: Problem, sets: list[DataSet]) -> None:
        self.problem, self.names = problem, [*(part.name for part in sets), "prior_std"]
        unknowns = problem.unknowns
        self.free = np.array([name in unknowns for name in self.names])
        self.start = np.log([unknowns[name].median if name in unknowns else problem.known[name] for name in self.names])
        self.knots, self.densities = np.zeros((2, len(self.names), _KNOTS))
        for i in np.flatnonzero(self.free):
            self.knots[i] = _knots(unknowns[self.names[i]])
            self.densities[i] = self._exact(self.names[i], self.knots[i])

    def _exact(self, name: str, logs: Array) -> Array:
        prior = self.problem.prior
        with np.errstate(all="ignore"):
            density = self.problem.unknowns[name].log_logpdf(logs)
            if name == "prior_std" and isinstance(prior, Bounded):
                density = density - prior.log_mass(np.exp(logs))
        return np.where(np.isfinite(density), density, _NEVER)

    @cached_property
    def unknown(self) -> list[int]:
        return np.flatnonzero(self.free).tolist()  # type: ignore[no-any-return]

    def peak(self, index: int, count: float, square: float) -> float:
        """Roughly the best log scale for `count` Gaussian numbers whose squares sum to `square`."""
        knots, densities = self.knots[index, ::4], self.densities[index, ::4]
        return float(knots[np.argmax(densities - count * knots - square / 2 * np.exp(-2 * knots))])

    def named(self, logs: Array) -> dict[str, Array]:
        """The unknown scales by name, from logarithms along the last axis."""
        return {self.names[i]: np.exp(logs[..., i]) for i in self.unknown}

    def tolerance(self, values: Mapping[str, Array]) -> float:
        """The root-mean-square relative error of the interpolated density at these draws."""
        error = np.zeros(())
        for i in self.unknown:
            logs = np.log(values[self.names[i]])
            error = error + np.interp(logs, self.knots[i], self.densities[i]) - self._exact(self.names[i], logs)
        return float(np.sqrt(np.mean(error**2)))


def _knots(hyperprior: Hyperprior) -> Array:
    """Logarithms that lie closest together about the median, and towards any end of the support."""
    low, middle, high = hyperprior.to_free(hyperprior.quantile([0.25, 0.5, 0.75]))
    spread = min((high - low) / 2, 1.0)
    free = middle + spread * np.sinh(np.arcsinh(_REACH / spread) * np.linspace(-1, 1, _KNOTS))
    return np.log(hyperprior.from_free(free))
