"""Small-angle scattering: the distribution of distances within a particle.

Equation: I(q) = 4π ∫ P(r) sin(qr)/(qr) dr over [0, Dmax], with P smooth and zero at both ends.
Columns: q in 1/Å, the intensity, and its error bar. Further columns, such as the resolution in q, are not used.
Settings: `dmax` in Å (left out, it is inferred), `cells`, and `q_min` and `q_max` to trim the curve.
Derived: the radius of gyration `rg`, with Rg² = ∫r²P / 2∫P, and the forward scattering `i0` = 4π∫P.
The particles must be dilute. Repulsion gives P a negative tail and spoils Rg and Dmax; `build` warns of it.
Reference: glucose isomerase, measured at CHESS and published with BioXTAS RAW, whose BIFT finds Rg = 33.19 ± 0.13 Å,
I(0) = 0.06107 ± 0.00014 and Dmax = 101.3 ± 7.7 Å.
"""

import numpy as np
from scipy import stats

import bayesinv as bi


def build(
    path: str | None = None, dmax: float | None = None, cells: int = 100, q_min: float = 0, q_max: float = np.inf
) -> bi.Problem:
    columns = _sphere() if path is None else bi.read_table(path).iloc[:, :3].to_numpy(float).T
    if len(columns) < 3:
        raise bi.errors.InputError(f"{path} has {len(columns)} columns. It needs q, the intensity and its error bar.")
    trimmed = (columns[0] < q_min) | (columns[0] > q_max)
    if np.isnan(columns[0]).any() or trimmed.all():
        raise bi.errors.InputError("Each row needs its q, and some q must lie between q_min and q_max.")
    q, intensity, errors = columns[:, ~trimmed]
    # An unknown Dmax stretches the domain, so the cells are then shares of it, and x is P(r) Dmax.
    grid = (
        bi.Grid.uniform(0, 1, cells, name="r / Dmax") if dmax is None else bi.Grid.uniform(0, dmax, cells, name="r (Å)")
    )

    def scattering(dmax: float = 1) -> bi.operators.Fredholm:
        return bi.operators.Fredholm(lambda q, r: 4 * np.pi * np.sinc(q * r * dmax / np.pi), at=q, grid=grid)

    def rg(x: np.ndarray, dmax: float = 1) -> float:
        return dmax * np.sqrt(x @ grid.points**2 / (2 * x.sum()))

    if dmax is None:  # from the smallest size that the curve resolves to twice the largest
        forward = bi.operators.Parametric(
            scattering, dmax=stats.loguniform(np.pi / q.max(), 2 * np.pi / q[q > 0].min())
        )
    problem = bi.Problem(
        forward if dmax is None else scattering(),
        intensity,
        noise=bi.noise.Gaussian(profile=errors),
        prior=bi.priors.Smooth(order=2, boundary="zero"),
        derived={"rg": rg, "i0": lambda x: 4 * np.pi * x @ grid.weights},
        labels={"x": "P(r) · Dmax" if dmax is None else "P(r)", "data": "I(q)", "at": "q (1/Å)"},
    )
    _warn_of_repulsion(problem, q, intensity, errors)
    return problem


def _warn_of_repulsion(problem: bi.Problem, q: np.ndarray, intensity: np.ndarray, errors: np.ndarray) -> None:
    """If the tail of P is plainly negative; or if it is probably so, and Rg is below that of Guinier's law."""
    drawn = bi.sample(problem.replace(derived=None), 400, chains=1, rng=0, executor=1, progress=False).posterior
    x, r = np.asarray(drawn["x"])[0], problem.grid.points
    tails = x[:, ::-1].cumsum(axis=1)
    depth = -(tails.mean(axis=0) / tails.std(axis=0)).min()
    squares = np.ravel(drawn.get("dmax", 1)) ** 2 * (x @ r**2) / (2 * x.sum(axis=1))  # of Rg
    low = (q**2 * np.median(np.abs(squares)) < 1.3**2) & (intensity > 3 * errors)
    is_small = False
    if low.sum() > 4:
        fit, cov = np.polyfit(q[low] ** 2, np.log(intensity[low]), 1, w=intensity[low] / errors[low], cov=True)
        is_small = -3 * fit[0] - squares.mean() > 2 * np.sqrt(9 * cov[0, 0] + squares.var())
    if depth > (1 if is_small else 2.5):
        bi.errors.warn(
            "P(r) has a negative tail. Repulsion between the particles causes that, and then Rg and I(0) come out too "
            "small and Dmax too large. Measure a more dilute sample, or one with more salt. If the tail is real, as "
            "where the contrast changes sign within a particle, ignore this."
        )


def _sphere(radius: float = 40) -> np.ndarray:
    """The curve of a uniform sphere, with Dmax = 2 radius, Rg = sqrt(3/5) radius and I(0) = 1."""
    q = np.linspace(0.008, 0.25, 300)
    exact = (3 * (np.sin(q * radius) - q * radius * np.cos(q * radius)) / (q * radius) ** 3) ** 2
    errors = 0.01 * np.sqrt(exact + 1e-3)
    return np.array([q, exact + errors * np.random.default_rng(0).standard_normal(len(q)), errors])
