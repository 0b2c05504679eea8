"""The likelihood of the two scales, with `x` integrated out."""

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI
from bayesinv.engines.gaussian.factor.spectrum import Spectrum

_LONG = 2048  # longer spectra are condensed
_BIN, _DEGREE = 0.5, 7  # in ln s²; the terms are analytic within π of the real line, so this errs by 1e-11


class Evidence:
    """`ln p(y | σ, τ) = constant - dof · ln σ - ½ Σ ln d - Q / 2σ²`, with `d = 1 + s² τ²/σ²`, `Q = rest + Σ β² / d`.

    The sums run over the modes that are not free. A flat direction has density one for each unit of its length.
    Here and in this package, `u = ln σ` and `v = ln(τ/σ)`, for the noise scale `σ` and the prior scale `τ`.
    Several data sets may be stacked in `beta` and `rest`, for `table` and `own_misfits`.
    """

    onset: float | None = None
    """The `v` at which the strongest mode rises out of the noise. Well below it the evidence is flat in `v`."""

    def __init__(self, spectrum: Spectrum, beta: Array, rest: float | Array) -> None:
        self.dof = spectrum.rows - int(spectrum.free.sum())
        self.constant = spectrum.log_det - self.dof * LOG_2PI / 2
        seen = ~spectrum.free & (spectrum.s > 0)
        self._rest = rest + (beta[..., ~spectrum.free & ~seen] ** 2).sum(axis=-1)
        self._logs, self._energies = 2 * np.log(spectrum.s[seen]), beta[..., seen] ** 2
        self._counts = np.ones(len(self._logs))
        if spectrum.faint:  # the data have no part in these
            count, size = spectrum.faint
            self._logs, self._counts = np.r_[self._logs, 2 * np.log(size)], np.r_[self._counts, count]
            self._energies = np.r_[self._energies, 0]
        self.onset = -float(self._logs.max()) / 2 if seen.any() else None
        if len(self._logs) > _LONG and beta.ndim == 1:
            self._logs, (self._counts, self._energies) = condense(self._logs, self._counts, self._energies)

    def terms(self, v: Array) -> tuple[Array, Array]:
        """For each `v`: all that does not depend on `u`, and `Q`."""
        base, inverse = self._inverse_damping(v)
        return base, self._rest + inverse @ self._energies

    def table(self, v: Array, rows: Array) -> tuple[Array, Array]:
        """The same, with a row of `Q` for each of these stacked data sets."""
        base, inverse = self._inverse_damping(v)
        return base, self._rest[rows, None] + self._energies[rows] @ inverse.T

    def own_misfits(self, v: Array, rows: Array) -> Array:
        """`Q` for each of these stacked data sets, at its own row of `v`."""
        return np.column_stack(
            [self._rest[rows] + (self._inverse_damping(own)[1] * self._energies[rows]).sum(1) for own in v.T]
        )

    def _inverse_damping(self, v: Array) -> tuple[Array, Array]:
        """The terms that do not depend on the data, and each `1 / d`."""
        logs = np.add.outer(2 * v, self._logs)
        softplus = np.maximum(logs, 0) + np.log1p(np.exp(-np.abs(logs)))  # several times as fast as logaddexp
        return self.constant - 0.5 * (softplus @ self._counts), np.exp(-softplus)

    def noise_term(self, u: Array, misfit: Array) -> Array:
        """All that depends on `u`, given `Q`."""
        with np.errstate(over="ignore", divide="ignore"):
            return np.asarray(-self.dof * u - 0.5 * np.exp(np.log(misfit) - 2 * u))

    def __call__(self, u: Array, v: Array) -> Array:
        base, misfit = self.terms(v)
        return np.asarray(base + self.noise_term(u, misfit))


def condense(points: Array, *weights: Array) -> tuple[Array, list[Array]]:
    """Fewer points, with weights that give the same `Σ weight · f(point)` for any smooth `f`.

    In each bin `f` is replaced by its Chebyshev interpolant, so only the bin's moments matter.
    """
    place = (points - points.min()) / _BIN
    bins = place.astype(np.intp)
    inside = 2 * (place - bins) - 1
    used = np.flatnonzero(np.bincount(bins))
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    to_nodes = np.linalg.inv(np.vander(nodes, increasing=True))
    condensed = []
    for weight in weights:
        term, moments = weight.copy(), []
        for _ in nodes:
            moments.append(np.bincount(bins, term)[used])
            term *= inside
        condensed.append((np.column_stack(moments) @ to_nodes).reshape(-1))
    return (points.min() + _BIN * np.add.outer(used, (nodes + 1) / 2)).reshape(-1), condensed
