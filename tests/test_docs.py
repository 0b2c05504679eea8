"""The code in the README, the manual and the notebooks runs."""

import json
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def name(path):
    return path.name


# On close peaks, whether Adaptive's chains warn depends on the draws, and so on the machine's rounding.
MAY_WARN = pytest.mark.filterwarnings("ignore:.*(ESS|R-hat):bayesinv.errors.BayesinvWarning")


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[MAY_WARN] * (page.stem in ("adaptive", "tutorial"))) for page in PAGES],
    ids=name,
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/spectrum.csv", tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_above = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(lines_above + block[1], str(page), "exec"), namespace)
    plt.close("all")
    assert len(namespace) > 2, "the page's code made nothing"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_is_stored_with_small_clean_outputs(path):
    outputs = json.dumps([output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])])
    assert "image/png" in outputs or "image/jpeg" in outputs
    assert len(outputs) < 600_000
    assert not re.search(r"site-packages|ipykernel_\d|[ \"'(]/(tmp|home|root|work|Users)/", outputs)


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shutil.copytree(ROOT / "models", tmp_path / "models")
    (tmp_path / "notebooks").mkdir()
    ran = NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=tmp_path / "notebooks")
    shown = [output.get("data", {}) for cell in ran.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data or "image/jpeg" in data for data in shown)
