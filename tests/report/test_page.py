import base64
import csv
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayesinv as bi
from bayesinv._io.report import contents, pictures, tables
from bayesinv.errors import BayesinvWarning, InputError

NAME = r'=<img src=x onerror="a"> $\oops{$ &amp;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture(scope="module")
def solved():
    """Error bars that are ten times too small, and an awkward name wherever a user can put one."""
    grid = bi.Grid.uniform(0, 1, 15, name=NAME)
    forward = np.repeat(np.eye(15), 3, axis=0)
    problem = bi.Problem(
        forward,
        forward @ grid.points + 0.1 * np.random.default_rng(0).standard_normal(45),
        noise=bi.noise.Gaussian(std=0.01),
        prior=bi.priors.Gaussian(std=1),
        grid=grid,
        derived={NAME: np.sum},
        labels=dict.fromkeys(["x", "data"], NAME),
    )
    return problem, bi.sample(problem, 50, rng=7)


def test_the_page_is_whole_self_contained_and_keeps_names_as_text(solved, tmp_path):
    figures = plt.get_fignums()
    bi.write_report(*solved, tmp_path / "r.html", title=NAME)
    page = Page(tmp_path / "r.html")
    sources = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert len(sources) == 4
    assert all(base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG" for source in sources)
    assert page.text.count(NAME) == 3  # The title, the heading and a row of the summary.
    assert {"Verdict: do not rely on this result yet", "tikhonov", "seed", "7"} <= set(page.text)
    assert all(finding.message in "".join(page.text) for finding in bi.check(*solved).findings)
    assert plt.get_fignums() == figures


def test_refusals_write_nothing(solved, tmp_path):
    problem, idata = solved
    with pytest.raises(InputError, match="another problem"):
        bi.write_report(problem.replace(data=problem.data + 1), idata, tmp_path / "r.html")
    with pytest.raises(InputError, match="result of sample"):
        bi.write_report(problem, bi.posterior(problem), tmp_path / "r.html")
    (tmp_path / "r.html").write_text("earlier")
    with pytest.raises(InputError, match="overwrite=True"):
        bi.write_report(problem, idata, tmp_path / "r.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_check_that_fails_is_not_passed_off_as_sound(solved, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "check", lambda *_: 1 / 0)
    monkeypatch.setattr(pictures, "png", lambda draw, dpi: b"")
    with pytest.warns(BayesinvWarning, match="The check is left out. ZeroDivisionError"):
        bi.write_report(*solved, tmp_path / "r.html", compare=False)
    assert "Verdict: the result could not be checked" in Page(tmp_path / "r.html").text


def test_csv_cells_are_never_formulas_and_numbers_are_exact(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "\t=a", "a\r=b", "plain"]
    tables.write_csv(pd.DataFrame({"=name": names, "value": -1 / 3}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == ["'=1+1", "'+a", "'-a", "'@a", "'\t=a", "a\r=b", "plain"]
    assert {float(row[1]) for row in rows} == {-1 / 3}


@pytest.mark.parametrize(
    ("mean", "std", "shown"),
    [
        (33.1712, 0.1412, ["33.17", "0.14"]),
        (123456.0, 2345.0, ["123500", "2300"]),
        (6.10712e-22, 1.412e-24, ["6.107e-22", "1.4e-24"]),
        (-0.0001, 2.0, ["0.0", "2.0"]),
        (2.5, 0.0, ["2.5", "0"]),
    ],
)
def test_a_number_is_rounded_to_its_error(mean, std, shown):
    assert tables.summary_rows(pd.DataFrame([["a", mean, std, 0.0, 0.0, 100.0, 1.0]]))[1][1:3] == shown
