"""Results in the container that the installed ArviZ expects: `InferenceData` before 1.0, `xarray.DataTree` since."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array


@cache
def uses_datatree() -> bool:
    """Whether the installed ArviZ is of the generation that keeps results in a `DataTree`."""
    return not version("arviz").startswith("0.")


def from_groups(groups: Mapping[str, Any], attrs: Mapping[str, Any] | None = None) -> Any:
    """Wrap `xarray.Dataset`s, keyed by group name, as `pm.sample` would."""
    if uses_datatree():
        import xarray

        result = xarray.DataTree.from_dict(dict(groups))
        result.attrs.update(attrs or {})
        return result
    import arviz

    return arviz.InferenceData(attrs=dict(attrs or {}), **groups)


def to_groups(idata: Any) -> dict[str, Any]:
    """The `xarray.Dataset` of each group in a result of either generation."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def ess_and_rhat(draws: Array) -> tuple[Array, Array]:
    """ArviZ's bulk effective sample size and rank R-hat of each column of `(chain, draw, column)`."""
    import arviz
    import xarray

    dataset = xarray.Dataset({"v": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):
        rhat = arviz.rhat(dataset)["v"].values if len(draws) > 1 else np.ones(draws.shape[-1])
        return arviz.ess(dataset)["v"].values, rhat


def leave_one_out(idata: Any) -> tuple[Array, Array]:
    """ArviZ's log predictive density of each reading if it were left out, and the Pareto shape that judges it."""
    import arviz

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # the caller reports the shapes
        found = arviz.loo(idata, pointwise=True)
    return np.asarray(found.elpd_i if uses_datatree() else found.loo_i), np.asarray(found.pareto_k)
