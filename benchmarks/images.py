"""`Adaptive` with nothing tuned, beside total variation and Richardson-Lucy tuned on the truth.

Each picture is blurred before it is cropped, so that no boundary rule is true. Times are CPU seconds, in one run.
Needs scikit-image. `python benchmarks/images.py [CASE ...] [--alone] [--large] [--exact] [--gaussian]`
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import ndimage, signal
from skimage import data, restoration, transform

import bayesinv as bi
from bayesinv._core.linalg import packed

CASES = ("blurred", "shaken", "stack", "stars", "phantom")
MORE = ("sharp", "cells", "rocket", "text", "motorcycle")


def bell(*widths: float) -> np.ndarray:
    offsets = np.meshgrid(*(np.arange(-int(4 * w), int(4 * w) + 1) / w for w in widths), indexing="ij")
    weights = np.exp(-np.sum(np.square(offsets), axis=0) / 2)
    return weights / weights.sum()


def camera(
    scene: Any, psf: Any, corner: tuple[int, ...], side: int, noise: float = 0.01, peak: float = 0
) -> bi.Problem:
    """With `peak`, the readings are counts of which the largest is about that, on a background of one."""
    rng, frame = np.random.default_rng(0), tuple(slice(first, first + side) for first in corner)
    truth, clean = scene[frame], signal.fftconvolve(scene, psf, "same")[frame]
    blur = bi.operators.Convolution(psf, truth.shape, boundary="unknown")
    if not peak:
        return bi.Problem(blur, rng.normal(clean, noise), prior=bi.priors.Adaptive(), truth=truth)
    gain, counting = peak / clean.max(), bi.noise.Poisson(background=1)
    counts = rng.poisson(gain * np.maximum(clean, 0) + 1)
    return bi.Problem(blur, counts, noise=counting, prior=bi.priors.Adaptive(lower=0), truth=gain * truth)


def problem(name: str) -> bi.Problem:
    """One of `CASES` or `MORE`, or `"large"`. No constant of the engine was set on the last three of `MORE`."""
    man = data.camera() / 255
    match name:
        case "blurred":
            return camera(man, bell(2, 2), (70, 130), 256)
        case "shaken":
            return camera(man, np.eye(11) / 11, (70, 130), 256)
        case "large":
            return camera(np.pad(man, 266, "symmetric"), bell(2, 2), (10, 10), 1024)
        case "stack" | "sharp":  # the second has no voxel between black and white
            blobs = ndimage.gaussian_filter(data.binary_blobs(96, 0.12, 3, 0.2, rng=0) * 1.0, 0.7 * (name == "stack"))
            return camera(blobs, bell(3, 1.2, 1.2), (24, 24, 24), 48)
        case "stars":
            sky = data.hubble_deep_field().mean(axis=2)
            return camera(np.maximum(sky - np.median(sky), 0), bell(1.5, 1.5), (300, 400), 128, peak=100)
        case "phantom":
            return bi.gallery.tomography(128, rng=0, angles=30).replace(prior=bi.priors.Adaptive())
        case "rocket":
            disc = np.hypot(*np.ogrid[-4:5, -4:5]) <= 4
            return camera(data.rocket().mean(axis=2) / 255, disc / disc.sum(), (240, 260), 128, 0.005)
        case "text":
            return camera(data.text() / 255, transform.rotate(bell(0.6, 2.5), 25, resize=True), (20, 150), 128)
        case "motorcycle":
            return camera(data.stereo_motorcycle()[0].mean(axis=2) / 255, bell(1.6, 1.6), (150, 300), 128)
        case _:
            return camera(data.immunohistochemistry().mean(axis=2) / 255, bell(1.2, 1.2), (100, 200), 128, 0.03)


def psnr(x: np.ndarray, truth: np.ndarray) -> float:
    return float(20 * np.log10(np.ptp(truth) / np.sqrt(np.mean((x.reshape(truth.shape) - truth) ** 2))))


def covered(found: Any, truth: np.ndarray) -> tuple[float, float]:
    """By the 95% band, give or take 0.2% of the range: of all cells, and of the steepest tenth."""
    lo, hi = found.interval(0.95)
    inside = np.maximum(lo - truth, truth - hi) <= 0.002 * np.ptp(truth)
    slopes = np.sum(np.square(np.gradient(truth)), axis=0)
    return inside.mean(), inside[slopes >= np.quantile(slopes, 0.9)].mean()


def total_variation(case: bi.Problem, weight: float) -> np.ndarray:
    """25 rounds of reweighted least squares, each of 15 preconditioned steps, with the surroundings left free."""
    from scipy.sparse.linalg import LinearOperator, cg

    A, frame = case.extended.forward, case.frame
    shape, size = A.grid.shape, A.grid.size
    seen = (A.psf**2).sum() if frame else A.matrix.power(2).sum(axis=0)
    x, right = frame.pad(case.data) if frame else np.zeros(size), A.adjoint(case.data)

    def steps(v: np.ndarray) -> list[np.ndarray]:
        v = v.reshape(shape)
        return [np.diff(v, axis=axis, append=v.take([-1], axis)) for axis in range(v.ndim)]

    for _ in range(25):
        local = weight / np.sqrt(np.sum(np.square(steps(x)), axis=0) + 1e-6)
        diagonal = seen + 2 * len(shape) * local.ravel()

        def normal(v: np.ndarray, local: np.ndarray = local) -> np.ndarray:
            flow = sum(np.diff(local * step, axis=axis, prepend=0) for axis, step in enumerate(steps(v)))
            return A.adjoint(A.apply(v)) - np.ravel(flow)

        jacobi = LinearOperator((size, size), lambda v, diagonal=diagonal: v / diagonal, dtype=float)
        x = cg(LinearOperator((size, size), normal, dtype=float), right, x, rtol=0, maxiter=15, M=jacobi)[0]
    return frame.crop(x) if frame else x


def best_total_variation(case: bi.Problem) -> float:
    weights = np.array([1, 2, 5, 10, 20, 40]) * (1e-4 if case.frame else 5e-6)
    found = [psnr(total_variation(case, weight), case.truth) for weight in weights]
    while np.argmax(found) == len(found) - 1:  # noisier data
        weights = 2 * weights
        found.append(psnr(total_variation(case, weights[-1]), case.truth))
    return max(found)


def best_richardson_lucy(case: bi.Problem) -> float:
    """With the background known and the surroundings left free, stopped where it is best."""
    A = case.extended.forward
    x, exposure = np.full(A.shape[1], case.data.mean()), np.maximum(A.adjoint(np.ones(A.shape[0])), 1e-3)
    found = []
    for _ in range(200):
        x = np.maximum(x * A.adjoint(case.data / (A.apply(x) + 1)) / exposure, 0)
        found.append(psnr(case.frame.crop(x), case.truth))
    return max(found)


def best_of_scikit_image(case: bi.Problem) -> float:
    """Its Richardson-Lucy takes the surroundings to be dark, so it is given a mirrored margin."""
    psf, reach = case.forward.psf, 2 * max(case.forward.psf.shape)
    picture = np.maximum(case.data - case.noise.offset(case.known), 1e-6).reshape(case.truth.shape)
    padded, frame = np.pad(picture, reach, "symmetric"), (slice(reach, -reach),) * picture.ndim
    counts = (3, 6, 12, 25, 50)
    return max(psnr(restoration.richardson_lucy(padded, psf, n, clip=False)[frame], case.truth) for n in counts)


def timed(function: Callable[..., Any], *arguments: Any, **named: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **named), time.process_time() - start


def table(headings: str, rows: Iterable[list[str]]) -> None:
    print(f"\n| {headings} |\n{'|---' * (headings.count('|') + 1)}|")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)


def scores(case: bi.Problem, found: Any) -> list[str]:
    return [f"{psnr(found.mean, case.truth):.2f}", *(f"{part:.1%}" for part in covered(found, case.truth))]


def row(name: str, *, alone: bool) -> list[str]:
    case = problem(name)
    found, seconds = timed(bi.posterior, case, executor=1)
    ours = [name, " × ".join(map(str, case.grid.shape)), *scores(case, found), f"{seconds:.1f}"]
    if alone:
        return [*ours, "", "", ""]
    best, theirs = timed(best_total_variation if case.noise.is_gaussian else best_richardson_lucy, case)
    library = f"{best_of_scikit_image(case):.2f}" if case.frame and case.grid.ndim == 2 else ""
    return [*ours, f"{best:.2f}", f"{theirs:.1f}", library]


def growth() -> Iterator[list[str]]:
    for name in ("blurred", "large"):
        case = problem(name)
        tracemalloc.start()
        found, seconds = timed(bi.posterior, case, executor=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [f"{case.grid.shape[0]}²", *scores(case, found), f"{seconds:.1f}", f"{peak / 1e6:.0f}"]


def hamiltonian(case: bi.Problem, start: Any, chains: int = 24, sweeps: int = 400, leaps: int = 30) -> np.ndarray:
    """Draws of a flat `x` under `Adaptive`, with the noise known: HMC for `x`, and Metropolis for `ln prior_std`.

    The approximation `start` only sets the first states and the mass matrix. The first quarter of the sweeps tunes the
    step, and is dropped.
    """
    rng, prior, hyperprior = np.random.default_rng(0), case.prior, case.unknowns["prior_std"]
    B, b = case.forward.to_dense() / case.known["noise_std"], case.data / case.known["noise_std"]
    root = np.linalg.cholesky(np.cov(start.draw(4000, rng=0).reshape(4000, -1).T))

    def height(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        own = prior.log_density(x, {"prior_std": np.exp(u)[:, None]}) + hyperprior.log_logpdf(u)
        return own - np.sum((x @ B.T - b) ** 2, axis=1) / 2

    def slope(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Of all chains at once, which is quicker than `prior.gradient`."""
        groups = prior.differences.apply(x / np.exp(u)[:, None]).swapaxes(0, 1)
        flat = groups.reshape(1, len(groups), -1)
        weights = prior.precisions(packed.outer(flat).reshape(-1, *groups.shape[1:]), None, 1.0)[0]
        pulls = packed.times(weights.reshape(len(weights), -1), flat).reshape(groups.shape).swapaxes(0, 1)
        return ((b - x @ B.T) @ B - prior.differences.adjoint(pulls) / np.exp(u)[:, None]) @ root

    x, u = start.draw(chains, rng=1).reshape(chains, -1), np.full(chains, np.log(start.scales["prior_std"]))
    now, step, kept = height(x, u), 0.05, []
    for sweep in range(sweeps):
        steps, y, momentum = step * rng.uniform(0.3, 1.7, (chains, 1)), x, rng.standard_normal(x.shape)
        before, force = now - np.sum(momentum**2, axis=1) / 2, slope(x, u)
        for _ in range(leaps):
            momentum = momentum + steps / 2 * force
            y = y + steps * momentum @ root.T
            force = slope(y, u)
            momentum = momentum + steps / 2 * force
        then = height(y, u)
        moved = -rng.exponential(size=chains) < then - np.sum(momentum**2, axis=1) / 2 - before
        x, now, v = np.where(moved[:, None], y, x), np.where(moved, then, now), rng.normal(u, 0.4)
        then = height(x, v)
        taken = -rng.exponential(size=chains) < then - now
        u, now = np.where(taken, v, u), np.where(taken, then, now)
        if sweep < sweeps // 4:
            step *= np.exp(0.3 * (moved.mean() - 0.8))
        else:
            kept.append(x)
    return np.stack(kept, axis=1)


