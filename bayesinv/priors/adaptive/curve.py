"""The adaptive prior on a curve. Its compiled parts, with every constant of the model, are in `curve_terms`."""

from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayesinv._core.arrays import Array, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.scales import Hyperprior, Values, weak
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import as_grid
from bayesinv.errors import InputError
from bayesinv.priors.adaptive.base import AdaptiveBase
from bayesinv.priors.base import STD_WIDTH
from bayesinv.priors.reparameterization import Reparameterization


class AdaptiveCurve(AdaptiveBase):
    """`x = center + level + field + Σ atomₖ`, given that `lower ≤ x ≤ upper`.

    The level and the field may each be absent, and the number of atoms is random. An atom is a box, or a line shape
    times a random polynomial. It has a random place, width and shape, and is zero beyond a finite reach; so `x` equals
    `center` over whole stretches with a probability above zero. The field has Matérn's spectrum. All terms are
    functions on the grid's interval, averaged over each cell. Given their shapes, their heights are independent and
    Gaussian, in proportion to `prior_std`.

    `center` is the lower bound, or else the upper one, or else 0. The bounds then make a cone, so that the probability
    of meeting them does not depend on `prior_std`. If a cell has two bounds, the gap between them gives the unit, and
    the scale is one more hidden variable.
    """

    description = "a sum of an unknown number of peaks and steps, and perhaps a Matérn field"
    references: ClassVar[tuple[str, ...]] = ("Wolpert, Clyde and Tu (2011), Annals of Statistics 39, 1916",)
    has_density = False

    def bind(self, grid: Domain) -> Self:
        bound = super().bind(grid)
        low, high = bound.bounds
        return bound._with(hyperparameters=FrozenMap({})) if np.isfinite(high - low).any() else bound

    @property
    def atoms(self) -> Self:
        return self

    @property
    def center(self) -> Array:
        low, high = self.bounds
        return np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))

    @property
    def gap(self) -> float:
        """The typical distance between the bounds, in the cells that have two."""
        gaps = self.bounds[1] - self.bounds[0]
        return rms(gaps[np.isfinite(gaps)])

    @cached_property
    def edges(self) -> Array:
        """Those of the cells, on the unit interval."""
        edges = as_grid(self.grid).axes[0].edges
        return np.asarray((edges - edges[0]) / (edges[-1] - edges[0]))

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return weak(size, STD_WIDTH)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        from bayesinv.priors.adaptive import curve_terms as terms

        waves, shared, center = terms.cosines(self.edges), np.zeros(terms.SHARED), self.center
        low, high = self.bounds
        kept: list[Array] = []
        while len(kept) < count:  # a curve with no terms is within any bounds, so this ends soon
            if "prior_std" in self.scales:
                shared[terms.SCALE] = np.log(values["prior_std"])
            else:
                shared[terms.SCALE] = np.log(self.gap) + terms.SCALE_SPREAD * rng.logistic()
            curve = terms.draw_curve(shared, self.edges, waves, rng)
            if ((low - center <= curve) & (curve <= high - center)).all():
                kept.append(center + curve)
        return np.reshape(kept, (count, self.grid.size))

    def log_density(self, x: Array, values: Values) -> Any:
        raise self._no_density()

    def reparameterization(self) -> Reparameterization:
        raise self._no_density()

    def _no_density(self) -> InputError:
        return InputError(
            f"{self!r} has no density in x, since its number of terms is unknown. So it has no MAP estimate, and only "
            'method="adaptive" can sample it. Take the mean or median of sample(problem).'
        )
