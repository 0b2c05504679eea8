"""Matrices `L` for which `‖L x‖²` is the integral of a squared derivative, with the null space of each."""

import itertools
import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.roots import Cholesky
from bayesinv.domains.axis import Axis
from bayesinv.domains.base import Domain, weighted_rows
from bayesinv.domains.grid import along_axis, kron
from bayesinv.domains.mesh import Mesh


def penalty(domain: Domain, order: int, boundary: str) -> Any:
    """All derivatives of that order if the boundary is free, and else the root of `(-Δ)^order`."""
    grid, root_weights = domain.product, np.sqrt(domain.weights).reshape(-1)
    if grid is None:
        if boundary == "free" and order == 2:
            return _cell_hessian(domain) if isinstance(domain, Mesh) and domain.on == "cells" else _hessian(domain)
        elements = sparse.diags_array(np.tile(np.sqrt(domain.gradient_weights), domain.dimension))
        gradient = sparse.csr_array(elements @ domain.gradient() @ sparse.diags_array(1 / root_weights))
    elif boundary == "free":
        terms = [
            math.sqrt(math.factorial(order) / math.prod(map(math.factorial, orders)))
            * kron([_derivative(axis, k) for axis, k in zip(grid.axes, orders, strict=True)])
            for orders in _orders(grid.shape, order)
            if sum(orders) == order
        ]
        return sparse.vstack(terms, format="csr")
    else:
        slopes = [along_axis(_slope(axis, boundary), grid.shape, i) for i, axis in enumerate(grid.axes)]
        gradient = sparse.vstack(slopes, format="csr")
    # In the variable sqrt(weights)·x the gradient's transpose is minus the divergence, so their product is -Δ.
    matrix = sparse.diags_array(root_weights, format="csr")
    for step in range(order):
        matrix = (gradient.T if step % 2 else gradient) @ matrix
    return sparse.csr_array(matrix)


def null_space(domain: Domain, order: int, boundary: str) -> Array:
    """Columns that span the null space of `penalty`: polynomials of lower degree, or levels, on each piece."""
    if boundary == "zero":
        return np.zeros((domain.size, 0))
    if boundary != "free" or order == 1:
        return domain.levels
    if (grid := domain.product) is None:
        return np.hstack([_planes(domain.locations, domain.pieces == piece) for piece in np.unique(domain.pieces)])
    unit = [(axis.centers - axis.centers.mean()) / axis.extent for axis in grid.axes]
    monomials = [
        reduce(np.multiply.outer, [t**k for t, k in zip(unit, orders, strict=True)]).reshape(-1)
        for orders in _orders(grid.shape, order)
        if sum(orders) < order
    ]
    return np.column_stack(monomials)


def hinge(domain: Domain, matrix: Any, null: Array) -> int | None:
    """A place where `x` can bend with no penalty, in a way that `null` does not span; or None if there is none.

    Inverse iteration finds the softest other direction. The shift only lets the singular matrix be factored.
    """
    square = sparse.csc_array(matrix.T @ matrix)
    scales = np.sqrt(np.where(square.diagonal(), square.diagonal(), square.diagonal().max() or 1.0))
    factor = Cholesky(square + sparse.diags_array(1e-12 * scales**2))
    known = np.linalg.qr(null * scales[:, None])[0]
    z = np.random.default_rng(0).standard_normal(domain.size)
    for _ in range(4):
        z = scales * factor.solve(factor.solve(scales * z), transpose=True)
        z -= known @ (known.T @ z)
        z /= np.linalg.norm(z) or 1.0
    if known.shape[1] == domain.size or np.linalg.norm(matrix @ (z / scales)) > 1e-9:
        return None
    return int(np.argmax(np.abs(z / scales)))