def distance(name: str, found: Any, draws: np.ndarray, truth: np.ndarray) -> list[str]:
    """From `draws`, shaped `(chain, draw, cell)`. Their own error is judged by the scatter of the chains."""
    mean, std = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    shift = np.sqrt(np.mean(((found.mean.ravel() - mean) / std) ** 2))
    own = np.sqrt(np.mean(draws.mean(axis=1).var(axis=0, ddof=1) / std**2) / len(draws))
    ratios = ", ".join(f"{ratio:.2f}" for ratio in np.quantile(found.std.ravel() / std, [0.05, 0.5, 0.95]))
    lo, hi = (end.ravel() for end in found.interval(0.95))
    errors = [
        np.sqrt(np.mean(((x - truth.ravel()) / s) ** 2))
        for x, s in ((found.mean.ravel(), found.std.ravel()), (mean, std))
    ]
    mass = np.mean((lo <= draws) & (draws <= hi))
    return [name, f"{shift:.2f}", f"{own:.2f}", ratios, f"{mass:.1%}", "{:.2f}, {:.2f}".format(*errors)]


def against_exact() -> Iterator[list[str]]:
    """On 12 × 12 pixels, where an exact sampler can be afforded."""
    case = camera(data.camera() / 255, bell(0.45, 0.45), (130, 240), 12, 0.02)
    for prior in (bi.priors.TotalVariation(), bi.priors.Positive(bi.priors.Smooth(1))):
        own = case.replace(prior=prior, noise=bi.noise.Gaussian(std=0.02))
        draws = bi.sample(own, 400, chains=2, method="structured", rng=0, executor=1).posterior["x"]
        yield distance(
            type(prior).__name__, bi.posterior(own, executor=1), draws.values.reshape(2, 400, -1), case.truth
        )
    for width in (0.45, 1.0):
        truth, blur = case.truth, bi.operators.Convolution(bell(width, width), (12, 12), "reflect")
        readings = np.random.default_rng(0).normal(blur.apply(truth.ravel()), 0.02)
        own = bi.Problem(blur, readings, noise=bi.noise.Gaussian(std=0.02), prior=bi.priors.Adaptive())
        found = bi.posterior(own, executor=1)
        yield distance(f"Adaptive, blur of {width} pixels", found, hamiltonian(own, found), truth)


