"""A mesh's volumes, neighbours, interpolation and refinement, against exact values."""

import copy
import pickle

import numpy as np
import pytest
import torch
import xarray as xr

from scorestab._util.fingerprint import fingerprint, lasting_fingerprint
from scorestab.errors import InputError, NotApplicableError
from scorestab.grid import Mesh, require_grid
from scorestab.grid.orientation import orient
from tests import meshes

each_kind = pytest.mark.parametrize("kind", meshes.KINDS)
each_centring = pytest.mark.parametrize("centring", ["node", "cell"])
close = np.testing.assert_allclose


def small(kind, **options):
    return meshes.box(kind, 16 if kind == "interval" else 4, **options)


@each_kind
@each_centring
def test_linear_functions_integrate_exactly(kind, centring):
    mesh = small(kind, centring=centring, hole=True, slit=True, length=2.0)
    x, hole = mesh.coordinates()[0][None, None], 0.5**mesh.ndim
    close(mesh.volumes.sum(), 2**mesh.ndim - hole, rtol=1e-14)
    close(mesh.integrate(x), 2**mesh.ndim - 0.75 * hole, rtol=1e-14)
    close(mesh.weighted(x).mean() * mesh.volumes.sum(), mesh.integrate(x), rtol=1e-14)
    assert (mesh.origin, mesh.length) == ((0.0,) * mesh.ndim, (2.0,) * mesh.ndim)


def test_a_trapezium_has_the_volumes_of_bilinear_elements():
    points, cells = [[0, 0], [2, 0], [1, 1], [0, 1]], [[0, 1, 2, 3]]
    close(Mesh(points, cells).volumes, np.array([5, 5, 4, 4]) / 12)
    close(torch.cat(Mesh(points, cells, "cell").coordinates()), [7 / 9, 4 / 9])


@each_kind
def test_the_spacing_is_that_of_the_grid_that_was_cut(kind):
    close(meshes.box(kind, 3, length=6.0).spacing, [2.0] * meshes.KINDS[kind])


@pytest.mark.parametrize(
    ("kind", "of_nodes", "of_cells"),
    [
        ("interval", 2, 1),
        ("triangle", 16, 8),
        ("quadrilateral", 12, 4),
        ("tetrahedron", 98, 72),
        ("hexahedron", 54, 12),
    ],
)
def test_edges_are_counted_once(kind, of_nodes, of_cells):
    for centring, count in (("node", of_nodes), ("cell", of_cells)):
        edges = meshes.box(kind, 2, centring=centring).edges
        assert edges.shape == (count, 2)
        assert edges.tolist() == sorted(map(sorted, edges.tolist()))


def test_cells_that_only_touch_are_one_piece_for_nodes_and_two_for_cells():
    bow = [[0, 0], [1, 0], [1, 1], [2, 1], [2, 2]], [[0, 1, 2], [2, 3, 4]]
    assert Mesh(*bow).pieces.tolist() == [0] * 5
    apart = Mesh(*bow, "cell")
    assert apart.pieces.tolist() == [0, 1]
    assert apart.differences(torch.ones(2)) == []
    assert apart.laplacian(torch.tensor([1.0, 2.0])).tolist() == [0, 0]


def test_differences_on_a_uniform_line_are_a_grids():
    line = Mesh(np.arange(9.0), np.arange(8)[:, None] + [0, 1])
    u = torch.arange(9.0, dtype=torch.float64) ** 4
    for order in (1, 2, 3, 4):
        (found,) = line.differences(u, order)
        close(found[order // 2 : len(found) - order // 2], u.diff(n=order))
    close(line.laplacian(u)[0], 2 * (u[1] - u[0]))


@each_kind
@each_centring
def test_the_laplacian_keeps_totals_and_is_bounded(kind, centring):
    mesh = meshes.box(kind, 3, centring=centring, grading=20)
    matrix = mesh.laplacian(torch.eye(mesh.size, dtype=torch.float64))
    close(mesh.integrate(matrix[:, None]), 0, atol=1e-15)
    eigenvalues = np.linalg.eigvals(matrix.numpy()).real
    assert -4 - 1e-12 < eigenvalues.min() < -1


@each_kind
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e3, -5e8)])
def test_interpolation_is_exact_for_linear_functions_in_any_units(kind, unit, offset):
    plain = small(kind, grading=300, jitter=0.1)
    mesh = Mesh(unit * plain.points + offset, plain.cells)
    where = np.random.default_rng(0).uniform(0, 1.05, (400, mesh.ndim)) ** 3
    where = np.concatenate([where, where[:20] - 0.01, plain.points])
    matrix, inside = mesh.interpolation(unit * where + offset)
    assert inside.tolist() == ((where >= -1e-9) & (where <= 1 + 1e-9)).all(1).tolist()
    close(matrix @ plain.points, where * inside[:, None], atol=1e-9)
    close(matrix.sum(1), inside, atol=1e-12)


def test_points_are_found_in_very_distorted_quadrilaterals():
    rng = np.random.default_rng(0)
    for corners in (
        [[0, 0], [1, 0], [0.5, 0.5], [0, 1]],  # an angle of 180°
        [[0, 0], [100, 0], [50.01, 1], [50, 1]],
        [[0, 0], [1, 0], [30, 40], [0, 1]],
    ):
        where = rng.dirichlet([0.3] * 4, 300) @ corners
        matrix, inside = Mesh(corners, [[0, 1, 2, 3]]).interpolation(where)
        assert inside.all()
        close(matrix @ np.array(corners), where, atol=1e-7)


