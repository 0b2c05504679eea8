"""The HTML page. Its pictures and styles are inside it, and it has no script."""

import base64
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any

from bayesinv import plot
from bayesinv._io.files.atomic import atomic_write, check_target
from bayesinv._io.files.source import PathLike
from bayesinv._io.report import pictures, tables
from bayesinv._io.report.contents import PROB, Contents, gather, optional
from bayesinv.problem import Problem

TITLE = "Bayesian inversion"


def _pictures(contents: Contents) -> dict[str, str]:
    drawers: dict[str, Callable[[], Any]] = {"fit": lambda: plot.fit(contents.problem, contents.idata, prob=PROB)}
    if contents.problem.grid.size > 1 and contents.problem.grid.labels is None:
        drawers["estimate"] = lambda: plot.band(contents.estimate, prob=PROB)
    if contents.is_field and contents.problem.grid.ndim > 1:
        drawers["section"] = lambda: pictures.section(contents)
    if contents.numbers:
        drawers["numbers"] = lambda: pictures.histograms(contents.numbers)
    if contents.problem.grid.size > 1 and contents.comparison is not None:
        drawers["comparison"] = contents.comparison.plot
    encoded = {}
    for name, draw in drawers.items():
        with optional(f"The picture of the {name}"):
            encoded[name] = base64.b64encode(pictures.png(draw, dpi=150)).decode()
    return encoded


def render(
    contents: Contents,
    title: str,
    inputs: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
) -> bytes:
    """The page in UTF-8. `inputs` join the settings. Every piece of text is escaped."""
    import jinja2

    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    html: str = template.render(
        title=title,
        text=tables.TEXT,
        percent=f"{100 * PROB:g}%",
        contents=contents,
        pictures=_pictures(contents),
        summary=tables.summary_rows(tables.summary_table(contents)),
        comparison=tables.comparison_rows(tables.comparison_table(contents)),
        settings={**(inputs or {}), **contents.settings},
        warnings=[text for text in warnings if not any(finding.message in text for finding in contents.findings)],
    )
    return html.encode("utf-8", "replace")


def write_report(
    problem: Problem, idata: Any, path: PathLike, *, title: str = TITLE, compare: bool = True, overwrite: bool = False
) -> None:
    """Write one self-contained HTML page about the result of `sample(problem)`.

    It shows the verdict of `check`, the estimate and its 95% band, the summary, the fit, the comparison with the
    classical methods, the paragraph of `describe` and the settings.

    Parameters
    ----------
    problem, idata : the problem, and its result from `sample`.
    path : the file to write.
    title : the page's heading.
    compare : whether to run the classical methods.
    overwrite : whether an earlier file may be replaced.

    Examples
    --------
    >>> problem = bi.gallery.gravity(16, rng=0)
    >>> bi.write_report(problem, bi.sample(problem, 100, rng=0), "report.html", compare=False, overwrite=True)
    """
    check_target(path, overwrite=overwrite)
    page = render(gather(problem, idata, comparing=compare), str(title))
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_bytes(page)
