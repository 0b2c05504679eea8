"""A result's tables: in full precision for CSV files, and rounded for people."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from bayesinv._core import display
from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv._core.arrays import central_interval
from bayesinv._io.report.contents import PROB, Contents
from bayesinv.domains.base import free_name

TEXT = ("", "method", "penalty", "rule", "flags")  # the headings of the columns that hold words
_CELLS = 5
_DECIMAL = r"(?<![:\d])\d+\.\d+"  # in a place, but not the seconds of a time
_SUMMARY = ["quantity", "mean", "std", "lower", "upper", "ess_bulk", "r_hat"]


def estimate_table(contents: Contents) -> Any:
    """A row for each cell: its place, the posterior mean, std and band, and the truth if it is known."""
    import pandas

    estimate = contents.estimate
    assert estimate.band is not None
    lower, upper = estimate.band
    values = {"mean": estimate.mean, "std": estimate.std, "lower": lower, "upper": upper, "truth": estimate.truth}
    columns = {name: np.ravel(value) for name, value in values.items() if value is not None}
    grid = contents.problem.grid
    if grid.product is None:
        places = dict(
            zip((free_name(name, values) for name in grid.names), grid.points.reshape(grid.size, -1).T, strict=True)
        )
        return pandas.DataFrame(places | columns)
    coords = grid.coords(list(values))
    cells = pandas.MultiIndex.from_product([points for _, points, _ in coords.values()], names=list(coords))
    return pandas.DataFrame(columns, cells).reset_index()


def summary_table(contents: Contents) -> Any:
    """A row for each single number, and for a few cells of a field, with ArviZ's convergence statistics."""
    import pandas

    series, grid = dict(contents.numbers), contents.problem.grid
    for i in range(_CELLS) if contents.is_field else ():
        index = [size * (2 * i + 1) // (2 * _CELLS) for size in grid.shape]
        place = re.sub(
            _DECIMAL,
            lambda number: f"{float(number[0]):.4g}",
            grid.describe(int(np.ravel_multi_index(index, grid.shape))),
        )
        series[f"x at {place}"] = np.asarray(contents.idata.posterior["x"][(..., *index)], dtype=float)
    draws = np.stack(list(series.values()), axis=-1)
    pooled = draws.reshape(-1, len(series))
    with np.errstate(all="ignore"):
        mean, std = pooled.mean(axis=0), pooled.std(axis=0, ddof=min(1, len(pooled) - 1))
        ends = central_interval(pooled, PROB)
        ess, rhat = ess_and_rhat(draws) if draws.shape[1] >= 4 else (np.nan, np.nan)
    columns = [list(series), mean, std, *ends, ess, rhat if len(draws) > 1 else np.nan]
    return pandas.DataFrame(dict(zip(_SUMMARY, columns, strict=True)))


def comparison_table(contents: Contents) -> Any:
    """A row for each method; none if there is no comparison."""
    import pandas

    return pandas.DataFrame(columns=["method"]) if contents.comparison is None else contents.comparison.table


def _to_its_error(value: float, std: float, size: float) -> str:
    """`value` down to the second significant digit of `std`, in the notation that suits numbers of this `size`."""
    if not (math.isfinite(value) and 0 < std < math.inf):
        return f"{value:.6g}"
    last = math.floor(math.log10(std)) - 1
    first = math.floor(math.log10(max(abs(value), std)))
    if 1e-3 <= size < 1e6:
        return f"{round(value, -last):z.{max(0, -last)}f}"
    return f"{value:.{min(first - last, 16)}e}"


def summary_rows(table: Any) -> list[list[str]]:
    """The summary as text, headings first."""
    rows = [["", "mean", "std", f"{50 * (1 - PROB):g}%", f"{50 * (1 + PROB):g}%", "ESS", "R-hat"]]
    for name, mean, std, lower, upper, ess, rhat in table.itertuples(index=False):
        rounded = [_to_its_error(value, std, max(abs(mean), std)) for value in (mean, std, lower, upper)]
        rows.append([name, *rounded, display.number(ess, ".0f"), display.number(rhat, ".3f")])
    return rows


def comparison_rows(table: Any) -> list[list[str]]:
    """The comparison as text, headings first."""
    return display.columns(table)


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(table: Any, path: Path) -> None:
    """Write numbers in full, and text so that it stays text."""
    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_as_text))
    safe.rename(columns=_as_text).to_csv(path, index=False, encoding="utf-8", errors="replace", lineterminator="\r\n")