def test_a_point_on_a_face_takes_the_mean_of_its_cells():
    line = Mesh([0, 1, 3], [[0, 1], [1, 2]], "cell")
    matrix, inside = line.interpolation([[0.5], [1], [3], [3.1], [np.nan]])
    assert (matrix @ [2, 4]).tolist() == [2, 3, 4, 0, 0]
    assert inside.tolist() == [True, True, True, False, False]
    assert line.interpolation(np.empty((0, 1)))[0].shape == (0, 2)


@each_kind
@each_centring
def test_renumbering_changes_nothing(kind, centring):
    mesh = small(kind, centring=centring, hole=True, slit=True)
    other, order = meshes.renumbered(mesh, seed=1)
    on_faces = np.indices([9] * mesh.ndim).reshape(mesh.ndim, -1).T / 8
    u = np.random.default_rng(0).normal(size=mesh.size)
    close(other.volumes, mesh.volumes[order], rtol=1e-13)
    close(other.interpolation(on_faces)[0] @ u[order], mesh.interpolation(on_faces)[0] @ u)


@each_kind
@pytest.mark.parametrize("parts", [2, 3])
def test_refining_is_conforming_and_keeps_a_slit(kind, parts):
    shuffled = small(kind, hole=True, slit=True)
    cells = shuffled.cells
    if shuffled.kind.is_affine:  # neighbours need not agree on the order of their corners
        cells = np.random.default_rng(0).permuted(cells, axis=1)
    mesh = Mesh(shuffled.points, cells)
    fine = mesh.refined(parts)
    n = parts * (16 if kind == "interval" else 4)
    direct = meshes.box(kind, n, hole=True, slit=True, jitter=0)
    assert (fine.size, len(fine.cells)) == (direct.size, len(direct.cells))
    assert len(fine._boundary.cells) == len(direct._boundary.cells)
    assert np.array_equal(fine.points[: mesh.size], mesh.points)
    close(fine.geometry.volumes.reshape(len(cells), -1).sum(1), mesh.geometry.volumes)
    signs = [np.sign(m.geometry.determinants(slice(None), m.kind.quadrature)) for m in (mesh, fine)]
    assert np.array_equal(signs[0][0].repeat(parts**mesh.ndim), signs[1][0])
    assert mesh.refined(float(parts), parts) is fine


def test_a_tetrahedron_is_cut_along_its_shortest_diagonal():
    corners = np.array([[1, 1, 5], [-1, -1, 5], [1, -1, -5], [-1, 1, -5]])
    for order in ([0, 1, 2, 3], [0, 2, 1, 3], [0, 2, 3, 1]):
        fine = Mesh(corners, [order]).refined()
        assert np.ptp(fine.points[fine.edges, 2], axis=1).max() == 5


def test_only_whole_factors_refine():
    mesh = small("triangle")
    assert mesh.refined(1) is mesh
    assert [mesh.nearest_factor(f) for f in (0.1, 1.4, 1.5, 2.5)] == [1, 1, 2, 3]
    for factors in ([1.5], [0.5], [2, 3]):
        with pytest.raises(NotApplicableError, match="one whole factor"):
            mesh.refined(*factors)
    with pytest.raises(InputError, match="past the limit of 10,000,000"):
        mesh.refined(10**6)


@each_kind
def test_gaps_are_slits_and_thin_walls_but_not_wide_holes(kind):
    assert not len(small(kind, hole=True).gaps(0.2))
    assert len(small(kind, hole=True).gaps(0.3))
    found = small(kind, slit=True).gaps(0.2)
    assert len(found)
    close(found[:, 0], 0.75)


def test_mirroring_and_swapping_keep_the_order_of_values():
    plain = small("quadrilateral", grading=3)
    mesh = Mesh(np.add(plain.points, [1, 0]), plain.cells)
    x, y = mesh.points.T
    close(mesh.mirrored(0).points.T, [3 - x, y])
    close(mesh.swapped().points.T, [y, x])
    close(mesh.mirrored(1).volumes, mesh.volumes)
    assert mesh.swapped() is mesh.swapped()


def test_meshes_are_values():
    points, cells = np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]])
    mesh = Mesh(points, cells)
    same = Mesh(np.where(points, points, -0.0).astype(np.float32), cells.astype(np.uint8))
    points[0], cells[0] = 5, 0
    size = len(pickle.dumps(mesh))
    mesh.resample(torch.ones(3), mesh.refined())
    assert len(pickle.dumps(mesh)) == size
    for twin in (same, pickle.loads(pickle.dumps(mesh)), copy.deepcopy(mesh)):
        assert (twin, hash(twin), fingerprint(twin)) == (mesh, hash(mesh), fingerprint(mesh))
    for other in (Mesh(mesh.points, mesh.cells, "cell"), mesh.swapped()):
        assert other != mesh
        assert lasting_fingerprint(other) != lasting_fingerprint(mesh)
    with pytest.raises(AttributeError, match="cannot be changed"):
        mesh.centring = "cell"
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 1
    with pytest.raises(NotApplicableError, match="A filter needs a uniform grid, not a mesh"):
        require_grid(mesh, "A filter")


def test_labels_say_which_axis_holds_the_nodes():
    mesh = meshes.box("triangle", 1)
    values = torch.arange(32.0).reshape(4, 2, 4)
    u = xr.DataArray(values, dims=["node", "channel", "case"])
    orientation = orient(u.assign_coords(x=("node", mesh.points[:, 0])), mesh)
    assert torch.equal(orientation.apply(values), values.permute(2, 1, 0))
    assert not orientation.doubts
    (doubt,) = orient(u.assign_coords(x=("node", 1 - mesh.points[:, 0])), mesh).doubts
    assert "'x' differs" in doubt
    with pytest.raises(InputError, match="do not fit a mesh of 4 nodes"):
        orient(u[:3], mesh)
