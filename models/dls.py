"""Dynamic light scattering: the distribution of hydrodynamic radii behind an intensity correlation.

Equation: g2 - 1 = g1², with g1(t) = ∫ G(Rh) exp(-D q² t) d ln Rh, D = kT / 6πηRh and q = 4πn sin(θ/2) / λ.
G is weighted by intensity, is not negative, and integrates to the root of the coherence factor β.
Columns: the lag in ms, then g2 - 1 at each angle. The first lag is dropped, as the detector's dead time spoils it.
Settings: `angle` in degrees; `r_min` and `r_max` in nm; `cells`; `length`, of the prior, in ln Rh; `floor`, the share
of its first value at which the correlation is cut, since a root cannot be taken of the noise below it; and
`temperature` (K), `viscosity` (cP), `index` and `wavelength` (nm), which are read from an ALV header if left out.
Derived: `rh`, the harmonic mean ∫G / ∫(G / Rh), which the method of cumulants also estimates; and `beta`.
The error bar of `rh` is too small: it leaves out the correlation of the noise between lags, and the pull of the prior's
floor in empty cells, which lowers `rh` by about 1% on the simulated data, and by far more on a much wider grid.
Reference: particles in water, measured at the Bundesanstalt für Materialforschung und -prüfung and published with
analyse_dls_with_contin. The instrument's cumulant fit at 90° gives Rh = 64.07 ± 1.01 nm.
"""

import re

import numpy as np
from scipy import constants

import bayesinv as bi

_WATER = "Temperature [K]: 293.15\nViscosity [cp]: 1.002\nRefractive Index: 1.332\nWavelength [nm]: 632.8"


def build(
    path: str | None = None,
    angle: float = 90,
    r_min: float = 5,
    r_max: float = 1000,
    cells: int = 80,
    length: float = 0.5,
    floor: float = 0.02,
    temperature: float | None = None,
    viscosity: float | None = None,
    index: float | None = None,
    wavelength: float | None = None,
) -> bi.Problem:
    table = None if path is None else bi.read_table(path, table=0)
    header = _WATER if table is None else table.attrs["preamble"]
    temperature, viscosity, index, wavelength = (
        _stated(header, label, name) if given is None else given
        for given, label, name in [
            (temperature, "Temperature", "temperature"),
            (viscosity, "Viscosity", "viscosity"),
            (index, "Refractive Index", "index"),
            (wavelength, "Wavelength", "wavelength"),
        ]
    )
    q = 4 * np.pi * index * np.sin(np.radians(angle) / 2) / (wavelength * 1e-9)
    speed = q**2 * constants.k * temperature / (6 * np.pi * viscosity * 1e-3) * 1e6  # the rate times Rh, in nm/ms
    grid, truth = bi.Grid.log(r_min, r_max, cells, name="Rh (nm)"), None

    def decay(lags: np.ndarray) -> bi.operators.Fredholm:
        return bi.operators.Fredholm(lambda t, radius: np.exp(-speed * t / radius), at=lags, grid=grid)

    if table is None:
        lags, truth = (
            np.geomspace(2e-4, 100, 150),
            0.95 * np.exp(-2 * np.log(grid.points / 60) ** 2) / (np.pi / 2) ** 0.5,
        )
        correlation = (decay(lags) @ truth) ** 2 + 5e-4 * np.random.default_rng(0).standard_normal(len(lags))
    else:
        lags, correlation = table.to_numpy(float)[1:, [0, _column(header, angle, table.shape[1])]].T
    kept = np.logical_and.accumulate(correlation > floor * correlation[0])
    lags, g1 = lags[kept], np.sqrt(correlation[kept])
    # Counting noise falls as the correlator's channels widen, down to that of the fluctuating light itself.
    widths = np.gradient(lags)
    errors = np.sqrt(1 / widths + 1 / np.interp(-g1[0] / 2**0.5, -g1, widths))
    return bi.Problem(
        decay(lags),
        g1,
        noise=bi.noise.Gaussian(profile=errors / errors.min() / (2 * g1)),  # the noise of g2, carried through the root
        prior=bi.priors.Positive(bi.priors.Matern(length=length)),
        truth=truth,
        derived={"rh": lambda g: g.sum() / (g @ (1 / grid.points)), "beta": lambda g: (g @ grid.weights) ** 2},
        labels={"x": "intensity per ln Rh", "data": "√(g2 - 1)", "at": "lag (ms)"},
    )


def _stated(header: str, label: str, setting: str) -> float:
    if found := re.search(rf"^{label}[^:\n]*:\s*([\d.]+)", header, re.MULTILINE):
        return float(found[1])
    raise bi.errors.InputError(f"The file's header does not state the {label.lower()}. Give the setting {setting}.")


def _column(header: str, angle: float, columns: int) -> int:
    angles = [float(text) for text in re.findall(r"^Angle[^:\n]*:\s*([\d.]+)", header, re.MULTILINE)]
    if not angles and columns == 2:
        return 1
    for column, measured in enumerate(angles[: columns - 1], 1):
        if abs(measured - angle) < 0.05:
            return column
    raise bi.errors.InputError(
        f"The file has no correlation at {angle:g}°: its header lists the angles {angles}. Choose one of those, "
        "or pass a table of two columns, the lag and g2 - 1."
    )
