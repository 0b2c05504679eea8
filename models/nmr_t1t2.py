"""NMR relaxation in two dimensions: the map of T1 against T2 behind an inversion-recovery CPMG experiment.

Equation: y(τ, t) = ∬ f(T1, T2) (1 - inversion · exp(-τ/T1)) exp(-t/T2) d ln T1 d ln T2. The kernel and the Matérn prior
are both Kronecker products, so only their factors are decomposed. The prior is Gaussian: f may dip below zero where it
is uncertain. The `inversion` is 2 for a perfect pulse, and is inferred between 1 and 2 unless it is given.
File: Spinsolve's `T1IRT2.dat`, a row for each delay τ, with the real and imaginary part of each echo in turn. The
delays and the echo time come from `acqu.par` beside it.
Settings: `cells` along each axis; `t_min` and `t_max` in ms; the prior's `length` in ln T; `inversion`; and how many
early echoes to `skip`, since they alternate. A T1 far below the first delay cannot be told from a poor inversion.
Derived: `signal` = ∬f, and `t1_log_mean` and `t2_log_mean` in ms.
Reference: Berea sandstone, published with NMRInversions.jl by A. Mavridis. No map is published with it. The
imaginary parts give a noise level of 24.
"""

import re
from pathlib import Path

import numpy as np
from scipy import stats

import bayesinv as bi


def build(
    path: str | None = None,
    cells: int = 48,
    t_min: float = 0.3,
    t_max: float = 3000,
    length: float = 1.0,
    inversion: float | None = None,
    skip: int = 4,
) -> bi.Problem:
    t1, t2 = (bi.Grid.log(t_min, t_max, cells, name=f"{name} (ms)") for name in ("T1", "T2"))
    grid, truth = t1 * t2, None
    logs = np.moveaxis(np.log(grid.points), -1, 0)
    delays, times, echoes = (np.geomspace(1, 3000, 16), 0.5 * np.arange(1, 1025), None) if path is None else _read(path)
    decay = bi.operators.Fredholm(lambda t, t2: np.exp(-t / t2), at=times[skip:], grid=t2)

    def kernel(inversion: float) -> bi.operators.Kronecker:
        recovery = bi.operators.Fredholm(lambda tau, t1: 1 - inversion * np.exp(-tau / t1), at=delays, grid=t1)
        return bi.operators.Kronecker(recovery, decay)

    if echoes is None:  # small pores and large ones
        truth = sum(np.exp(-((logs[0] - np.log(2 * t)) ** 2 + (logs[1] - np.log(t)) ** 2)) for t in (5, 80))
        data = kernel(1.8) @ truth + 0.01 * np.random.default_rng(0).standard_normal((len(delays), decay.shape[0]))
    else:
        data = echoes[:, skip:]
    return bi.Problem(
        bi.operators.Parametric(kernel, inversion=stats.uniform(1, 1) if inversion is None else inversion),
        data,
        prior=bi.priors.Matern(length=length, separable=True),
        truth=truth,
        derived={
            "signal": lambda f: (f * grid.weights).sum(),
            "t1_log_mean": lambda f: np.exp((f * logs[0]).sum() / f.sum()),
            "t2_log_mean": lambda f: np.exp((f * logs[1]).sum() / f.sum()),
        },
        labels={"x": "amplitude per ln T1 ln T2", "data": "echo amplitude", "at": "delay (ms) × echo time (ms)"},
    )


def _read(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The delays and echo times in ms, and the echoes, turned so that the recovered signal is real and positive."""
    table, settings = bi.read_table(path).to_numpy(float), Path(path).with_name("acqu.par")
    if not settings.is_file():
        raise bi.errors.InputError(f"{settings} is missing. It holds the delays and the echo time: put it there.")
    stated = dict(re.findall(r'^(\w+) = "?([^"\r\n]*)', settings.read_text("latin-1"), re.MULTILINE))
    echoes = table[:, ::2] + 1j * table[:, 1::2]
    spacing = np.geomspace if stated["logspace"] == "yes" else np.linspace
    delays = spacing(float(stated["minTau"]), float(stated["maxTau"]), len(echoes))
    times = float(stated["echoTime"]) / 1000 * np.arange(1, echoes.shape[1] + 1)
    return delays, times, (echoes * np.exp(-1j * np.angle(echoes[-1].sum()))).real