def gaussian() -> Iterator[list[str]]:
    """Tomography with every default: 4,000 draws, with the noise level, the prior's std and its length inferred."""
    case = bi.gallery.tomography(64, rng=0)
    bi.sample(bi.gallery.gravity(16, rng=0), 10, rng=0)  # loads ArviZ
    idata, seconds = timed(bi.sample, bi.Problem(case.forward, case.data), rng=0, executor=1)
    mean = idata.posterior["x"].mean(("chain", "draw")).values
    yield ["64 × 64 from 60 angles, every default", f"{psnr(mean, case.truth):.2f}", f"{seconds:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of {', '.join(CASES + MORE)}")
    parser.add_argument("--alone", action="store_true", help="leave out the rivals")
    parser.add_argument("--large", action="store_true", help="the time and memory at 1024²")
    parser.add_argument("--exact", action="store_true", help="the distance from exact samplers")
    parser.add_argument("--gaussian", action="store_true", help="tomography under the default prior")
    chosen = parser.parse_args()
    for small in (bi.gallery.deblurring(16, rng=0), bi.gallery.tomography(12, rng=0, angles=6)):
        bi.posterior(small.replace(prior=bi.priors.Adaptive()), draws=8, executor=1)  # loads the compiled loops
    if names := chosen.cases or (() if chosen.large or chosen.exact or chosen.gaussian else CASES + MORE):
        headings = "Case | Cells | dB | Covers | Steepest | Seconds | Rival, dB | Its seconds | scikit-image, dB"
        table(headings, (row(name, alone=chosen.alone) for name in names))
    if chosen.large:
        table("Pixels | dB | Covers | Steepest | Seconds | MB", growth())
    if chosen.exact:
        table(
            "Prior | Shift of the mean, in stds | Sampler's error | Ratio of stds: 5%, 50%, 95% | Mass in the band"
            " | Rms error in stds: ours, exact",
            against_exact(),
        )
    if chosen.gaussian:
        table("Case | dB | Seconds", gaussian())
