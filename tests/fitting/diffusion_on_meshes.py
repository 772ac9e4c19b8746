"""A user's solver on triangles: the heat equation by backward Euler, at nodes or in cells."""

import os
import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import factorized


def triangles(side, seed):
    """The points and cells of a square with `side` gaps a side, which shrink towards one corner."""
    ticks = side * np.linspace(0, 1, side + 1) ** 1.3
    points = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), -1).reshape(-1, 2)
    may_move = (points > 0) & (points < side)
    points += may_move * np.random.default_rng(seed).uniform(-0.12, 0.12, points.shape)
    a = (np.arange(side)[:, None] * (side + 1) + np.arange(side)).ravel()
    b, c, d = a + side + 1, a + side + 2, a + 1
    return points, np.concatenate([np.stack([a, b, c], 1), np.stack([a, c, d], 1)])


def make_step(mesh, diffusivity=1.0):
    stiffness = _at_nodes(mesh) if mesh.centring == "node" else _in_cells(mesh)
    solvers = {}

    def step(u, dt):
        if dt not in solvers:
            matrix = sparse.diags(mesh.volumes) + dt * diffusivity * stiffness
            solvers[dt] = factorized(matrix.tocsc())
        return solvers[dt](mesh.volumes * u)

    return step


def make_signature(mesh):
    """A slow step that only shows which process took it."""

    def step(u):
        time.sleep(0.02)
        return np.full_like(u, os.getpid() / 2**22)

    return step


def _at_nodes(mesh):
    """The stiffness matrix of linear elements."""
    corners = mesh.points[mesh.cells]
    sides = np.roll(corners, 1, 1) - np.roll(corners, -1, 1)
    areas = np.abs(np.linalg.det(sides[:, :2])) / 2
    entries = sides @ sides.transpose(0, 2, 1) / (4 * areas[:, None, None])
    rows, columns = np.repeat(mesh.cells, 3, 1), np.tile(mesh.cells, 3)
    return sparse.csr_matrix((entries.ravel(), (rows.ravel(), columns.ravel())))


def _in_cells(mesh):
    """The matrix of equal two-point fluxes, which are right for equilateral triangles."""
    first, second = mesh.edges.T
    count = np.arange(len(first))
    shape = len(first), mesh.size
    ones = np.ones(len(first))
    jump = sparse.csr_matrix((ones, (count, first)), shape) - sparse.csr_matrix(
        (ones, (count, second)), shape
    )
    return 3**0.5 * jump.T @ jump


def initial(mesh, rng):
    x, y = (axis.numpy() for axis in mesh.coordinates())
    return 1 + np.sin(0.9 * x + rng.uniform(0, 6)) * np.sin(0.7 * y + rng.uniform(0, 6))
