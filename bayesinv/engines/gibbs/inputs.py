"""A problem as the structured samplers read it: whitened data sets, and scales that compiled code can evaluate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import svd
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.engines.gaussian.factor.dense import Whitened, check_proper
from bayesinv.noise.base import Block
from bayesinv.noise.whitener import Deflated, Whitener
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.combine import Measured
from bayesinv.priors.constraints import ROUNDING
from bayesinv.problem import Problem

_KNOTS = 2**14
_REACH = 150.0  # of a table, in the logarithm of the scale: beyond it, fourth powers overflow
_NEVER = -1e200  # a log density of minus infinity that can be interpolated


@dataclass(frozen=True, eq=False)
class DataSet:
    """`whitener (data - operator x) ~ N(0, σ² I)`, where `σ` is the scale called `name`.

    The whitener is that of the `block`'s noise at these `values`, and is blind to the `patterns` of its extra terms.
    """

    block: Block
    operator: Operator
    data: Array
    patterns: list[Array]
    values: Values

    @property
    def name(self) -> str:
        return self.block.key("noise_std")

    @cached_property
    def whitener(self) -> Whitener:
        return self.whitener_at(self.values)

    def whitener_at(self, values: Values) -> Whitener:
        whitener = self.block.noise.whitener_at(self.data, self.block.own(values))
        return Deflated(whitener, np.array(self.patterns)) if self.patterns else whitener

    @property
    def count(self) -> int:
        return self.whitener.shape[0]

    def reduced(self, origin: Array) -> Array:
        """`[J r]` with at most one more row than `x` has cells, and `‖J (x - origin) - r‖` the whitened misfit."""
        whitened = Whitened(self.operator, self.whitener)
        target, rest = whitened.reduce(self.data - self.operator.apply(origin))
        return np.block([[whitened.matrix, target[:, None]], [np.zeros(len(origin)), np.sqrt(rest)]])

    def images(self, x: Array) -> Array:
        """The whitened readings of `x`, along the last axis."""
        return self.whitener.apply(self.operator.apply(x))

    def _columns(self, cells: Array) -> Any:
        """These columns of the whitened operator, as sparse rows, without the entries that rounding could have made."""
        units = np.zeros((len(cells), self.operator.shape[1]))
        units[np.arange(len(cells)), cells] = 1
        rows = self.operator.apply(units)
        rows = np.where(np.abs(rows) > 4 * EPS * np.abs(rows).max(axis=1, keepdims=True), rows, 0.0)
        return sparse.csr_array(self.whitener.apply(rows))

    def entries(self) -> float:
        """Roughly how many entries `sparse` would give."""
        n = self.operator.shape[1]
        return float(n * self._columns(np.linspace(0, n - 1, 7).astype(int)).nnz / 7)

    def sparse(self, origin: Array) -> tuple[Any, Array]:
        """The sparse `J` and the `r` with `‖J (x - origin) - r‖` the whitened misfit."""
        operator, weights, n = self.operator, self.whitener.diagonal, len(origin)
        if isinstance(operator, Matrix) and sparse.issparse(operator.matrix) and weights is not None:
            matrix = sparse.diags_array(weights) @ operator.matrix
        else:
            blocks = np.array_split(np.arange(n), min(1 + n * max(operator.shape) // 2**20, n))
            matrix = sparse.vstack([self._columns(cells) for cells in blocks]).T
        return matrix, self.whitener.apply(self.data - operator.apply(origin))


def data_sets(problem: Problem, values: Values | None = None) -> list[DataSet]:
    """One for each noise level. Hyperparameters that `values` lacks are at their starting values."""
    operator, data, sets = problem.operator(values or None), problem.data, []
    values = {**problem.known, **problem.start, **(values or {})}
    for block in problem.noise.data_sets(len(data)):
        patterns = [pattern[block.rows] for pattern in problem.extras.values() if pattern[block.rows].any()]
        rows = Measured(operator, Readings(data.shape, np.arange(len(data))[block.rows])) if block.name else operator
        sets.append(DataSet(block, rows, data[block.rows], patterns, values))
    return sets


def whitener_unknowns(problem: Problem) -> list[str]:
    """The unknown hyperparameters that change the whitener of a data set, and not only its level."""
    blocks = problem.noise.data_sets(len(problem.data))
    return [name for own in blocks for name in map(own.key, own.noise.whitener_scales) if name in problem.unknowns]


def improper_directions(prior: Any) -> Array:
    """Orthonormal columns along which neither the penalty of a prior nor its equalities change."""
    null: Array = prior.underlying.null_space
    if prior.constraints is None or not null.size or not len(rows := prior.constraints.equalities[0]):
        return null
    _, sizes, right = svd(rows @ null, full=True)
    return null @ right[(sizes > ROUNDING).sum() :].T


def check_seen(sets: list[DataSet], null: Array, accuracy: float = EPS) -> None:
    """Raise unless the data sets, whatever their units, together see every direction that the prior leaves improper."""
    if null.size:
        probes = np.random.default_rng(0).standard_normal((9, len(null))) / 3  # their images have the operator's norm
        seen = [part.images(null.T).T / (np.linalg.norm(part.images(probes)) or 1.0) for part in sets]
        check_proper(np.vstack(seen), 1.0, 10 * accuracy)


class Scales:
    """The logarithms of the noise levels and, last, of `prior_std`; and the `counts` of numbers that each scales.

    A hyperprior may be any SciPy or PyMC distribution, which compiled code cannot call. Its log density is therefore
    interpolated between `knots`, and `tolerance` measures the error. A bounded prior's normalizing constant is in it.
    """

    def __init__(self, problem: Problem, sets: list[DataSet], rank: int) -> None:
        self.counts = np.array([*(part.count for part in sets), rank], dtype=float)
        self.problem, self.names = problem, [*(part.name for part in sets), "prior_std"]
        unknowns = problem.unknowns
        self.free = np.array([name in unknowns for name in self.names])
        self.start = np.log([{**problem.known, **problem.start}.get(name, 1.0) for name in self.names])
        self.knots, self.densities = np.zeros((2, len(self.names), _KNOTS))
        self.tables, self.unknown = (self.free, self.knots, self.densities), np.flatnonzero(self.free).tolist()
        for i in self.unknown:
            self.knots[i] = _knots(unknowns[self.names[i]], problem.start[self.names[i]])
            self.densities[i] = self._exact(self.names[i], self.knots[i])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}  # workers need only the tables

    def _exact(self, name: str, logs: Array) -> Array:
        prior: Any = self.problem.prior
        with np.errstate(all="ignore"):
            density = self.problem.unknowns[name].log_logpdf(logs)
            if name == "prior_std" and prior.constraints is not None:
                density = density - prior.log_mass(np.exp(logs))
        return np.where(np.isfinite(density), density, _NEVER)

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


def _knots(hyperprior: Hyperprior, start: float) -> Array:
    """Logarithms that lie closest together about the start, and towards any end of the support."""
    with np.errstate(all="ignore"):  # the quartiles of a vague hyperprior overflow
        spread = np.fmin(np.ptp(hyperprior.to_free(hyperprior.quantile([0.25, 0.75]))) / 2, 1.0)
    free = hyperprior.to_free(start) + spread * np.sinh(np.arcsinh(_REACH / spread) * np.linspace(-1, 1, _KNOTS))
    return np.log(hyperprior.from_free(free))
