"""What `Mesh` makes of arrays as people have them, and what it says of faulty ones."""

from itertools import permutations

import numpy as np
import pytest

from scorestab.errors import InputError
from scorestab.grid import MAX_NODES, Mesh
from scorestab.grid.mesh import checks
from scorestab.grid.mesh.cells import Cells
from tests import meshes

POINTS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
CELLS = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
QUADS, CUBES = meshes.box("quadrilateral", 3), meshes.box("hexahedron", 2)
EVEN_CUBES = meshes.box("hexahedron", 2, jitter=0)


def changed(array, index, value):
    array = array.astype(float)
    array[index] = value
    return array


def lifted(points):
    return np.column_stack([points, (points**2).sum(1)])


FAULTS = {
    "Cell 1 names node 9, but the nodes are numbered from 0 to 4": (
        POINTS,
        changed(CELLS, (1, 0), 9),
    ),
    "names node -1": (POINTS, CELLS - 1),
    "pass cells - 1": (POINTS, CELLS + 1),
    "whole, not 0.5": (POINTS, CELLS + 0.5),
    "whole, not nan": (POINTS, changed(CELLS, 0, np.nan)),
    "pass points.T": (POINTS.T, CELLS.T),
    "pass cells.T": (QUADS.points, meshes.box("triangle", 3).cells.T),
    "Node 2 has coordinates that are not finite": (changed(POINTS, 2, np.nan), CELLS),
    "Cell 0 is flat: ": (changed(POINTS, 4, [0.5, 0]), CELLS),
    "Cell 2 is flat or collapsed": (POINTS, changed(CELLS, (2, 0), 3)),
    "Cells 1 and 4 are duplicates": (POINTS, [*CELLS, CELLS[1, ::-1]]),
    "Node 5 is unused": ([*POINTS, [2, 2]], CELLS),
    "Merge its duplicated nodes": (POINTS[CELLS.ravel()], np.arange(12).reshape(4, 3)),
    "cannot mix": (POINTS, [[0, 1, 4], [1, 2, 3, 4]]),
    "cells is empty": (POINTS, []),
    "real numbers": ("heart.msh", CELLS),
    "triangles of a surface": (lifted(POINTS), CELLS),
    "quadrilaterals of a surface": (lifted(QUADS.points), QUADS.cells),
    "quadratic triangles": (QUADS.points, [range(6)]),
    "quadratic tetrahedra": (CUBES.points, [range(10)]),
    "wedges": (CUBES.points, [range(6)]),
    "Cell 5, a quadrilateral .* is twisted": (
        QUADS.points,
        changed(QUADS.cells, 5, QUADS.cells[5, [0, 1, 3, 2]]),
    ),
    "a hexahedron .* is twisted": (CUBES.points, CUBES.cells[:, [0, 1, 2, 3, 4, 5, 7, 6]]),
    "past the limit of 10,000,000": (np.broadcast_to(0.0, (MAX_NODES + 1, 2)), CELLS),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(InputError, match=message):
        Mesh(*FAULTS[message])


@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1e12, 0), (0.1, 1e7 / 3)])
def test_units_decide_nothing(unit, offset):
    def placed(points):
        return unit * points @ [[0.6, 0.8], [-0.8, 0.6]] + offset

    assert Mesh(placed(changed(POINTS, 4, [0.3, 1e-5])), CELLS).size == 5
    with pytest.raises(InputError, match="Cell 0 is flat"):
        Mesh(placed(changed(POINTS, 4, [0.3, 0])), CELLS)


def test_a_constant_z_and_whole_floats_are_taken_as_meant():
    for mesh in (Mesh(POINTS, CELLS), QUADS):
        points = np.column_stack([mesh.points, np.full(mesh.size, 7.0)])
        assert Mesh(points, mesh.cells.astype(float)) == mesh


def test_unused_nodes_do_not_matter_to_cells():
    mesh = Mesh([*POINTS, [9, 9]], CELLS, "cell")
    assert mesh.length == mesh.refined().length == (1.0, 1.0)


@pytest.mark.slow
def test_no_order_of_a_cubes_corners_passes_but_its_48_symmetries():
    orders = np.array(list(permutations(range(8))))
    cells = Cells(CUBES.kind.corners.astype(float), orders, CUBES.kind)
    assert (~np.logical_or(*checks._faults(cells, slice(None)))).sum() == 48


def test_three_cells_on_a_face_are_refused():
    with pytest.raises(InputError, match="Cells 0, 1 and 4 share one face"):
        Mesh(changed(POINTS, 4, [0.4, 0.5]), [*CELLS, [1, 4, 3]]).gaps(0.1)


@pytest.mark.parametrize(
    ("mesh", "order"),
    [
        (QUADS, [3, 2, 1, 0]),
        (QUADS, [0, 1, 3, 2]),
        (CUBES, [4, 5, 6, 7, 0, 1, 2, 3]),
        (CUBES, [0, 1, 3, 2, 4, 5, 7, 6]),
        (CUBES, [0, 4, 3, 1, 7, 5, 2, 6]),
        (EVEN_CUBES, [0, 4, 3, 1, 7, 5, 2, 6]),
    ],
    ids=["clockwise", "FEniCSx", "upside down", "FEniCSx in 3D", "scikit-fem", "even"],
)
def test_the_order_of_corners_is_found_and_kept(mesh, order):
    other = Mesh(mesh.points, mesh.cells[:, order])
    assert np.array_equal(other.cells, mesh.cells[:, order])
    np.testing.assert_allclose(other.volumes, mesh.volumes)
    assert np.array_equal(other.edges, mesh.edges)
    assert other.refined().kind is other.kind
    assert Mesh(other.points, other.vtk_cells).kind is mesh.kind


@pytest.mark.parametrize("kind", ["interval", "triangle", "tetrahedron"])
def test_a_folded_mesh_is_refused(kind):
    mesh = meshes.box(kind, n=4)
    points = mesh.points.copy()
    middle = np.linalg.norm(points - points.mean(0), axis=1).argmin()
    points[middle, 0] += 0.6 * mesh.length[0]
    with pytest.raises(InputError, match="folded"):
        Mesh(points, mesh.cells)
