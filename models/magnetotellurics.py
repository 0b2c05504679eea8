"""A magnetotelluric sounding: resistivity against depth, from a model that has no derivative.

Equation: the impedance Z of flat layers under a plane wave, by Wait's recursion from the half-space upward. The
readings are log10 of the apparent resistivity |Z|² / ωμ₀, and the phase of Z.
Columns: frequency in Hz, apparent resistivity in Ω m, and phase in degrees (45 for a uniform earth).
Settings: the number of `layers`, spaced evenly in the logarithm of depth from `top` to `bottom` in m; the `error` of
log10 of the apparent resistivity, and the `phase_error` in degrees; the typical `resistivity` in Ω m. The first layer
reaches the surface, and the last is the half-space. The prior is rough, and its std and length are inferred.
Derived: `conductance`, in S, of all that lies above the half-space.
Data: simulated, of a conductor between resistive layers. The data fix a conductor's conductance far better than the
resistivity below it. A full run calls the model over half a million times, which takes minutes.
"""

import numpy as np

import bayesinv as bi

MU = 4e-7 * np.pi


def response(resistivity: np.ndarray, thickness: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """log10 of the apparent resistivity at each frequency, and then each phase. The last layer has no thickness."""
    induction = 2j * np.pi * MU * frequency
    intrinsic = np.sqrt(np.outer(resistivity, induction))
    tanh = np.tanh(induction / intrinsic[:-1] * thickness[:, None])
    impedance = intrinsic[-1]
    for own, t in zip(intrinsic[-2::-1], tanh[::-1], strict=True):
        impedance = own * (impedance + own * t) / (own + impedance * t)
    return np.concatenate([np.log10(np.abs(impedance**2 / induction)), np.angle(impedance, deg=True)])


def build(
    path: str | None = None,
    layers: int = 40,
    top: float = 5,
    bottom: float = 1e5,
    error: float = 0.02,
    phase_error: float = 1.43,
    resistivity: float = 100,
) -> bi.Problem:
    if resistivity <= 0:
        raise bi.errors.InputError(f"resistivity is {resistivity}, and must be positive.")
    grid = bi.Grid.log(top, bottom, layers, name="depth (m)")
    thickness = np.diff(np.geomspace(top, bottom, layers + 1)[1:-1], prepend=0)
    table = np.geomspace(1e4, 1e-3, 20)[:, None] if path is None else bi.read_table(path).to_numpy(float)
    frequency, truth = table[:, 0], None
    errors = np.repeat([error, phase_error], len(frequency))
    if path is None:
        truth = np.array([2.3, 0.4, 3.3, 2.7])[np.digitize(grid.points, [46, 260, 5100])]
        data = response(10**truth, thickness, frequency) + np.random.default_rng(0).normal(0, errors)
    elif table.shape[1] < 3 or not ((table[:, :3] > 0).all() and (table[:, 2] < 90).all()):
        raise bi.errors.InputError(
            f"{path} needs a positive frequency and apparent resistivity in each row, and a phase between 0° and 90°. "
            "Add 180° to phases of the yx mode."
        )
    else:
        data = np.concatenate([np.log10(table[:, 1]), table[:, 2]])
    return bi.Problem(
        bi.operators.Nonlinear(lambda x: response(10**x, thickness, frequency), grid),
        data,
        noise=bi.noise.Gaussian(std=errors),
        prior=bi.priors.Matern(mean=np.log10(resistivity), nu=0.5),
        truth=truth,
        derived={"conductance": lambda x: thickness @ 10 ** -x[:-1]},
        labels={"x": "log10 resistivity (Ω m)", "data": "log10 apparent resistivity, then phase (°)"},
    )
