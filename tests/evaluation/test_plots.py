import numpy as np
from matplotlib.figure import Figure

from scorestab.fitting.report.plots import palette
from scorestab.fitting.report.views import view_of
from scorestab.grid import Mesh


def test_added_methods_get_colours_of_their_own():
    methods = ["reference", "tuned_filter", "spectral_96", "spectral_69", "spectral_128", "score"]
    assert len(set(palette(methods).values())) == len(methods)
    assert palette(methods)["score"] == palette(["score"])["score"]


def ring(centring):
    """A square of 3 × 3 quadrilaterals from 0 to 3, without the middle one."""
    points = np.indices([4, 4], dtype=float).reshape(2, -1).T
    cells = [[n, n + 4, n + 5, n + 1] for n in (0, 1, 2, 4, 6, 8, 9, 10)]
    return Mesh(points, cells, centring=centring)


def image_of(mesh, u):
    return view_of(mesh).draw_plane(Figure().subplots(), u).get_array()


def test_a_profile_on_a_mesh_ascends_in_x_and_has_a_gap_at_a_hole():
    mesh = ring("node")
    view, x = view_of(mesh), mesh.points[:, 0]
    expected = np.where(abs(view.x - 1.5) > 0.5, view.x, np.nan)
    profiles = view.along_line(np.stack([x, 2 * x]))
    assert np.allclose(profiles, [expected, 2 * expected], equal_nan=True)


def test_an_image_shows_each_cell_in_its_place():
    image = image_of(ring("cell"), np.arange(8.0))
    assert [image[0, 0], image[-1, 0], image[0, -1], image[-1, -1]] == [0, 2, 5, 7]


def test_a_slice_meets_a_mesh_that_has_nothing_in_its_middle():
    points = [[x, y, z] for z in (0, 1, 4, 5, 6) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    mesh = Mesh(points, [4 * level + np.arange(8) for level in (0, 2, 3)])
    assert np.allclose(image_of(mesh, mesh.points[:, 2]), 4.5)
