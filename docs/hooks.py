"""Adds to the site a page for each notebook, from its stored outputs, and the style sheet for code."""

import base64
import html
import json
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def on_config(config: Any) -> None:
    section = next(entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = [{_short_title(path): f"notebooks/{path.stem}.md"} for path in NOTEBOOKS]


def on_files(files: Any, config: Any) -> None:
    files.append(
        File.generated(config, "code.css", content=HtmlFormatter(style="friendly").get_style_defs(".highlight"))
    )
    for path in NOTEBOOKS:
        pictures: dict[str, bytes] = {}
        cells = json.loads(path.read_text("utf-8"))["cells"]
        page = "\n\n".join(_cell(cell, path.stem, pictures) for cell in cells)
        page += f"\n\n[Download this notebook]({path.name})\n"
        for name, content in (pictures | {f"{path.stem}.md": page, path.name: path.read_bytes()}).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository a page links to a notebook's file, and in the site to its page."""
    return re.sub(r"\]\(\.\./notebooks/([\w-]+)\.ipynb\)", r"](notebooks/\1.md)", markdown)


def on_page_content(content: str, page: Any, **_: Any) -> None:
    """A public name that the API reference lacks fails a strict build."""
    if page.file.src_uri == "api.md":
        for name in re.findall(r"^[\w.]+", (ROOT / "tests/public_names.txt").read_text("utf-8"), re.MULTILINE):
            if f'id="{name}"' not in content and f'id="{name}.{name.rpartition(".")[2]}"' not in content:
                logging.getLogger("mkdocs.hooks").warning(f"The API reference lacks {name}.")


def _short_title(path: Path) -> str:
    number, words = path.stem.split("-", 1)
    for name in ("Bayes", "MAP", "MCMC", "PyMC", "Tikhonov"):
        words = re.sub(rf"\b{name.lower()}\b", name, words)
    return f"{int(number)}. {words[0].upper()}{words[1:].replace('-', ' ')}"


def _cell(cell: dict[str, Any], stem: str, pictures: dict[str, bytes]) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return _mathematics(_links(source))
    return "\n\n".join([f"```python\n{source}\n```", *(_output(output, stem, pictures) for output in cell["outputs"])])


def _links(text: str) -> str:
    text = re.sub(r"\]\(([\w-]+)\.ipynb\)", r"](\1.md)", text).replace("](../docs/", "](../")
    return re.sub(r"\[([^\]]+)\]\(\.\./(models|benchmarks)/[^)]+\)", r"\1", text)


def _mathematics(text: str) -> str:
    """TeX as MathML, which browsers set by themselves, so that the site needs no script from elsewhere."""
    text = re.sub(r"\$\$(.+?)\$\$", lambda m: f"<div>{convert(m[1], display='block')}</div>", text, flags=re.DOTALL)
    return re.sub(r"\$([^$\n]+)\$", lambda m: f"<span>{convert(m[1])}</span>", text)


def _output(output: dict[str, Any], stem: str, pictures: dict[str, bytes]) -> str:
    data = {kind: "".join(content) for kind, content in output.get("data", {}).items() if "json" not in kind}
    for kind in ("png", "jpeg"):
        if f"image/{kind}" in data:
            name = f"{stem}-{len(pictures) + 1}.{kind}"
            pictures[name] = base64.b64decode(data[f"image/{kind}"])
            return f"![The picture that this code draws]({name})"
    if "<table" in data.get("text/html", "") or "mathjax_ignore" in data.get("text/html", ""):
        table = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.DOTALL)
        return f'<div class="output">{table}</div>'
    text = "".join(output.get("text", data.get("text/plain", ""))).strip("\n")
    return f'<pre class="output">{html.escape(text)}</pre>' if text else ""
