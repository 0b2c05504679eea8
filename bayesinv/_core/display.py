"""How results show in a notebook. All text is escaped, and is kept from MathJax, so that a `$` stays one."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesinv.errors import BayesinvError, collect_warnings

_PICTURE_CELLS = 2**18  # beyond which a picture would keep the user waiting
_STYLE: Any = {"text.usetex": False, "axes.formatter.limits": (-3, 5), "axes.formatter.use_mathtext": True}


def summary(title: str, rows: Mapping[str, object]) -> str:
    """A title over named values, as plain text."""
    width = max(map(len, rows), default=0)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows.items())])


def table(
    title: str,
    rows: Iterable[Sequence[object]],
    *,
    headings: Sequence[str] = (),
    notes: Iterable[str] = (),
    picture: str = "",
) -> str:
    """A title over a table, as HTML. `picture` is the result of `image`."""

    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{_text(cell)}</{tag}>' for cell in cells) + "</tr>"

    head = f"<thead>{row(headings, 'th')}</thead>" if headings else ""
    body = "".join(row(cells, "td") for cells in rows)
    parts = [
        f"<p><strong>{_text(title)}</strong></p>" if title else "",
        f"<table>{head}<tbody>{body}</tbody></table>" if body else "",
        *(f"<p><small>{_text(note)}</small></p>" for note in notes),
        picture,
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text(value: object) -> str:
    # Jupyter looks for pairs of dollar signs within one text node.
    return html.escape(str(value)).replace("$", "<span>$</span>")


def posterior(result: Any) -> str:
    """A posterior's `repr`, which is laid out as by `summary`, as a table over its `.plot()`."""
    title, *lines = repr(result).splitlines()
    rows = [[cell.strip() for cell in line.strip().split("  ", 1)] for line in lines]
    is_quick = result.grid.size <= _PICTURE_CELLS and hasattr(result, "plot")
    return table(title, rows, picture=image(result.plot, "The posterior mean and its uncertainty") if is_quick else "")


def image(draw: Callable[[], Any], description: str) -> str:
    """An HTML image of the axes that `draw` returns; nothing if they cannot be drawn."""
    try:
        with collect_warnings():
            encoded = base64.b64encode(png(draw, dpi=80)).decode()
    except BayesinvError:
        return ""
    return f'<img src="data:image/png;base64,{encoded}" alt="{html.escape(description)}">'


def png(draw: Callable[[], Any], dpi: int) -> bytes:
    """The figure of the axes that `draw` returns. It is neither shown nor left open."""
    import matplotlib.pyplot as plt

    # This loads the backend. If that happened within ioff, a notebook would show no later plot.
    plt.draw_if_interactive()  # type: ignore[no-untyped-call]
    before = set(plt.get_fignums())
    try:
        with plt.ioff(), plt.rc_context(_STYLE):
            figure = np.ravel(draw())[0].get_figure()
            while figure.figure is not figure:  # a subfigure
                figure = figure.figure
            stream = io.BytesIO()
            figure.savefig(stream, format="png", dpi=dpi, facecolor="white", bbox_inches="tight")
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    return stream.getvalue()


def number(value: Any, form: str = ".3g") -> str:
    """A table's cell. A missing value is empty, and thousands are written out."""
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.0f}" if 1000 <= value < 1e6 else format(value, form)
    return "" if value is None else str(value)


def columns(frame: Any) -> list[list[str]]:
    """A DataFrame as rows of text, headings first, without its empty columns."""
    found = [[name.replace("_", " "), *map(number, frame[name])] for name in frame]
    return [list(row) for row in zip(*(column for column in found if any(column[1:])), strict=True)]


class Paragraphs(str):
    """A string that a notebook shows as text, and not as a quoted literal."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        paragraphs = (_text(paragraph).replace("\n", "<br>") for paragraph in self.split("\n\n"))
        return table("", [], picture="".join(f"<p>{paragraph}</p>" for paragraph in paragraphs))
