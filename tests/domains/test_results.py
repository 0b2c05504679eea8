from pathlib import Path

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pandas as pd
import pint
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesinv as bi
from bayesinv import Points
from bayesinv._io.vtk import to_vtk
from bayesinv._summary import summarize
from bayesinv.errors import InputError
from tests.domains.shapes import DOMAINS, readings, square, tetrahedra

UNITS = pint.get_application_registry()
DATES = pd.date_range("2020-01-01", periods=12)
OTHERS = {
    "dates": lambda: bi.Grid(DATES, "date"),
    "falling": lambda: bi.Grid(np.linspace(4000, 400, 12) / UNITS.cm, "wavenumber"),
    "dated image": lambda: bi.Grid([900.0, 700, 500] * UNITS.hPa, "pressure") * bi.Grid(DATES, "date"),
    "gap": lambda: bi.Grid(DATES, "date").where(np.arange(12) != 5),
    "line": lambda: Points([3.0, 1, 2, 7] * UNITS.m, weights=[1, 2, 3, 4], names="chainage"),
    "cloud": lambda: Points(tetrahedra(30).points, names=["e", "n", "h"]),
    "volume": lambda: (bi.Grid([0, 1]) * square(3)).where(np.arange(18) > 3),
}


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def stated(domain):
    prior, y = bi.priors.Matern(std=1.0, length=domain.extent / 3), np.sin(np.arange(domain.size))
    return bi.Problem(np.eye(domain.size), y, grid=domain, noise=bi.noise.Gaussian(std=0.1), prior=prior)


@pytest.mark.parametrize("name", DOMAINS | OTHERS)
def test_a_saved_result_has_its_domain_and_is_plotted_and_exported_on_it(name, tmp_path):
    domain = (DOMAINS | OTHERS)[name]()
    drawn = bi.sample(stated(domain), 5, rng=0, executor=1)
    bi.save(drawn, tmp_path / "run.nc")
    loaded = bi.load(tmp_path / "run.nc")
    found, mean = summarize(loaded).grid, drawn.posterior["x"].mean(["chain", "draw"]).values
    assert (found, found.names, found.units) == (domain, domain.names, domain.units)
    assert_allclose(found.weights, domain.weights)
    ax = bi.plot.image(loaded, ax=plt.gca()) if domain.dimension > 1 else bi.plot.band(loaded)
    assert ax.get_xlabel().split()[0] in domain.names
    to_vtk(loaded, tmp_path / "run.vtu", arrays={'a<"ρ"': domain.weights})
    stored = meshio.read(tmp_path / "run.vtu")
    centres = stored.points if stored.point_data else stored.points[stored.cells[0].data].mean(axis=1)
    values = stored.point_data or {key: value[0] for key, value in stored.cell_data.items()}
    assert set(values) == {"mean", "std", "lower", "upper", 'a<"ρ"'}
    assert_allclose(values["mean"], mean.reshape(-1))
    assert_allclose(np.abs(centres[:, : domain.dimension]), np.abs(domain.locations))


def test_dates_and_falling_axes_are_shown_as_given():
    drawn = bi.sample(stated(OTHERS["dates"]()), 5, rng=0, executor=1)
    assert_array_equal(drawn.posterior["date"], DATES)
    assert_array_equal(bi.plot.band(drawn).lines[0].get_xdata(), DATES)
    ax = bi.plot.band(bi.posterior(stated(OTHERS["falling"]())), simultaneous=True)
    assert (ax.get_xlabel(), ax.get_xlim()) == ("wavenumber (1/cm)", (4000, 400))
    assert ax.collections[0].get_label() == "95% simultaneous band"
    ax = bi.plot.section(bi.posterior(stated(OTHERS["dated image"]())), at=DATES[3], axis="pressure")
    assert ax.get_title() == "date = 2020-01-04"


def test_a_slice_through_tetrahedra_covers_the_plane_with_the_values_there():
    mesh = tetrahedra(40)
    drawn = bi.plot.panels({"height": mesh.points[:, 2]}, mesh, slices=[0.3])[0].collections[0]
    x, y = np.array([path.vertices for path in drawn.get_paths()]).T
    assert np.abs((x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)).sum(axis=0)).sum() / 2 == pytest.approx(1)
    assert_allclose(drawn.get_array(), 0.3)


def test_a_part_of_a_result_is_not_drawn_on_the_whole_mesh(tmp_path):
    forward, y = readings(DOMAINS["nodes"]())
    drawn = bi.sample(bi.Problem(forward, y, prior=bi.priors.Matern(length=0.3)), 5, rng=0, executor=1)
    with pytest.raises(InputError, match="whole result"):
        bi.plot.image(drawn.isel(node=slice(5)))
    with pytest.raises(InputError, match=r"\.vtu"):
        to_vtk(drawn, tmp_path / "run.csv")


def stored_domains():
    nodes, cells = [[0, 0], [1, 0], [0, 2], [1, 2.5]], [[0, 1, 2], [1, 3, 2]]
    meshes = {on: bi.Mesh(nodes, cells, on=on) for on in ("nodes", "cells")}
    return meshes | {name: OTHERS[name]() for name in ("falling", "gap", "line")}


@pytest.mark.parametrize("name", stored_domains())
def test_a_result_that_a_release_stored_keeps_its_domain(name):
    """Each file is `sample(stated(domain), 5, rng=0)` in format 1. They must never be made again."""
    domain, loaded = stored_domains()[name], bi.load(Path(__file__).with_name("format1") / f"{name}.nc")
    found = summarize(loaded).grid
    assert (found, found.names, found.units) == (domain, domain.names, domain.units)
    assert_allclose(found.weights, domain.weights)
    assert np.abs(summarize(loaded).mean.ravel() - stated(domain).data).max() < 0.5
