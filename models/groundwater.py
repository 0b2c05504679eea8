"""Groundwater flow: an aquifer's transmissivity, on a mesh, from the water level in wells.

Equation: -∇·(T ∇h) = recharge, by linear triangles, with ln T on the nodes. The head h is fixed on the mesh's
westernmost and easternmost nodes, as at two rivers, and no water crosses the rest of its edge.
Columns: easting, northing and head, in m.
Settings: `mesh`, a file of triangles that meshio reads, in the wells' coordinates; the heads `west` and `east` in m;
`recharge` in m/day; the readings' `error` in m; and for the prior of ln T, the typical `transmissivity` in m²/day, the
`spread`, and the correlation `length` in m. Set `error`, `spread` or `length` to None to infer it.
Derived: `outflow`, the water that leaves in the east, in m³/day.
Data: simulated, at 30 wells in a winding valley with a lens of clay and one of gravel. Heads show what lies across
the flow far better than what lies along it, and fix the level of T only through the recharge.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

import bayesinv as bi


class Aquifer:
    """Steady flow. `heads` is NaN on the free nodes. The factor of the last solve is kept for the adjoint."""

    def __init__(self, mesh: bi.Mesh, heads: np.ndarray, wells: np.ndarray, recharge: float = 0.0) -> None:
        corners, cells = mesh.nodes[mesh.cells], mesh.cells
        sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        self.local = sides @ sides.mT / (2 * np.abs(np.linalg.det(sides[:, :2])))[:, None, None]
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
        order = reverse_cuthill_mckee(sparse.csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel()))))
        self.free = order[np.isnan(heads[order])]
        number = np.full(mesh.size, -1)
        number[self.free] = np.arange(len(self.free))
        self.lower = (number[rows] >= number[columns]) & (number[columns] >= 0)
        below, column = (number[rows] - number[columns])[self.lower], number[columns][self.lower]
        self.width = below.max() + 1
        self.places = column * self.width + below
        self.cells, self.fixed, self.source = cells, np.nan_to_num(heads), recharge * mesh.weights
        self.wells, self.last = bi.operators.Interpolation(wells, mesh), None

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The sum on each node of values at the triangles' corners."""
        return np.bincount(self.cells.ravel(), values.ravel())

    def flows(self, conductance: np.ndarray, head: np.ndarray) -> np.ndarray:
        """The water that each triangle takes from each of its corners."""
        return conductance[:, None] * np.einsum("cij,cj->ci", self.local, head[self.cells])

    def solve(self, log_t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Cholesky factor, the head, and the flows."""
        if (last := self.last) is None or not np.array_equal(last[0], log_t):
            conductance, head = np.exp(log_t[self.cells] @ np.full(3, 1 / 3)), self.fixed.copy()
            entries = (conductance[:, None, None] * self.local)[self.lower]
            band = np.bincount(self.places, entries, self.width * len(self.free)).reshape(-1, self.width).T
            factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
            load = self.source - self.gather(self.flows(conductance, head))
            head[self.free] = cho_solve_banded((factor, True), load[self.free], check_finite=False)
            self.last = last = np.array(log_t), (factor, head, self.flows(conductance, head))
        return last[1]

    def readings(self, log_t: np.ndarray) -> np.ndarray:
        return self.wells.apply(self.solve(log_t)[1])

    def adjoint(self, log_t: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of `weights · readings`, from one more solve with the same factor."""
        factor, _, flows = self.solve(log_t)
        dual = np.zeros(len(log_t))
        dual[self.free] = cho_solve_banded((factor, True), self.wells.adjoint(weights)[self.free], check_finite=False)
        return -self.gather(np.repeat(np.einsum("ci,ci->c", flows, dual[self.cells]) / 3, 3))


def triangles(rows: int, columns: int) -> np.ndarray:
    """Two for each square of a lattice of nodes that are numbered row by row."""
    first = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    return np.vstack([first + np.array([0, other, columns + 1]) for other in (columns, 1)])


def valley(along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The easting and northing of places that are given as fractions of its length and width."""
    return np.column_stack([2000 * along, 150 * np.sin(6 * along) + (across - 0.5) * (1000 - 300 * along)])


def build(
    path: str | None = None,
    mesh: str | None = None,
    west: float = 50,
    east: float = 45,
    recharge: float = 5e-4,
    error: float | None = 0.05,
    transmissivity: float = 200,
    spread: float | None = 0.7,
    length: float | None = 500,
) -> bi.Problem:
    if (path is None) != (mesh is None) or transmissivity <= 0:
        raise bi.errors.InputError("Give both a data file and its mesh, or neither; and a positive transmissivity.")
    rng, truth = np.random.default_rng(0), None
    if path is None:
        along, across = np.indices((31, 15)).reshape(2, -1) / [[30], [14]]
        domain = bi.Mesh(valley(along, across), triangles(31, 15), names=("east (m)", "north (m)"))
        clay, gravel = (np.exp(-(((domain.points - at) / 350) ** 2).sum(axis=1)) for at in ([700, 250], [1450, -250]))
        truth = np.log(transmissivity) + 1.2 * gravel - 1.5 * clay
        table = np.column_stack([valley(*rng.uniform(0.05, 0.95, (2, 30))), np.zeros(30)])
    else:
        domain, table = bi.Mesh.read(mesh), bi.read_table(path).iloc[:, :3].to_numpy(float)
    if domain.dimension != 2 or table.shape[1] < 3 or np.isnan(table).any():
        raise bi.errors.InputError(f"{mesh} must hold triangles, and {path} an easting, northing and head in each row.")
    place = (domain.points[:, 0] - domain.points[:, 0].min()) / np.ptp(domain.points[:, 0])
    is_west, is_east = place < 1e-6, place > 1 - 1e-6
    aquifer = Aquifer(domain, np.select([is_west, is_east], [west, east], np.nan), table[:, :2], recharge)
    heads = table[:, 2] if truth is None else aquifer.readings(truth) + rng.normal(0, error or 0.05, len(table))
    return bi.Problem(
        bi.operators.Nonlinear(aquifer.readings, domain, adjoint=aquifer.adjoint),
        heads,
        noise=bi.noise.Gaussian(std=error),
        prior=bi.priors.Matern(mean=np.log(transmissivity), std=spread, length=length, nu=1),
        truth=truth,
        derived={"outflow": lambda x: (aquifer.source - aquifer.gather(aquifer.solve(x)[2]))[is_east].sum()},
        at=table[:, :2],
        labels={"x": "ln T (m²/day)", "data": "head (m)"},
    )
