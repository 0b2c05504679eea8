import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesinv import Mesh, Points
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.operators import Interpolation
from tests.domains.shapes import DOMAINS, UTM, square, tetrahedra, triangles, under_a_hill

NODES, CELLS = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize("name", DOMAINS)
def test_a_plane_has_its_gradient_and_only_a_level_has_none(name):
    domain = DOMAINS[name]()
    slope = np.array([2.0, -3.0, 0.5])[: domain.dimension]
    found = (domain.gradient() @ (domain.points @ slope)).reshape(domain.dimension, -1)
    expected = slope[:, None] * (found != 0 if name == "active" else np.ones(found.shape))
    assert_allclose(found, expected, atol=1e-8)
    assert np.linalg.matrix_rank(domain.gradient().toarray()) == domain.size - 1
    assert domain.gradient_weights.sum() == pytest.approx(domain.weights.sum())
    assert domain.weights.sum() == pytest.approx(domain.size / 81 if name == "active" else 1)


@pytest.mark.parametrize("name", ["nodes", "solid nodes", "points", "active"])
def test_a_plane_is_read_exactly(name):
    domain = DOMAINS[name]()
    places = np.random.default_rng(1).uniform(0.35, 1, (200, domain.dimension))
    slope = np.arange(1.0, domain.dimension + 1)
    assert_allclose(Interpolation(places, domain) @ (domain.points @ slope), places @ slope)


def test_cells_are_found_in_a_graded_mesh_far_from_the_origin():
    mesh = triangles(20, "cells", power=4, offset=UTM, scale=1e4)
    assert_array_equal(Interpolation(mesh.points, mesh) @ np.arange(mesh.size), np.arange(mesh.size))
    nodes = Mesh(mesh.nodes, mesh.cells)
    assert_allclose(Interpolation(mesh.nodes, nodes).to_dense(), np.eye(nodes.size), atol=1e-6)


@pytest.mark.parametrize(
    ("nodes", "cells", "message"),
    [
        ([*NODES, [2, 2]], [*CELLS, [0, 2, 4]], r"Cell 2 \(nodes \[0, 2, 4\], at \(1, 1\)\) is degenerate"),
        (NODES, [*CELLS, [1, 1, 2]], "Cell 2 .* is degenerate"),
        (NODES, [*CELLS, [2, 1, 0]], "Cell 2 .* repeats cell 0"),
        ([*NODES, [5, 7]], CELLS, r"Node 4, at \(5, 7\), is in no cell"),
        (NODES, [[0, 1, 2], [0, 1, 3]], "Cell 0 .* overlaps cell 1"),
        (NODES, np.add(CELLS, 1), "Cell 1 .* count from 1"),
        (NODES, [[0, 1, 2, 3]], "4 corners"),
        (NODES, np.transpose(CELLS), "transpose"),
        ([[0, 0], [1, np.nan], [1, 1]], [[0, 1, 2]], r"index \(1, 1\)"),
    ],
)
def test_a_bad_mesh_is_refused_by_place(nodes, cells, message):
    with pytest.raises(InputError, match=message):
        Mesh(nodes, cells)


def test_unused_nodes_do_no_harm_to_cells():
    mesh = Mesh([[9, 9], *NODES], np.add(CELLS, 1), on="cells")
    assert_array_equal(mesh.extents, [1, 1])
    assert_allclose(mesh.gradient() @ np.ones(2), 0, atol=1e-12)


@pytest.mark.parametrize("domain", [triangles(4), Points(NODES), square(4), under_a_hill(20)], ids=repr)
def test_a_reading_outside_is_named(domain):
    outside = [0.01, 0.99] if domain.size > 100 else [1.2, 0.5]
    with pytest.raises(InputError, match=f"Point 1.*{outside[0]}"):
        Interpolation([[0.5, 0.5], outside], domain)


def test_points_may_repeat_or_lie_on_a_line():
    points = Points(UTM + np.array([[0, 0], [3, 4], [3, 4], [6, 8]]))
    assert_allclose(points.weights, 2.5)
    assert_allclose(Interpolation(UTM + np.array([1.5, 2]), points) @ np.array([0.0, 2, 2, 4]), 1)
    with pytest.raises(InputError, match=r"Points 2 and 1|Points 1 and 2"):
        points.gradient()
    with pytest.raises(InputError, match="outside"):
        Interpolation(UTM + np.array([1.5, 2.1]), points)


def test_active_cells_are_in_c_order():
    domain = square(2).where([[True, False], [True, True]])
    assert_allclose(domain.points, [[0.25, 0.25], [0.75, 0.25], [0.75, 0.75]])
    assert_array_equal(domain.expand([1, 2, 3]), [[1, np.nan], [2, 3]])
    assert square(2).where(np.eye(2)).levels.shape == (2, 2)
    with pytest.raises(InputError, match="True or False"):
        square(2).where([[0, 1], [2, 3]])


@pytest.mark.parametrize("suffix", [".vtu", ".msh"])
def test_meshes_are_read(tmp_path, suffix, capsys):
    for mesh, kind in ((triangles(4), "triangle"), (tetrahedra(5), "tetra")):
        points = np.pad(mesh.nodes, [(0, 0), (0, 3 - mesh.dimension)])
        blocks = [(kind, mesh.cells)] + [("line", [[0, 1]])] * (suffix == ".vtu")
        meshio.write(tmp_path / f"a{suffix}", meshio.Mesh(points, blocks), "gmsh" if suffix == ".msh" else None)
        capsys.readouterr()
        assert Mesh.read(tmp_path / f"a{suffix}") == mesh
        assert capsys.readouterr() == ("", "")


def test_files_with_strays_or_damage(tmp_path):
    points = np.pad(np.array([[7.0, 7], *NODES]), [(0, 0), (0, 1)])
    meshio.write_points_cells(tmp_path / "a.vtu", points, [("triangle", np.add(CELLS, 1))])
    with pytest.warns(BayesinvWarning, match="node 0 at"):
        assert Mesh.read(tmp_path / "a.vtu") == Mesh(NODES, CELLS)
    meshio.write_points_cells(tmp_path / "a.vtu", points, [("quad", [[1, 2, 3, 4]])])
    with pytest.raises(InputError, match="quad"):
        Mesh.read(tmp_path / "a.vtu")
    (tmp_path / "a.vtu").write_text("no mesh")
    with pytest.raises(InputError, match="cannot be read"):
        Mesh.read(tmp_path / "a.vtu")


def test_a_vertical_section_is_a_plane():
    section = Mesh([[0, 5, 0], [2, 5, 0], [0, 5, -1]], [[0, 1, 2]])
    assert section.names == ("x", "z")
    assert section.weights.sum() == pytest.approx(1)
