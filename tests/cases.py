"""The shared table of linear-Gaussian cases with known scales. Each has its answer from dense textbook formulas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi


@dataclass(frozen=True)
class Case:
    """A problem, and the same model as plain matrices: a prior covariance, or else a penalty `L / prior_std`."""

    name: str
    problem: bi.Problem
    A: np.ndarray
    noise_cov: np.ndarray
    prior_cov: np.ndarray | None = None
    penalty: np.ndarray | None = None
    prior_mean: np.ndarray | float = 0.0

    def __str__(self):
        return self.name

    @cached_property
    def gain(self):
        A = self.A
        if self.penalty is None:
            return np.linalg.solve(A @ self.prior_cov @ A.T + self.noise_cov, A @ self.prior_cov).T
        return self.cov @ np.linalg.solve(self.noise_cov, A).T

    @cached_property
    def cov(self):
        if self.penalty is None:
            return self.prior_cov - self.gain @ self.A @ self.prior_cov
        return np.linalg.inv(self.A.T @ np.linalg.solve(self.noise_cov, self.A) + self.penalty.T @ self.penalty)

    @property
    def residual(self):
        return self.problem.data - self.A @ np.broadcast_to(self.prior_mean, self.A.shape[1])

    @property
    def mean(self):
        return self.prior_mean + self.gain @ self.residual

    @property
    def std(self):
        return np.sqrt(np.diag(self.cov))

    @property
    def log_evidence(self):
        if self.penalty is None:
            return stats.multivariate_normal(cov=self.A @ self.prior_cov @ self.A.T + self.noise_cov).logpdf(
                self.residual
            )
        # likelihood × prior / posterior, at the posterior mean
        shift = self.mean - self.prior_mean
        s = np.linalg.svd(self.penalty, compute_uv=False)[: np.linalg.matrix_rank(self.penalty)]
        prior = np.log(s / np.sqrt(2 * np.pi)).sum() - 0.5 * ((self.penalty @ shift) ** 2).sum()
        likelihood = stats.multivariate_normal(cov=self.noise_cov).logpdf(self.residual - self.A @ shift)
        return likelihood + prior + 0.5 * np.linalg.slogdet(2 * np.pi * self.cov)[1]


def random_cov(rng, n):
    root = rng.standard_normal((n, n + 3))
    return root @ root.T / n


def matern52(a, b, length):
    z = np.sqrt(5) * np.linalg.norm(np.reshape(a, (len(a), 1, -1)) - np.reshape(b, (1, len(b), -1)), axis=-1) / length
    return (1 + z + z**2 / 3) * np.exp(-z)


def _cases():
    rng = np.random.default_rng(1)
    noise, priors = bi.noise.Gaussian, bi.priors
    n = 12
    t = (np.arange(n) + 0.5) / n
    operators = {
        "tall": rng.standard_normal((20, n)),
        "wide": rng.standard_normal((7, n)),
        "deficient": rng.standard_normal((15, 4)) @ rng.standard_normal((4, n)),
    }
    mean, stds, cov = rng.standard_normal(n), rng.uniform(0.5, 2, n), random_cov(rng, n)
    thin, d1, d2 = rng.standard_normal((n, 5)), np.diff(np.eye(n), axis=0), np.diff(np.eye(n), 2, axis=0)
    pinned, wrapped = np.diff(np.eye(n + 2)[:, 1:-1], axis=0), np.roll(np.eye(n), 1, axis=1) - np.eye(n)
    weights = random_cov(rng, n - 1)
    beliefs = {
        "white": (priors.Gaussian(std=1.5), {"prior_cov": 2.25 * np.eye(n)}),
        "stds": (priors.Gaussian(mean=mean, std=stds), {"prior_cov": np.diag(stds**2), "prior_mean": mean}),
        "cov": (priors.Gaussian(mean=0.5, cov=cov), {"prior_cov": cov, "prior_mean": 0.5}),
        "singular": (priors.Gaussian(cov=thin @ thin.T), {"prior_cov": thin @ thin.T}),
        "precision": (priors.Gaussian(precision=np.linalg.inv(cov)), {"prior_cov": cov}),
        "intrinsic": (priors.Gaussian(precision=sparse.csr_array(d1.T @ d1)), {"penalty": d1}),
        "second": (priors.Penalty(d2, mean=mean, std=0.5), {"penalty": 2 * d2, "prior_mean": mean}),
        "pinned": (priors.Penalty(bi.operators.Difference(n, boundary="zero"), precision=4), {"penalty": 2 * pinned}),
        "wrapped": (priors.Penalty(bi.operators.Difference(n, boundary="periodic"), std=1), {"penalty": wrapped}),
        "weighted": (priors.Penalty(d1, precision=weights), {"penalty": np.linalg.cholesky(weights).T @ d1}),
        "smooth": (priors.Smooth(std=30), {"penalty": d2 * n**1.5 / 30}),
        "matern": (priors.Matern(std=2, length=0.3), {"prior_cov": 4 * matern52(t, t, 0.3)}),
    }
    for i, (shape, A) in enumerate(operators.items()):
        m = len(A)
        bars, full = rng.uniform(0.2, 1, m), 0.3 * random_cov(rng, m)
        band = sparse.diags_array([-2.0, 5.0, -2.0], offsets=[-1, 0, 1], shape=(m, m))
        noises = [
            ("white", noise(std=0.3), 0.09 * np.eye(m)),
            ("bars", noise(std=bars), np.diag(bars**2)),
            ("cov", noise(cov=full), full),
            ("profile", noise(std=2, profile=bars), 4 * np.diag(bars**2)),
            ("banded", noise(precision=band), np.linalg.inv(band.toarray())),
            ("precision", noise(precision=np.linalg.inv(full)), full),
            ("sparse cov", noise(cov=band), band.toarray()),
        ]
        for j, (belief, (prior, matrices)) in enumerate(beliefs.items()):
            kind, model, noise_cov = noises[(i * 3 + j) % len(noises)]
            forward = (A, sparse.csr_array(A), aslinearoperator(A))[(i + j) % 3]
            problem = bi.Problem(forward, A @ np.sin(3 * t) + 0.3 * rng.standard_normal(m), noise=model, prior=prior)
            yield Case(f"{shape}-{belief}-{kind}", problem, A, noise_cov, **matrices)


GAUSSIAN_CASES = list(_cases())