def _planes(locations: Array, inside: Array) -> Array:
    offsets = locations[inside] - locations[inside].mean(axis=0)
    slopes = linalg.orth(offsets, 1e-8) if offsets.any() else offsets[:, :0]
    planes = np.zeros((len(inside), 1 + slopes.shape[1]))
    planes[inside] = np.column_stack([np.ones(len(slopes)), slopes])
    return planes


def _hessian(domain: Domain) -> Any:
    """The mixed finite-element Hessian (Stein, Grinspun, Wardetzky and Jacobson, ACM Trans. Graph. 37, 23).

    That is the weak derivative of the gradient at each place. Here the gradient's mean about the place is first taken
    off. That changes nothing inside a mesh, and at its edge leaves a row that is blind to planes.
    """
    gradient, count = domain.gradient(), len(domain.gradient_weights)
    blocks = [gradient[start : start + count] for start in range(0, gradient.shape[0], count)]
    touches = sparse.csr_array(reduce(lambda a, b: a + b, map(abs, blocks)).T > 0)
    rows = []
    for inner in blocks:
        weights = domain.gradient_weights * (abs(inner).sum(axis=1) > 0)  # beside an inactive cell it has no value
        weighted, totals = sparse.diags_array(weights) @ inner, touches @ weights
        mean = sparse.diags_array(1 / np.where(totals, totals, 1)) @ touches @ weighted
        for outer in blocks:
            weak = outer.T @ weighted - sparse.diags_array(outer.T @ weights) @ mean
            rows.append(sparse.diags_array(domain.weights**-0.5) @ weak)
    return sparse.vstack(rows, format="csr")


def _cell_hessian(mesh: Mesh) -> Any:
    """The Hessian of the values fitted at the nodes, and each cell's departure from those over its width squared.

    A smooth `x` has departures of that order, so their weight must fall as the mesh is refined. It falls slowly enough
    that the variance which it leaves to each cell falls too, in up to 3 dimensions.
    """
    nodal, to_nodes = mesh.on_nodes()
    means = weighted_rows(nodal.cells, np.full(nodal.cells.shape, 1 / (mesh.dimension + 1)), nodal.size)
    widths = mesh.weights ** (1 / mesh.dimension)
    weights = np.sqrt(mesh.weights) / widths**2 * (widths / mesh.extent) ** 0.25
    departures = sparse.diags_array(weights) @ (sparse.eye_array(mesh.size) - means @ to_nodes)
    return sparse.vstack([_hessian(nodal) @ to_nodes, departures], format="csr")


def _orders(shape: tuple[int, ...], order: int) -> list[tuple[int, ...]]:
    return list(itertools.product(*(range(min(order + 1, n)) for n in shape)))


def _derivative(axis: Axis, order: int) -> Any:
    """Divided differences, each times the root of the length that it stands for."""
    matrix, lengths = sparse.eye_array(axis.size, format="csr"), axis.weights
    for k in range(1, order + 1):
        lengths = (axis.centers[k:] - axis.centers[:-k]) / k
        matrix = sparse.diags_array(1 / lengths, format="csr") @ (matrix[1:] - matrix[:-1])
    return sparse.diags_array(np.sqrt(lengths)) @ matrix


def _slope(axis: Axis, boundary: str) -> Any:
    """The slope across each face between cells, times the root of its length, as a map on `sqrt(weights)·x`."""
    cells = sparse.eye_array(axis.size, format="csr")
    jumps, lengths = cells[1:] - cells[:-1], np.diff(axis.centers)
    ends = np.abs(axis.centers[[0, -1]] - axis.edges[[0, -1]])
    if boundary == "zero":
        jumps, lengths = sparse.vstack([jumps, cells[[0, -1]]]), np.r_[lengths, ends]
    elif boundary == "periodic":
        jumps, lengths = sparse.vstack([jumps, cells[[0]] - cells[[-1]]]), np.r_[lengths, ends.sum()]
    return sparse.csr_array(jumps.multiply(lengths[:, None] ** -0.5).multiply(axis.weights**-0.5))
