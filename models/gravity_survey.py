"""A gravity survey: the density in three dimensions under topography, and how deep the data see.

Equation: g = regional + G ∭ Δρ (z - z') / r³ dV', with each cell a prism whose integral is in closed form.
Columns: easting, northing and the station's elevation, in m, and the terrain-corrected anomaly in mGal.
Settings: `depth` of the volume below the lowest ground and `cell` size, in m; the stations' `clearance` above the
ground in m; the readings' `error` in mGal (left out, it is inferred); `weighting`, which lets the prior's std grow
where the readings are less sensitive. The ground is interpolated between the stations, and cells above it are inactive.
The prior's std and length, and a constant `regional` level, are inferred.
Derived: `mass`, the excess in kg.
Data: simulated, of a block of 500 kg/m³ under a hill. Gravity alone does not fix the depth of a body: the prior does
much of that, so compare the answers with and without `weighting`.
"""

import numpy as np
from scipy.interpolate import RBFInterpolator

import bayesinv as bi

G = 6.6743e-11 * 1e5  # in mGal for each m and kg/m³


def attraction(station: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """The downward gravity at one station of each prism of unit density. Coordinates are elevation, north and east."""
    z, y, x = np.meshgrid(*(along - place for along, place in zip(edges, station, strict=True)), indexing="ij")
    r = np.sqrt(x**2 + y**2 + z**2)
    with np.errstate(all="ignore"):  # each term tends to zero where its factor in front does
        terms = x * np.arcsinh(y / np.hypot(x, z)), y * np.arcsinh(x / np.hypot(y, z)), -z * np.arctan(x * y / (z * r))
    corners = sum(np.nan_to_num(term, posinf=0, neginf=0) for term in terms)
    for axis, along in enumerate(edges):
        corners = np.diff(corners, axis=axis) * np.sign(along[1] - along[0])
    return G * corners


def build(
    path: str | None = None,
    depth: float = 400,
    cell: float = 50,
    clearance: float = 1,
    error: float | None = None,
    weighting: bool = False,
) -> bi.Problem:
    if not 0 < cell <= depth / 2 or clearance < 0:
        raise bi.errors.InputError("cell must be positive and at most half the depth, and clearance not negative.")
    rng = np.random.default_rng(0)
    if path is None:
        plan = 1000 * (np.indices((14, 14)).reshape(2, -1).T + rng.uniform(0.2, 0.8, (196, 2))) / 14
        table = np.column_stack([plan, 200 + 100 * np.exp(-(((plan - 400) / 300) ** 2).sum(axis=1)), np.zeros(196)])
    else:
        table = bi.read_table(path).iloc[:, :4].to_numpy(float)
    if table.shape[1] < 4 or np.isnan(table).any():
        raise bi.errors.InputError(f"{path} needs an easting, a northing, an elevation and an anomaly in each row.")
    stations, anomaly = table[:, 2::-1], table[:, 3]

    lo = stations.min(axis=0) - [depth + clearance, 2 * cell, 2 * cell]
    hi = stations.max(axis=0) + np.array([-clearance, 2 * cell, 2 * cell])
    counts = np.ceil((hi - lo) / cell).astype(int)
    edges = [top - cell * np.arange(count + 1) for top, count in zip(hi, counts, strict=True)]
    edges[1:] = [along[::-1] for along in edges[1:]]
    names = "elevation (m)", "north (m)", "east (m)"
    down, north, east = (bi.Grid((e[1:] + e[:-1]) / 2, name) for e, name in zip(edges, names, strict=True))
    places, first = np.unique(stations[:, 1:], axis=0, return_index=True)
    surface = RBFInterpolator(places, stations[first, 0] - clearance, kernel="linear", neighbors=min(30, len(places)))
    ground = surface((north * east).points.reshape(-1, 2)).reshape(counts[1:])
    rock = (down * north * east).where(down.points[:, None, None] < ground)
    forward = np.array([attraction(station, edges)[rock.active] for station in stations])

    truth = None
    if path is None:
        truth = 500.0 * (np.abs(rock.points - [100, 500, 500]) < [75, 125, 125]).all(axis=1)
        anomaly = forward @ truth + rng.normal(0, 0.01, len(stations))
    return bi.Problem(
        forward,
        anomaly,
        noise=bi.noise.Gaussian(std=error),
        prior=bi.priors.Matern(nu=1.5, profile="sensitivity" if weighting else None),
        grid=rock,
        truth=truth,
        extras={"regional": 1},
        derived={"mass": lambda x: x @ rock.weights},
        at=stations[:, :0:-1],
        labels={"x": "density contrast (kg/m³)", "data": "anomaly (mGal)"},
    )
