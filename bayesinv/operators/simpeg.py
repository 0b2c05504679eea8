"""Forward models that are SimPEG simulations. SimPEG itself is never imported here."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bayesinv._core.arrays import Array, as_matrix, frozen
from bayesinv.domains.axis import Axis
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import domain_or_shape, from_axes
from bayesinv.domains.points import Points
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, NonlinearOperator, Operator, attempt
from bayesinv.operators.convert import Wrapped
from bayesinv.operators.nonlinear import Nonlinear


def is_simulation(value: Any) -> bool:
    """Whether `value` has the methods of a SimPEG simulation."""
    return all(callable(getattr(value, name, None)) for name in ("dpred", "fields", "Jvec", "Jtvec"))


def from_simpeg(simulation: Any, grid: Domain | int | None = None) -> Operator | NonlinearOperator:
    """A SimPEG simulation as a forward model. `Problem` calls this on one that it is given.

    `x` is SimPEG's model vector, before its maps, and the readings are `dpred(x)`. A simulation that is linear in `x`,
    such as gravity's, gives a linear operator, and so an exact posterior under a Gaussian prior.

    Parameters
    ----------
    simulation : with its survey and maps set.
    grid : the places of `x`. By default the cells, or the active cells, of the simulation's mesh, if `x` has a value
        for each. The axes of a tensor mesh are then in the order (z, y, x), so that flat arrays are in SimPEG's order.
    """
    maps = [getattr(simulation, name) for name in sorted(getattr(simulation, "_act_map_names", ()))]
    sizes = [mapping.shape[1] for mapping in maps if mapping.shape[1] != "*"]
    if grid is None:
        grid = _cells(simulation, maps, sizes[0] if sizes else None)
    cells = domain_or_shape(grid)
    if sizes and cells.size != sizes[0]:
        raise InputError(
            f"The grid has {cells.size} cells, but the simulation takes {sizes[0]} values. Make them agree."
        )
    solves = _Solves(simulation)
    if hasattr(type(simulation), "G") and attempt(solves.is_linear, cells.size):
        stored = simulation.getJ(np.zeros(cells.size))
        if not hasattr(stored, "matvec"):
            return Matrix(as_matrix(stored, "The simulation's sensitivities"), cells)
        return Wrapped(stored)._with(grid=cells)
    return Nonlinear(solves.dpred, cells, solves.jacobian, check=False)


def _cells(simulation: Any, maps: list[Any], size: int | None) -> Domain | int:
    mesh = getattr(simulation, "mesh", None)
    if mesh is None:
        if size is None:
            raise InputError("The simulation does not say how many values it takes. Give its map an nP, or pass grid=.")
        return size
    # The map that acts on x first is the last of a chain.
    holders = [simulation, *(getattr(mapping, "maps", [mapping])[-1] for mapping in maps)]
    masks = [np.asarray(mask) for holder in holders if (mask := getattr(holder, "active_cells", None)) is not None]
    masks = [mask for mask in masks if mask.dtype == bool and mask.shape == (mesh.n_cells,)]
    active = next((mask for mask in [*masks, np.ones(mesh.n_cells, bool)] if size in (None, mask.sum())), None)
    if active is None:
        return int(size or 0)
    if type(mesh).__name__ != "TensorMesh":
        return Points(mesh.cell_centers[active], weights=mesh.cell_volumes[active])
    edges = [origin + np.r_[0, np.cumsum(widths)] for origin, widths in zip(mesh.origin, mesh.h, strict=True)]
    axes = [Axis(name, frozen((own[1:] + own[:-1]) / 2), frozen(own)) for name, own in zip("xyz", edges, strict=False)]
    whole = from_axes(*axes[::-1])
    return whole if active.all() else whole.where(active.reshape(whole.shape))


class _Solves:
    """A simulation, with the fields of its last solve, which its derivatives at that model reuse."""

    _last: tuple[Array, Any] | None = None

    def __init__(self, simulation: Any) -> None:
        self.simulation = simulation

    def __getstate__(self) -> dict[str, Any]:
        return {"simulation": self.simulation}

    def _fields(self, m: Array) -> Any:
        # Whoever else sets the simulation's model replaces the factorizations that belong to these fields.
        if self._last is None or not all(np.array_equal(m, own) for own in (self._last[0], self.simulation.model)):
            self._last = None
            # SimPEG keeps its matrices for a model that is `allclose` to the last, and so answers for that one.
            self.simulation.model = m + 1 + np.abs(m)
            self._last = m, self.simulation.fields(m.copy())
        return self._last[1]

    def dpred(self, x: Array) -> Array:
        m = x.reshape(-1)
        self._last = None
        return np.asarray(self.simulation.dpred(m, f=self._fields(m)))

    def jacobian(self, x: Array) -> Any:
        m, simulation = x.reshape(-1), self.simulation
        return LinearOperator(
            (simulation.survey.nD, len(m)),
            lambda u: simulation.Jvec(m, u, f=self._fields(m)),
            lambda v: simulation.Jtvec(m, v, f=self._fields(m)),
            dtype=float,
        )

    def is_linear(self, size: int) -> bool:
        """Whether the data are `J(0) x`, for a large `x` and a small one. A map may bend a linear simulation."""
        x = np.random.default_rng(0).standard_normal(size)  # a check must give the same verdict each time
        pairs = [(self.dpred(m), self.simulation.Jvec(np.zeros(size), m)) for m in (10 * x, 1e-3 * x)]
        return all(np.abs(data - line).max() <= 1e-4 * np.abs(line).max() for data, line in pairs)  # G is often single
