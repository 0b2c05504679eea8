"""Makes the manual's pictures and the tutorial's data: `python docs/figures.py [tutorial priors noise]`.

The picture in the README comes from `python -m benchmarks.readme`.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy import signal, stats

import bayesinv as bi

DOCS = Path(__file__).resolve().parent


def shrink(path: Path) -> None:
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def save(figure: plt.Figure, name: str) -> None:
    figure.savefig(DOCS / "img" / name, dpi=100)
    shrink(DOCS / "img" / name)


def tutorial() -> None:
    """Two Gaussian lines, of areas 3 and 2, behind a Gaussian blur. The picture is what the page's own code draws."""
    wavelength = np.linspace(500, 540, 101)
    lines = [(3.0, 516.5, 0.8), (2.0, 520.7, 0.8)]
    clean = sum(area * stats.norm.pdf(wavelength, place, np.hypot(width, 2.0)) for area, place, width in lines)
    error = 0.004 + 0.006 * clean
    table = np.column_stack([wavelength, np.random.default_rng(0).normal(clean, error), error])
    np.savetxt(DOCS / "spectrum.csv", table, "%.1f,%.4f,%.4f", header="wavelength,signal,error", comments="")
    code = "".join(re.findall(r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.S | re.M))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(DOCS / "spectrum.csv", ".")
        exec(code, {})
        shrink(Path(shutil.copy("spectrum.png", DOCS / "img")))


def priors() -> None:
    grid = bi.Grid.uniform(0, 1, 50)
    t = grid.points
    blur = bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=0.03), at=np.linspace(0, 1, 70), grid=grid)
    peaks = np.exp(-(((t - 0.35) / 0.035) ** 2)) + 0.6 * np.exp(-(((t - 0.5) / 0.035) ** 2))
    steps = 1.0 * (t > 0.2) - 1.4 * (t > 0.44)
    spikes = np.bincount([10, 16, 37], [1.0, -0.6, 0.8], minlength=50)
    cases = {
        "smooth\nMatern()": (np.sin(5 * t) + 0.4 * np.cos(13 * t), bi.priors.Matern()),
        "peaked or stepped\nAdaptive()": (steps + np.roll(peaks, 17), bi.priors.Adaptive()),
        "never negative, often zero\nAdaptive(lower=0)": (peaks, bi.priors.Adaptive(lower=0)),
        'rising\nConstrained(monotone="increasing")': (
            t + 0.08 * np.sin(9 * t),
            bi.priors.Constrained(monotone="increasing"),
        ),
        "zero but for single cells\nHorseshoe()": (spikes, bi.priors.Horseshoe()),
        "positive, over decades\nLogNormal()": (np.exp(2.2 * np.sin(6 * t)), bi.priors.LogNormal()),
    }
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.4), layout="constrained")
    for ax, (title, (truth, prior)) in zip(axes.flat, cases.items(), strict=True):
        clean = blur @ truth
        data = np.random.default_rng(0).normal(clean, 0.03 * np.abs(clean).max())
        bi.plot.band(bi.sample(bi.Problem(blur, data, prior=prior, truth=truth), rng=0, executor=1), ax=ax)
        ax.plot(blur.at, data, ".", color="0.6", ms=3, label="readings", zorder=0)
        ax.get_legend().remove()
        ax.set(xlabel="", ylabel="", xticks=[], yscale="log" if "LogNormal" in title else "linear")
        ax.set_title(title, fontsize=11)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save(figure, "priors.png")


def noise() -> None:
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 120)
    clean = 2 + 30 * np.exp(-(((t - 0.5) / 0.17) ** 2))
    white = rng.standard_normal((6, 120))
    cases = {
        "equal errors\nGaussian()": clean + 1.5 * white[0],
        "error bars of their own\nGaussian(std=errors)": clean + (0.2 + 4 * t**2) * white[1],
        "drift\nCorrelated()": clean + signal.lfilter([0.9], [1, -0.95], white[2]),
        "a few wild values\nStudentT()": clean + 0.7 * white[3] + 12 * white[4] * (np.arange(120) % 17 == 5),
        "counting errors\nPoisson()": rng.poisson(clean),
        "errors in proportion\nLogNormal()": clean * np.exp(0.12 * white[5]),
    }
    figure, axes = plt.subplots(2, 3, figsize=(10, 4.8), sharey=True, layout="constrained")
    for ax, (title, data) in zip(axes.flat, cases.items(), strict=True):
        ax.plot(t, clean, "k", lw=1, label="signal")
        ax.plot(t, data, ".", color="#D55E00", ms=4, label="readings")
        ax.set_xticks([])
        ax.set_title(title, fontsize=11)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    save(figure, "noise.png")


if __name__ == "__main__":
    for make in (tutorial, priors, noise):
        if make.__name__ in sys.argv[1:] or not sys.argv[1:]:
            make()
