"""The Karhunen-Loève posterior of a linear-Gaussian problem."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesinv._core import display, memory
from bayesinv._core.arrays import Array, Seed, as_array, as_count, as_probability, dense, frozen
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.seeds import as_seed
from bayesinv._defaults import warn_if_vast
from bayesinv._summary import summarize
from bayesinv.domains.base import Domain
from bayesinv.domains.depth import deepest
from bayesinv.engines import limits
from bayesinv.engines.gaussian.exact.conditional import Conditional
from bayesinv.engines.gaussian.exact.draws import Plan
from bayesinv.engines.gaussian.exact.marginals import Marginals, Part
from bayesinv.engines.gaussian.exact.mixture import Mixture
from bayesinv.engines.gaussian.exact.views import cells, functionals, new_points
from bayesinv.errors import InputError
from bayesinv.operators.convert import as_operator
from bayesinv.operators.fredholm import Fredholm
from bayesinv.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """Patterns of `x` whose coefficients are independent both before and after the data, best measured first.

    `x = prior mean + Σ c_i vectors[i]`, where each vector has unit length and the grid's shape. `c_i` has the
    `prior_variance` (infinite where the prior is flat), and then the `posterior_mean` and `posterior_variance`.
    The filter factor is the fraction of the prior variance that the data remove. `singular_values` are those of the
    operator whitened by noise and prior: each is a mode's signal-to-noise ratio. The vectors need not be orthogonal.
    """

    vectors: Array
    singular_values: Array
    prior_variance: Array
    posterior_mean: Array
    posterior_variance: Array
    filter_factors: Array

    def __repr__(self) -> str:
        return f"Modes({len(self.vectors)}, of which the data set {self.filter_factors.sum():.1f})"


class Posterior(Marginals):
    """The posterior of `x` in closed form, with the unknown scales integrated out by quadrature.

    `.mean`, `.std` and the ends of `.interval(prob)` are shaped like the grid. `.path` names the factorization,
    `.exact` says that nothing was truncated or simulated, and `.tolerance` estimates the relative error.
    """

    problem: Problem
    grid: Domain
    mixture: Mixture

    def __init__(self, problem: Problem, progress: bool | None = None, mixture: Mixture | None = None) -> None:
        mixture = mixture or Mixture(problem, progress)
        mixture.warn_if_rounded()
        warn_if_vast(problem, mixture.heaviest.prior_std)
        self._set(problem=problem, grid=problem.grid, mixture=mixture)
        super().__init__(partial(_parts, mixture, partial(cells, mixture.prior)), problem.grid.shape)

    @property
    def path(self) -> str:
        return self.mixture.heaviest.spectrum.path

    @property
    def exact(self) -> bool:
        return self.mixture.is_exact

    @property
    def tolerance(self) -> float:
        return self.mixture.tolerance

    @property
    def log_evidence(self) -> float:
        """`ln p(data)`. A flat direction of the prior, or an extra term, counts with a density of one, which is
        arbitrary: such evidences can be compared only between models that are flat in the same directions.
        """
        return self.mixture.cubature.log_integral

    @cached_property
    def scales(self) -> Mapping[str, float]:
        """The unknown scales and parameters where the marginal posterior of the scales' logarithms peaks."""
        peak = self.mixture.peak
        return FrozenMap({k: float(v) for k, v in self.mixture.named(peak.values, *peak.scales.peak[:2]).items()})

    def interval(self, prob: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The lower and upper ends of the central interval in each cell.

        With `simultaneous=True` it is the wider band that holds all of `x` at once, which is found from draws.
        """
        band = summarize(self, prob, simultaneous=True).band if simultaneous else None
        return band or super().interval(prob)

    def draw(self, count: int, rng: Seed = None) -> Array:
        """Independent draws of `x`, along the first axis."""
        count = as_count(count, "count")
        memory.require(8 * count * self.grid.size, f"{count} draws of {self.grid.size} unknowns", "Ask for fewer.")
        plan, x = Plan(self.mixture, count, as_seed(rng)), np.empty((count, self.grid.size))
        for task in plan.tasks:
            x[task.slots] = task.run(self.mixture)
        return x.reshape(count, *self.grid.shape)

    def covariance(self) -> Array:
        """The `n × n` covariance of the flattened `x`."""
        n = self.grid.size
        memory.require(40 * n * n, f"The covariance of {n} unknowns", "Use .std, or .functional(weights).")
        total, unit = np.zeros((n, n)), np.eye(n)
        for weight, component in _components(self.mixture):
            spectrum, nodes = component.spectrum, component.scales.nodes
            lam, noise = np.exp(-nodes.v), weight * nodes.weights * nodes.noise_variance
            total += spectrum.expand(spectrum.analyze(unit) * (noise @ (1 / spectrum.damping(lam))))
            total += (noise @ lam**-2) * spectrum.unseen_covariance(unit)
            shifts = self.mixture.prior.center + spectrum.expand(spectrum.coefficients(component.beta, lam))
            shifts -= self.mean.reshape(-1)
            total += (weight * nodes.weights * shifts.T) @ shifts
        return frozen((total + total.T) / 2)

    def functional(self, weights: Any) -> Marginals:
        """The posterior of `(weights * x).sum()`. Several sets of weights may be stacked along the first axis.

        For the integral of `x`, pass `grid.weights`.
        """
        rows = as_array(weights.to_dense() if hasattr(weights, "to_dense") else dense(weights), "weights")
        for shape in (self.grid.shape, (self.grid.size,)):
            if rows.shape[-len(shape) :] == shape:
                return self._linear(rows.reshape(-1, self.grid.size), rows.shape[: -len(shape)])
        raise InputError(f"weights has shape {rows.shape}, which does not end in the grid's shape {self.grid.shape}.")

    def at(self, points: Any) -> Marginals:
        """The posterior of `x` at new points; in 2-D and 3-D their last axis holds the coordinates.

        A `Matern` prior is a field, so the answer includes its variation between cells, and beyond the grid.
        Other priors, and a Matérn with a profile or of splines, know only the cells, so
        `x` is interpolated linearly between them.
        """
        view, shape = new_points(self.mixture.prior, points), np.shape(points)
        return Marginals(partial(_parts, self.mixture, view), shape[:-1] if self.grid.dimension > 1 else shape)

    def predict(self, forward: Any = None, *, at: Any = None) -> Marginals:
        """The posterior of noise-free readings `A x`: the problem's own, those of another linear operator `forward`,
        or those of the problem's `Fredholm` kernel at the new places `at`. Extra terms are not included.
        """
        if at is not None:
            own = self.problem.stated["forward"]
            if forward is not None or not isinstance(own, Fredholm) or own.kernel is None:
                raise InputError("at= needs a problem whose operator is a Fredholm. Else pass the new operator alone.")
            forward = Fredholm(own.kernel, at, own.grid, rule=own.rule, order=own.order)
        if forward is not None:
            return self.functional(self._real(as_operator(forward).to_dense()))
        return self._linear(None, self.problem.data.shape)

    def _linear(self, rows: Array | None, shape: tuple[int, ...]) -> Marginals:
        """Of `rows @ x`; with no rows, of the noise-free readings."""
        return Marginals(partial(_parts, self.mixture, partial(functionals, self.mixture.prior, rows)), shape)

    @staticmethod
    def _real(matrix: Array) -> Array:
        return np.vstack([matrix.real, matrix.imag]) if np.iscomplexobj(matrix) else matrix

    def modes(self, count: int | None = None) -> Modes:
        """The first `count` Karhunen-Loève modes (by default all that are at hand), at `.scales`."""
        peak = self.mixture.peak
        spectrum, (u, v, _) = peak.spectrum, peak.scales.peak
        lam, unseen = np.exp(-v), spectrum.unseen_modes()
        unseen = np.zeros((0, self.grid.size)) if unseen is None else unseen
        count = len(spectrum.s) + len(unseen) if count is None else as_count(count, "count")
        ratios = np.where(spectrum.free, np.inf, spectrum.s / lam)
        order = np.argsort(-ratios, kind="stable")[:count]
        memory.require(32 * len(order) * self.grid.size, f"{len(order)} modes", "Ask for fewer, as in .modes(20).")
        chosen = np.zeros((len(order), len(spectrum.s)))
        chosen[np.arange(len(order)), order] = 1
        vectors = np.vstack([spectrum.expand(chosen), unseen[: count - len(order)]])
        sizes = np.linalg.norm(vectors, axis=1)

        def column(seen: Array, rest: float) -> Array:
            return np.concatenate([seen[order], np.full(len(vectors) - len(order), rest)])

        variance = np.exp(2 * (u + v))
        return Modes(
            vectors=frozen((vectors / np.where(sizes, sizes, 1)[:, None]).reshape(-1, *self.grid.shape)),
            singular_values=frozen(column(ratios, 0)),
            prior_variance=frozen(column(np.where(spectrum.free, np.inf, variance), variance) * sizes**2),
            posterior_mean=frozen(column(spectrum.coefficients(peak.beta, lam), 0) * sizes),
            posterior_variance=frozen(column(np.exp(2 * u) / spectrum.damping(lam), variance) * sizes**2),
            filter_factors=frozen(column(spectrum.filter_factors(lam), 0)),
        )

    def resolution(self, cell: int | None = None) -> Array:
        """The matrix `R` at `.scales` with which the estimate sees the truth: `E[x̂ - mean] = R (x - mean)`.

        With the flat index of a `cell`, just that column, shaped like the grid: the image of a spike there.
        """
        n, peak = self.grid.size, self.mixture.peak
        if cell is None:
            memory.require(24 * n * max(n, len(self.problem.data)), "The resolution matrix", "Ask for one cell.")
        elif as_count(cell, "cell", least=0) >= n:
            raise InputError(f"cell is {cell}, but the grid has only {n} cells.")
        images = peak.operator.to_dense().T if cell is None else peak.operator.apply(np.eye(1, n, cell))
        beta = peak.spectrum.project(images)[0]
        columns = peak.spectrum.expand(peak.spectrum.coefficients(beta, np.exp(-peak.scales.peak[1])))
        return frozen(columns.T if cell is None else columns.reshape(self.grid.shape))

    def variance_reduction(self) -> Array:
        """The fraction of the prior's variance that the data remove in each cell, at `.scales`.

        Where it is near zero, the prior sets `x`. Directions that the prior leaves flat do not count.
        """
        peak = self.mixture.peak
        return frozen(peak.spectrum.variance_reduction(np.exp(-peak.scales.peak[1])).reshape(self.grid.shape))

    def depth_of_investigation(
        self, threshold: float = 0.1, *, axis: int | str = 0, up: bool = False, at: Any = None
    ) -> Array:
        """How deep the data see under each column of a grid or of its active cells, or under places on a mesh.

        Parameters
        ----------
        threshold : a cell counts as seen where its `variance_reduction` is at least this.
        axis : the number or the name of the vertical axis.
        up : whether that coordinate is a height, and not a depth.
        at : on a `Mesh`, the places to look under, with the vertical coordinate left out.

        Returns
        -------
        The coordinate of the far edge of the deepest cell that is seen, shaped like the other axes; NaN if none is.
        On a mesh it is that of the deepest point that is seen, for each place.

        Examples
        --------
        >>> grid = bi.Grid.uniform(0, 10, 10, "depth")
        >>> problem = bi.Problem(np.eye(4, 10), np.ones(4), grid=grid, prior=bi.priors.Gaussian(std=1.0))
        >>> bi.posterior(problem).depth_of_investigation()
        array(4.)
        """
        excess = self.variance_reduction().reshape(-1) - as_probability(threshold, "threshold")
        return frozen(deepest(self.grid, excess, axis, up=up, at=at))

    def _repr_html_(self) -> str:
        return display.posterior(self)

    def plot(self, **options: Any) -> Any:
        """The mean and its band; see `plot.band`."""
        from bayesinv.plot.bands import band

        return band(self, **options)

    def __repr__(self) -> str:
        quality = "exact" if self.exact else "approximate"
        quality += f" to about {self.tolerance:.0e}" if self.tolerance else ""
        return (
            f"Posterior of {self.grid.size} unknowns ({self.path} factorization, {quality})\n"
            f"  prior           {self.problem.prior!r}\n"
            f"  integrated out  {', '.join([*self.problem.unknowns, *self.problem.extras]) or 'nothing'}\n"
            f"  log evidence    {self.log_evidence:.2f}"
        )


def _components(mixture: Mixture) -> Iterable[tuple[float, Conditional]]:
    """Those of the mixture; or, where each is expensive, three that stand for them all.

    Near the readings `x` hardly depends on the length. Far from them its variance is the prior's, which rises about
    exponentially with the logarithm of the length. The three weights suit both.
    """
    from bayesinv._core.linalg.sparing import LineRule

    rule = mixture.cubature
    if not isinstance(rule, LineRule):
        return mixture
    places = rule.points[rule.central, 0].tolist()
    central = [mixture.conditional((place,)) for place in places]
    weights = rule.central_weights(2 * np.log(central[2].prior_std / central[0].prior_std) / (places[2] - places[0]))
    return mixture if weights is None else zip(weights.tolist(), central, strict=True)


def _parts(mixture: Mixture, view: Callable[[Conditional, Array], tuple[Array, Array]]) -> Iterator[Part]:
    for weight, component in _components(mixture):
        # Each node takes arrays of the size of x, which for a large map outweigh all else.
        is_large = component.spectrum.path == "data-space" and mixture.prior.grid.size > limits.DENSE_FACTOR
        nodes = component.scales.few_nodes if is_large else component.scales.nodes
        yield Part(weight, nodes, *view(component, np.exp(-nodes.v)))
