"""Dynamic light scattering: the distribution of hydrodynamic radii behind an intensity correlation.

Equation: g2 - 1 = g1², with g1(t) = ∫ G(Rh) exp(-D q² t) d ln Rh, D = kT / 6πηRh and q = 4πn sin(θ/2) / λ.
G is weighted by intensity, is not negative, and integrates to the root of the coherence factor β.
Columns: the lag in ms, then g2 - 1 at each angle. The first lag is dropped, as the detector's dead time spoils it.
Settings: `angle` in degrees; `r_min` and `r_max` in nm; `cells`; `length`, in ln Rh, of the Gaussian prior under
which the noise model is chosen; `floor`, the fraction of its first value at which the correlation is cut, since a root
cannot be taken of the noise below it;
`temperature` (K), `viscosity` (cP), `index` and `wavelength` (nm), which are read from an ALV header if left out;
and `rng`, the seed of the simulated noise.
Derived: `rh`, the harmonic mean ∫G / ∫(G / Rh), which the method of cumulants also estimates; and `beta`.
The noise is correlated between lags. A band of zero far from the peaks says that no particles were seen there, and is
no limit on a trace of them.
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
    rng: int = 0,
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

    if table is None:  # a run of 30 s
        lags = np.geomspace(2e-4, 100, 150)
        truth = 0.95 * np.exp(-2 * np.log(grid.points / 60) ** 2) / (np.pi / 2) ** 0.5
        time = 60 / (2 * speed)
        noise = np.linalg.cholesky(_covariance(lags, time, 1e-3) * time / 30e3)
        correlation = (decay(lags) @ truth) ** 2 + noise @ np.random.default_rng(rng).standard_normal(len(lags))
    else:
        lags, correlation = table.to_numpy(float)[1:, [0, _column(header, angle, table.shape[1])]].T
    kept = np.logical_and.accumulate(correlation > floor * correlation[0])
    lags, g1 = lags[kept], np.sqrt(correlation[kept])
    time = np.interp(-g1[0] / np.e**0.5, -g1, lags)
    problem = bi.Problem(
        decay(lags),
        g1,
        prior=bi.priors.Matern(nu=1.5, length=length),
        truth=truth,
        derived={"rh": lambda g: g.sum() / (g @ (1 / grid.points)), "beta": lambda g: (g @ grid.weights) ** 2},
        labels={"x": "intensity per ln Rh", "data": "√(g2 - 1)", "at": "lag (ms)"},
    )
    # The noise of g2 is carried through the root, and the evidence says how much of it comes from counting.
    profiles = [_covariance(lags, time, counting) / np.outer(2 * g1, 2 * g1) for counting in np.logspace(-5, 1, 13)]
    weighted = (problem.replace(noise=bi.noise.Gaussian(profile=profile)) for profile in profiles)
    problem = max(weighted, key=lambda candidate: bi.posterior(candidate).log_evidence)
    return problem.replace(prior=bi.priors.Adaptive(lower=0))


def _covariance(lags: np.ndarray, time: float, counting: float) -> np.ndarray:
    """That of a measured g2, up to a factor, if g2 - 1 falls by e in `time`.

    The light's own fluctuations are shared between lags (Bartlett's formula). Counting noise is not, and falls as the
    correlator's channels widen.
    """
    gaps = np.abs([lags[:, None] - lags, lags[:, None] + lags]) / time
    return ((1 + gaps) * np.exp(-gaps)).sum(axis=0) + np.diag(counting * time / np.gradient(lags))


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
