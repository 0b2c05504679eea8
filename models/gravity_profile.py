"""A gravity profile: the density below a line, and how little the data say about its depth.

Equation: g(x) = regional + 2G ∬ Δρ(z, x') z / ((x - x')² + z²) dx' dz, for bodies that are long across the line.
Columns: distance in km, and the anomaly in mGal.
Settings: `depth` of the section and `cell` size in km; the prior's `contrast` in kg/m³ and `length` in km; the
readings' `error` in mGal and its correlation length `error_length` in km; the `regional` level in mGal (left out, the
mean of the two ends). One reading in each cell's width is used.
Derived: `mass`, the excess in kg for each metre across the line, and its parts `upper_mass` and `lower_mass`, above and
below half the depth.
Data: the residual Bouguer anomaly over the Weardale granite, digitized from Bott's map of 1967 and published with
B. Tozer's gmg. Digitizing makes the errors correlated. There is no published posterior. The granite's contrast is
about -150 kg/m³.
"""

import numpy as np

import bayesinv as bi

TWO_G = 2 * 6.6743e-11 * 1e3 * 1e5  # in mGal for each km and kg/m³


def build(
    path: str | None = None,
    depth: float = 15,
    cell: float = 1,
    contrast: float = 100,
    length: float = 6,
    error: float = 0.2,
    error_length: float = 1,
    regional: float | None = None,
) -> bi.Problem:
    if not 0 < cell <= depth / 2 or error_length <= 0:
        raise bi.errors.InputError("cell and error_length must be positive, and cell at most half the depth.")
    columns = np.outer([1, 0], np.arange(53.0)) if path is None else bi.read_table(path).iloc[:, :2].to_numpy(float).T
    if len(columns) < 2 or np.isnan(columns).any():
        raise bi.errors.InputError(f"{path} needs a distance and an anomaly in each row.")
    at, anomaly = columns[:, np.unique(np.round(columns[0] / cell), return_index=True)[1]]
    down = bi.Grid.uniform(0, depth, round(depth / cell), name="depth (km)")
    along = bi.Grid.uniform(at[0] - depth, at[-1] + depth, round((np.ptp(at) + 2 * depth) / cell), name="distance (km)")
    grid = down * along

    z = np.linspace(0, depth, down.size + 1)[:, None]
    x = np.linspace(at[0] - depth, at[-1] + depth, along.size + 1) - at[:, None, None]
    corners = z * np.arctan2(x, z) + x * np.log(np.where(x == 0, 1, np.hypot(x, z)))  # the kernel's double integral
    forward = TWO_G * np.diff(np.diff(corners, axis=1), axis=2).reshape(len(at), -1)
    cov = error**2 * np.exp(-np.abs(at - at[:, None]) / error_length)

    truth = None
    if path is None:  # a light body between 2 and 8 km down
        truth = -150.0 * np.outer(np.abs(down.points - 5) < 3, np.abs(along.points - 22) < 11)
        anomaly = forward @ truth.ravel() + np.random.default_rng(0).multivariate_normal(anomaly, cov)
        regional = regional or 0
    return bi.Problem(
        forward,
        anomaly - (anomaly[[0, -1]].mean() if regional is None else regional),
        noise=bi.noise.Gaussian(cov=cov),
        prior=bi.priors.Matern(std=contrast, length=length, nu=1.5),
        grid=grid,
        truth=truth,
        derived={
            "mass": lambda x: 1e6 * (x * grid.weights).sum(),
            "upper_mass": lambda x: 1e6 * (x * grid.weights)[down.points < depth / 2].sum(),
            "lower_mass": lambda x: 1e6 * (x * grid.weights)[down.points >= depth / 2].sum(),
        },
        at=at,
        labels={"x": "density contrast (kg/m³)", "data": "anomaly (mGal)", "at": "distance (km)"},
    )
