"""The sampling cases of the speed table, as plain arrays that every library is given alike.

In each, the prior penalizes first differences, and both precisions are Gamma(1, rate 1e-4).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, stats

import bayesinv as bi

RATE = 1e-4


@dataclass(frozen=True)
class Case:
    """`matrix` is the operator; or, where there is a `psf`, its factor along each axis. `boundary` is the prior's."""

    matrix: Any
    data: np.ndarray
    shape: tuple[int, ...]
    boundary: str
    psf: np.ndarray | None = None

    def problem(self, noise_std: float | None = None, prior_std: float | None = None) -> bi.Problem:
        """The case as a user of bayesinv would state it. A scale that is given is known."""
        noise, prior = (
            {"precision": stats.gamma(1, scale=1 / RATE)} if std is None else {"std": std}
            for std in (noise_std, prior_std)
        )
        return bi.Problem(
            self.matrix if self.psf is None else bi.operators.Convolution(self.psf, self.shape, "periodic"),
            self.data,
            noise=bi.noise.Gaussian(**noise),
            prior=bi.priors.Penalty(bi.operators.Difference(self.shape, boundary=self.boundary), **prior),
        )

    @property
    def watched(self) -> np.ndarray:
        """The flat indices of 16 spread components of `x`."""
        spread = [
            ((np.arange(16) * step % 16 + 0.5) / 16 * n).astype(int)
            for step, n in zip((1, 7), self.shape, strict=False)
        ]
        return np.ravel_multi_index(spread, self.shape)


def blur(n: int) -> Case:
    t = (np.arange(n) + 0.5) / n
    A = np.exp(-((t[:, None] - t) ** 2) / (2 * 0.03**2)) / (n * 0.03 * np.sqrt(2 * np.pi))
    x = np.exp(-((t - 0.3) ** 2) / 0.005) + 0.6 * np.exp(-((t - 0.7) ** 2) / 0.02)
    return Case(A, A @ x + 0.01 * np.random.default_rng(0).standard_normal(n), (n,), "zero")


def image(n: int) -> Case:
    from skimage import data, transform

    x, line = transform.resize(data.camera() / 255, (n, n)), np.exp(-((np.arange(n) - n // 2) ** 2) / (2 * 2**2))
    line /= line.sum()
    factor = linalg.circulant(np.fft.ifftshift(line))
    y = factor @ x @ factor.T + 0.01 * np.random.default_rng(0).standard_normal((n, n))
    return Case(factor, y.reshape(-1), (n, n), "periodic", np.outer(line, line))


def tomography(n: int = 128) -> Case:
    problem = bi.gallery.tomography(n, noise=0.01, rng=0, angles=60)
    return Case(problem.forward.matrix, problem.data, (n, n), "free")
