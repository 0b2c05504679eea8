"""Electrochemical impedance: the distribution of relaxation times.

Equation: Z(f) = R∞ + i2πfL + ∫ γ(τ) / (1 + i2πfτ) d ln τ, with γ not negative. R∞ and L are extra terms.
Columns: the frequency in Hz, and the real and imaginary parts of Z in Ω; in a Gamry file, Freq, Zreal and Zimag.
Settings: `cells` for each decade; `margin`, the decades of τ beyond the longest measured; `power`, for error bars in
proportion to |Z|^power (left out, the one of 0, ¼, ... 1 with the most evidence); `length`, in ln τ, of the Gaussian
prior under which the noise is chosen; and `positive=False` to keep that prior, as inductive loops need a negative γ.
The noise has a part that is correlated along ln f, if that has more evidence. Its sizes and length are then held at
their most probable values. That is an approximation: `Correlated(profile=...)` samples them, in about a minute.
Derived: `polarization`, the resistance ∫γ d ln τ.
Reference: a Li-ion battery (from DRTtools) and a thin-film electrode, PDAC, as fitted by Huang, Papac and O'Hayre,
Electrochim. Acta 367, 137493. For the battery their fit implies R∞ = 0.1116 Ω and L = 0.75 µH.
`plot(idata, path)` draws the result with a published distribution.
"""

import numpy as np

import bayesinv as bi


def build(
    path: str | None = None,
    cells: int = 10,
    margin: float = 1.5,
    length: float = 1.5,
    power: float | None = None,
    positive: bool = True,
) -> bi.Problem:
    if path is None:
        frequencies = np.geomspace(1e5, 0.1, 61)
    else:
        table = bi.read_table(path)
        columns = (table[["Freq", "Zreal", "Zimag"]] if "Zreal" in table else table).to_numpy(float).T
        if len(columns) < 3 or (columns[0] <= 0).any():
            raise bi.errors.InputError(f"{path} needs three columns: a frequency above zero, Re Z and Im Z.")
        frequencies, impedance = columns[0], columns[1] + 1j * columns[2]
    omega, truth = 2 * np.pi * frequencies, None
    shortest, longest = 1 / omega.max(), 10.0**margin / omega.min()  # anything shorter looks like R∞
    grid = bi.Grid.log(shortest, longest, round(cells * np.log10(longest / shortest)), name="τ (s)")
    forward = bi.operators.Fredholm(lambda f, tau: 1 / (1 + 2j * np.pi * f * tau), at=frequencies, grid=grid)
    if path is None:  # 10 Ω in series with a ZARC element, whose distribution is known
        truth = (
            50 / (2 * np.pi) * np.sin(0.3 * np.pi) / (np.cosh(0.7 * np.log(grid.points / 2e-3)) - np.cos(0.3 * np.pi))
        )
        noise = np.random.default_rng(0).standard_normal((len(omega), 2)) @ [1, 1j]
        impedance = 10 + 50 / (1 + (2e-3j * omega) ** 0.7) + 0.1 * noise
    field = bi.priors.Matern(nu=1.5, length=length)
    problem = bi.Problem(
        forward,
        impedance,
        prior=field,
        truth=truth,
        extras={"resistance": 1, "inductance": 1j * omega},
        derived={"polarization": lambda gamma: gamma @ grid.weights},
        labels={"x": "γ (Ω)", "data": "Z (Ω)", "at": "frequency (Hz)"},
    )
    profiles = [np.abs(impedance) ** p for p in (np.linspace(0, 1, 5) if power is None else [power])]
    return problem.replace(
        noise=_noise(problem, profiles, np.log(omega)), prior=bi.priors.Adaptive(lower=0) if positive else field
    )


def _noise(problem: bi.Problem, profiles: list[np.ndarray], at: np.ndarray) -> bi.noise.Noise:
    """The noise with the most evidence."""
    evidences = [bi.posterior(problem.replace(noise=bi.noise.Gaussian(profile=p))).log_evidence for p in profiles]
    profile = profiles[np.argmax(evidences)]
    found = bi.posterior(problem.replace(noise=bi.noise.Correlated(at, profile=profile)))
    if found.log_evidence < max(evidences):
        return bi.noise.Gaussian(profile=profile)
    white, size, length = (found.scales[f"noise_{name}"] for name in ("white_std", "correlated_std", "length"))
    return bi.noise.Correlated(at, std=white * profile, correlated_std=size, length=length)


def plot(idata: object, path: str, ax: object = None) -> object:
    """The posterior band, and over it the distribution in a table of τ, γ and, if it has them, its two limits."""
    tau, gamma, *limits = bi.read_table(path).to_numpy(float).T
    ax = bi.plot.band(idata, ax=ax)
    ax.plot(tau, gamma, color="black", linestyle="--", label="published")
    if len(limits) == 2:
        ax.fill_between(tau, *limits, color="black", alpha=0.12, linewidth=0, label="published interval")
    ax.legend()
    return ax
