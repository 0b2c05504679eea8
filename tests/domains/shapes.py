"""Small domains of every kind."""

import numpy as np
from scipy.spatial import Delaunay

import bayesinv as bi
from bayesinv import Mesh, Points

UTM = np.array([512_345.0, 6_789_012.0])


def triangles(side, on="nodes", power=1.0, jitter=0.25, offset=0.0, scale=1.0):
    """The unit square, with its inner nodes shaken. A `power` above one grades it toward the origin."""
    line = np.linspace(0, 1, side)
    nodes = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)
    shifts = np.random.default_rng(0).uniform(-1, 1, nodes.shape) * jitter / side
    nodes = (nodes + shifts * (nodes % 1 != 0)) ** power
    a = np.arange(side * side).reshape(side, side)[:-1, :-1].ravel()
    cells = np.r_[np.c_[a, a + side, a + side + 1], np.c_[a, a + side + 1, a + 1]] if power == 1 else None
    return Mesh(scale * nodes + offset, Delaunay(nodes).simplices if cells is None else cells, on)


def tetrahedra(count, on="nodes"):
    """The unit cube."""
    nodes = np.vstack(
        [np.indices((2, 2, 2)).reshape(3, -1).T, np.random.default_rng(0).uniform(0.05, 0.95, (count, 3))]
    )
    return Mesh(nodes, Delaunay(nodes).simplices, on)


def square(side):
    return bi.Grid.uniform(0, 1, side, "north") * bi.Grid.uniform(0, 1, side, "east")


def under_a_hill(side):
    grid = square(side)
    return grid.where(grid.points[..., 0] > 0.6 * (grid.points[..., 1] - 0.4) ** 2)


DOMAINS = {
    "nodes": lambda: triangles(8),
    "triangles": lambda: triangles(6, "cells"),
    "solid nodes": lambda: tetrahedra(50),
    "tetrahedra": lambda: tetrahedra(12, "cells"),
    "points": lambda: Points(triangles(8).points),
    "active": lambda: under_a_hill(9),
}


def readings(domain, count=20, noise=0.05, seed=0):
    """An operator and its data, from places well inside."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0.25, 0.9, (count, domain.dimension))
    return bi.operators.Interpolation(places, domain), np.sin(4 * places[:, 0]) + places[:, -1] ** 2 + rng.normal(
        0, noise, count
    )


def dense_posterior(A, y, noise, covariance):
    """The mean and covariance, under a prior of zero mean."""
    gain = np.linalg.solve(A @ covariance @ A.T + noise**2 * np.eye(len(y)), A @ covariance).T
    return gain @ y, covariance - gain @ A @ covariance


def matern52(a, b, length):
    z = 5**0.5 * np.linalg.norm((a[:, None] - b[None]) / length, axis=-1)
    return (1 + z + z * z / 3) * np.exp(-z)
