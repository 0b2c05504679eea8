"""The choices that make up a sampling scheme."""

from dataclasses import dataclass
from typing import Any

from bayesinv._core.arrays import as_count, one_of
from bayesinv.errors import InputError

TRIAL = 100


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How rows and columns are drawn. Every combination gives unbiased estimates.

    Parameters
    ----------
    density : `"uniform"`, or importance sampling from a piecewise `"constant"` or `"linear"` fit to `|A|` on a grid
        of `trial` rows by `trial` columns (100 by default).
    stratified : divide the density into strata of equal mass and sample each, the columns in mirrored pairs.
    indices : columns `"independent"` of the row, or `"conditional"` on it. With `"markov"` the rows follow a random
        walk whose invariant distribution is the density, and the columns are conditional.
    sequences : one `"shared"` by all of `G`, or one for each `"row"`, `"block"` (about √s by √s) or `"component"`.
    columns : how many are drawn for each basis function, on each side of `G`, in a sampled row. Left out it is 8, or
        fewer if the budget would then reach too few rows. With 1 and `"component"`, a sample is one triple `(i, j, j̄)`.

    Examples
    --------
    >>> scheme = bi.subspace.Sampling(density="linear", indices="conditional")
    """

    density: str = "uniform"
    stratified: bool = True
    indices: str = "independent"
    sequences: str = "shared"
    columns: int | None = None
    trial: int | None = None

    def __post_init__(self) -> None:
        one_of(self.density, "density", ("uniform", "constant", "linear"))
        one_of(self.indices, "indices", ("independent", "conditional", "markov"))
        one_of(self.sequences, "sequences", ("shared", "row", "block", "component"))
        if self.stratified not in (True, False):
            raise InputError(f"stratified must be True or False; got {self.stratified!r}.")
        if self.columns is not None:
            as_count(self.columns, "columns")
        if self.trial is not None:
            as_count(self.trial, "trial", least=2)
        if self.density == "uniform" and (self.indices == "conditional" or self.trial is not None):
            option = "trial" if self.trial is not None else "indices='conditional'"
            raise InputError(f"{option} has no effect on a uniform density. Add density='linear' or 'constant'.")


_NAMED = {
    "stratified": Sampling(),
    "uniform": Sampling(stratified=False),
    "importance": Sampling(density="linear", stratified=False, indices="conditional"),
}


def as_sampling(sampling: Any) -> Sampling:
    return sampling if isinstance(sampling, Sampling) else _NAMED[one_of(sampling, "sampling", _NAMED)]
