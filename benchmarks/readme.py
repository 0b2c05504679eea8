"""The README's picture and table: a spectrum, an image and a map, each beside the oracle of `compare`.

`python -m benchmarks.readme` writes docs/img/results.png. Each case is one draw of the noise, with seed 0. The
photograph is scikit-image's `camera` (Lav Varshney, CC0), and the terrain is Matplotlib's Jacksboro fault sample.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from PIL import Image
from scipy import signal, stats
from skimage import data as photographs

import bayesinv as bi
from bayesinv._core.arrays import Array
from bayesinv._summary import summarize

PICTURE = Path(__file__).parents[1] / "docs/img/results.png"


def spectrum() -> bi.Problem:
    """Three lines behind a Gaussian blur, with noise of 1% of the largest reading."""
    grid, at = bi.Grid.uniform(0, 40, 120), np.linspace(0, 40, 120)
    lines = [(3.0, 12.0, 0.8), (2.0, 16.5, 0.8), (2.5, 29.0, 2.0)]
    truth = sum(area * stats.norm.pdf(grid.points, place, width) for area, place, width in lines)
    blur = bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=2.0), at=at, grid=grid)
    data = np.random.default_rng(0).normal(blur @ truth, 0.01 * (blur @ truth).max())
    return bi.Problem(blur, data, prior=bi.priors.Adaptive(lower=0), truth=truth)


def image() -> bi.Problem:
    """128 × 128 pixels of a photograph that goes on beyond them. The blur's std is 1.5 pixels, the noise's 0.01."""
    scene = (photographs.camera() / 255).reshape(256, 2, 256, 2).mean(axis=(1, 3))[20:160, 60:200]
    psf = np.outer(*[stats.norm.pdf(np.arange(-6, 7), scale=1.5)] * 2)
    psf /= psf.sum()
    data = np.random.default_rng(0).normal(signal.convolve2d(scene, psf, "valid"), 0.01)
    blur = bi.operators.Convolution(psf, data.shape, boundary="unknown")
    return bi.Problem(blur, data, prior=bi.priors.Adaptive(), truth=scene[6:-6, 6:-6])


def terrain() -> bi.Problem:
    """500 spot heights, good to 5 m, of 80 × 80 cells of measured terrain."""
    truth = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][132:212, 160:240].astype(float)
    grid = bi.Grid.uniform(0, 80, 80, "north") * bi.Grid.uniform(0, 80, 80, "east")
    rng = np.random.default_rng(0)
    read = bi.operators.Interpolation(rng.uniform(0.5, 79.5, (500, 2)), grid)
    heights = rng.normal(read @ truth, 5.0)
    return bi.Problem(read, heights, prior=bi.priors.Matern(mean=heights.mean()), truth=truth)


def solve(name: str, problem: bi.Problem) -> dict[str, Any]:
    """Prints the case's row of the table, and returns what its picture needs."""
    result = bi.sample(problem, thin=3, rng=0) if problem.grid.is_curve else bi.posterior(problem)
    comparison, found = bi.compare(problem, idata=result, rng=0), summarize(result, 0.95, 0)
    table, truth = comparison.table, np.reshape(problem.truth, problem.grid.shape)
    ours, oracle = table.iloc[0], table[table["method"] == "oracle"].iloc[0]
    untuned = table[1:][table["method"][1:] != "oracle"]["error"].min()
    errors = np.array([ours["error"], oracle["error"], untuned]) * np.sqrt(np.mean(truth**2))
    cells = [name, oracle["penalty"], *(f"{error:.3g}" for error in errors), f"{ours['coverage']:.0%}"]
    print(f"| {' | '.join(cells)} |", flush=True)
    arrays = {"mean": found.mean, "std": found.std, "oracle": comparison.estimates["oracle"].x}
    shaped = {key: np.reshape(values, truth.shape) for key, values in arrays.items()}
    return shaped | {"truth": truth, "band": found.band, "penalty": oracle["penalty"]}


def oracle_title(found: dict[str, Any]) -> str:
    penalty = found["penalty"]
    return f"oracle: {penalty}" if penalty == "total variation" else f"oracle: Tikhonov, {penalty}"


def draw_curves(axes: Array, problem: bi.Problem, found: dict[str, Any]) -> None:
    t = problem.grid.points
    axes[0].plot(problem.at, problem.data, ".", color="0.4", ms=3)
    axes[1].plot(t, found["oracle"], color="#D55E00")
    axes[2].plot(t, found["mean"], color="#0072B2")
    axes[2].fill_between(t, *found["band"], color="#0072B2", alpha=0.25, lw=0)
    for ax, title in zip(axes, ["blurred spectrum", oracle_title(found), "bayesinv, with its 95% band"], strict=True):
        ax.plot(t, found["truth"], "k:", lw=1.2, label="truth")
        ax.set(title=title, xticks=[], yticks=[], ylim=(-0.05, 1.05 * found["band"][1].max()))
    axes[0].legend(frameon=False)


def draw_panels(axes: Array, first: str, problem: bi.Problem, found: dict[str, Any], colours: str) -> None:
    scale = {"cmap": colours, "vmin": found["truth"].min(), "vmax": found["truth"].max()}
    if problem.data.size == found["truth"].size:
        axes[0].imshow(problem.data.reshape(found["truth"].shape), **scale)
    else:
        axes[0].scatter(*(problem.at.T[::-1] - 0.5), c=problem.data, s=9, **scale)
        axes[0].set(xlim=(-0.5, 79.5), ylim=(79.5, -0.5), aspect=1)
    for ax, key in zip(axes[1:4], ["truth", "oracle", "mean"], strict=True):
        ax.imshow(found[key], **scale)
    axes[4].imshow(found["std"], cmap="magma", vmin=0)
    for ax, title in zip(axes, [first, "truth", oracle_title(found), "bayesinv", "its error bar"], strict=True):
        ax.set(title=title, xticks=[], yticks=[])


def main() -> None:
    print("| Case | Oracle | Rms error | The oracle's | The best rule's | 95% band covers |\n|---|---|---|---|---|---|")
    plt.rcParams["axes.titlesize"] = 9.5
    figure = plt.figure(figsize=(10, 6.6), layout="constrained")
    top, middle, bottom = figure.subfigures(3, height_ratios=[0.95, 1, 1])
    lines, photograph, heights = spectrum(), image(), terrain()
    draw_curves(top.subplots(1, 3), lines, solve("spectrum", lines))
    draw_panels(middle.subplots(1, 5), "blurred photograph", photograph, solve("image", photograph), "gray")
    draw_panels(bottom.subplots(1, 5), "500 spot heights", heights, solve("map", heights), "viridis")
    figure.savefig(PICTURE, dpi=100)
    Image.open(PICTURE).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
