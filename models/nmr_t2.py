"""NMR relaxation: the distribution of T2 times behind a CPMG decay.

Equation: y(t) = ∫ f(T2) exp(-t/T2) d ln T2, with f smooth and not negative.
Columns: the time in ms first, and the real and imaginary parts last. With two columns, the second is the phased signal.
Interference that shows as sharp lines in the spectrum of the imaginary part is fitted, as the terms `sin_k`, `cos_k`.
Settings: `t2_min` and `t2_max` in ms, `cells`, `length` (of the prior, in ln T2); `calibration`, the volume for
each unit of signal (left out, that of the file's header, or else 1); and `rng`, the seed of the simulated noise.
Derived: `t2_log_mean` = exp(∫f ln T2 / ∫f), and `volume` = calibration · ∫f.
Their error bars suppose that no separate peak hides at a T2 shorter than the first echo.
Reference: Bunter sandstone, published with NMRInversions.jl by A. Mavridis. The instrument's software finds a T2 log
mean of 12.777 ms and a volume of 22.078.
"""

import re

import numpy as np

import bayesinv as bi


def build(
    path: str | None = None,
    t2_min: float = 0.1,
    t2_max: float = 3000,
    cells: int = 100,
    length: float = 1.5,
    calibration: float | None = None,
    rng: int = 0,
) -> bi.Problem:
    grid = bi.Grid.log(t2_min, t2_max, cells, name="T2 (ms)")
    logs, truth = np.log(grid.points), None
    if path is None:
        times, header = 0.2 * np.arange(1, 5001), ""
    else:
        table = bi.read_table(path)
        columns, header = table.to_numpy(float).T, table.attrs["preamble"]
        if len(columns) < 2:
            raise bi.errors.InputError(f"{path} has one column. It needs the time and the signal.")
        times, signal = columns[0], columns[1] if len(columns) == 2 else columns[-2] + 1j * columns[-1]
        signal = signal * np.exp(-1j * np.angle(signal @ np.abs(signal)))  # turns the strong echoes onto the real axis
    forward = bi.operators.Fredholm(lambda t, t2: np.exp(-t / t2), at=times, grid=grid)
    if path is None:  # small pores and large ones
        truth = np.exp(-((logs - np.log(3)) ** 2)) + 2 * np.exp(-((logs - np.log(80)) ** 2))
        signal = forward @ truth + 0.02 * np.random.default_rng(rng).standard_normal(len(times))
    if calibration is None:
        stated = re.search(r"^Calibration=(\S+)", header, re.MULTILINE)
        calibration = float(stated[1]) if stated else 1.0
    problem = bi.Problem(
        forward,
        signal.real,
        truth=truth,
        extras=_interference(signal.imag),
        derived={
            "t2_log_mean": lambda f: np.exp(f @ logs / f.sum()),
            "volume": lambda f: calibration * (f @ grid.weights),
        },
        labels={"x": "amplitude per ln T2", "data": "echo amplitude", "at": "time (ms)"},
    )
    # A positive field keeps a floor where T2 is too short to see, which would lower the log mean by three error bars.
    # So the prior may fade below some T2, if that has more evidence. Adaptive(lower=0) needs no such help and
    # agrees, but on data this precise its chains need thin=10 or more.
    gaps = 3**0.5 * np.abs(logs[:, None] - logs) / length
    fades = [np.exp(-start / grid.points) + 1e-6 for start in t2_min * np.array([0, 3, 10, 30])]
    priors = [bi.priors.Gaussian(profile=np.outer(fade, fade) * (1 + gaps) * np.exp(-gaps)) for fade in fades]
    best = max(priors, key=lambda prior: bi.posterior(problem.replace(prior=prior)).log_evidence)
    return problem.replace(prior=bi.priors.Positive(best))


def _interference(noise: np.ndarray) -> dict[str, np.ndarray]:
    """A sine and a cosine for each of the strongest lines, with `k` cycles in all. Slow ones could pass for a decay."""
    power, angles = np.abs(np.fft.rfft(noise)) ** 2, 2 * np.pi * np.arange(len(noise)) / len(noise)
    lines = [k for k in np.argsort(-power)[:12] if power[k] > 15 * power.mean() and 0.05 < k / len(noise) < 0.5]
    return {f"{wave.__name__}_{k}": wave(k * angles) for k in sorted(lines) for wave in (np.sin, np.cos)}
