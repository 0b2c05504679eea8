"""Time and memory of each path, at about n and 10n unknowns, and of `batch`.

`python -m benchmarks.scaling` takes about two minutes. Each time runs from the arrays to the result, and is the best of
up to three. Memory is the peak of what NumPy allocates for the mean and std, in a run of its own.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

import bayesinv as bi
from bayesinv._core.arrays import Array
from bayesinv.operators import Convolution, Difference, Kronecker
from bayesinv.priors import Matern, Penalty, Smooth

Maker = Callable[[], bi.Problem]
DRAWS = 100


def _blur(m: int, n: int, width: float = 0.03) -> Array:
    lags = np.subtract.outer((np.arange(m) + 0.5) / m, (np.arange(n) + 0.5) / n)
    return np.asarray(np.exp(-(lags**2) / (2 * width**2)) / (n * width * np.sqrt(2 * np.pi)))


def _bumps(n: int, shifts: Array | float = 0.0) -> Array:
    t = (np.arange(n) + 0.5) / n - shifts
    return np.asarray(np.exp(-((t - 0.3) ** 2) / 0.005) + 0.6 * np.exp(-((t - 0.7) ** 2) / 0.02))


def _noisy(clean: Array) -> Array:
    return np.asarray(clean + 0.01 * np.random.default_rng(0).standard_normal(clean.shape))


def integration(n: int, *, default: bool = False) -> Maker:
    A = np.tri(n) / n
    y = _noisy(A @ _bumps(n))
    return lambda: bi.Problem(A, y, prior=None if default else Smooth(1))


def blur(n: int, *, default: bool = False) -> Maker:
    A = _blur(1000, n)
    y = _noisy(A @ _bumps(n))
    return lambda: bi.Problem(A, y, prior=None if default else Penalty(Difference(n, boundary="zero")))


def image(side: int, boundary: str, *, default: bool = False) -> Maker:
    example = bi.gallery.deblurring(side, rng=0, boundary=boundary)
    psf, y, shape = example.forward.psf, example.data, (side, side)
    return lambda: bi.Problem(Convolution(psf, shape, boundary), y, prior=None if default else Smooth(1))


def separable(side: int) -> Maker:
    A, B = _blur(side // 2, side), _blur(side, side, 0.01)
    y = _noisy(np.outer(A @ _bumps(side), B @ _bumps(side)))
    return lambda: bi.Problem(Kronecker(A, B), y, prior=Matern(length=0.1, separable=True))


CASES: dict[str, tuple[Callable[[int], Maker], tuple[int, int]]] = {
    "integration, `Smooth(1)`": (integration, (150, 1500)),
    "integration, every default": (partial(integration, default=True), (150, 1500)),
    "blur with 1,000 readings, first differences": (blur, (2000, 20_000)),
    "blur with 1,000 readings, every default": (partial(blur, default=True), (1000, 10_000)),
    "periodic image, `Smooth(1)`": (partial(image, boundary="periodic"), (324, 1024)),
    "reflecting image, `Smooth(1)`": (partial(image, boundary="reflect"), (324, 1024)),
    "reflecting image, every default": (partial(image, boundary="reflect", default=True), (162, 512)),
    "separable blur and `Matern`": (separable, (162, 512)),
}


def seconds(work: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < 3 and sum(times) < 1:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _moments(make: Maker) -> tuple[str, int]:
    posterior = bi.posterior(make(), progress=False)
    return posterior.path, posterior.std.size


def _draws(make: Maker) -> None:
    bi.sample(make(), DRAWS // 4, rng=0, progress=False)


def paths() -> None:
    print(f"| Problem | Path | Unknowns | Mean and std (s) | Memory (MB) | {DRAWS} draws (s) |\n{'|---' * 6}|")
    for name, (case, sizes) in CASES.items():
        for make in map(case, sizes):
            tracemalloc.start()
            path, n = _moments(make)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            moments, draws = seconds(partial(_moments, make)), seconds(partial(_draws, make))
            print(f"| {name} | {path} | {n:,} | {moments:.2g} | {peak / 1e6:.0f} | {draws:.2g} |", flush=True)


def matrix_free() -> None:
    """Its std comes from the draws, so only they are timed."""
    for side in (23, 73):
        example = bi.gallery.tomography(side, rng=0)
        run = partial(bi.sample, example, DRAWS // 4, method="perturbed", rng=0, executor=1, progress=False)
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        took = seconds(run)
        print(f"| tomography, one core | matrix-free | {side**2:,} | | {peak / 1e6:.0f} | {took:.3g} |", flush=True)


def batches(n: int = 128) -> None:
    A = _blur(n, n)
    models = {
        "all scales known": {"noise": bi.noise.Gaussian(std=0.01), "prior": Smooth(std=30)},
        "both scales unknown": {"prior": Smooth()},
        "every default": {},
    }
    print(f"\n| Blur-{n} | Data sets | `batch` (s) | Over one product `Y @ A` | `posterior` for each, over `batch` |")
    print(f"{'|---' * 5}|")
    for name, model in models.items():
        for count in (1000, 10_000):
            data = _noisy(_bumps(n, np.linspace(-0.2, 0.2, count)[:, None]) @ A.T)
            together = seconds(partial(bi.batch, bi.Problem(A, data[0], **model), data, executor=1, progress=False))
            product = seconds(partial(np.matmul, data, A))
            alone = count * seconds(partial(_moments, partial(bi.Problem, A, data[0], **model)))
            print(f"| {name} | {count:,} | {together:.2g} | {together / product:.0f} | {alone / together:.0f} |")


if __name__ == "__main__":
    _draws(integration(10))  # loads the libraries
    paths()
    matrix_free()
    batches()
