"""The C that sets a mesh up, against the Python that it repeats."""

import ctypes
import subprocess
from functools import cache

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from scorestab import InputError, Mesh
from scorestab.codegen.source import PRELUDE, with_prefix
from scorestab.correction.corrector import spec_of
from scorestab.correction.native import program
from scorestab.correction.native.example import example
from scorestab.correction.native.meshes.stand_in import arrays_of, on_stand_in
from scorestab.correction.native.runs import NativeMesh
from scorestab.grid.mesh.kinds import KINDS
from scorestab.networks.meshes.layout import layout_of
from tests import meshes
from tests.native.mesh_correctors import made

pytestmark = pytest.mark.usefixtures("compiler")

ACCESS = """
void @look(@layout *layout, ptrdiff_t *n, void **arrays) {
  void *all[] = {^ARRAYS(layout)};
  memcpy(n, layout->n, sizeof layout->n);
  memcpy(arrays, all, sizeof all);
}
"""
SIMPLEX = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Gives a corrector whose raster has the spacing 1/12, and the C of its set-up alone."""

    @cache
    def build(ndim, centring):
        corrector = made(meshes.box(SIMPLEX[ndim], 4, centring=centring), patch=2)
        denoiser = corrector.score.denoiser
        denoiser.spacings[0] = 1 / 12
        denoiser.raster = denoiser.raster._replace(spacing=1 / 12)
        variables = program.template_variables(spec_of(corrector), example(corrector.problem))
        header, _ = program.driver("s", variables, exported=False)
        source = header + PRELUDE + program.mesh_set_up(variables["mesh"], False) + ACCESS
        path = tmp_path_factory.mktemp("setup") / "setup.so"
        command = f"cc -std=c99 -pedantic -Wall -Wextra -Werror -shared -fPIC -xc - -lm -o {path}"
        subprocess.run(command.split(), input=with_prefix(source, "s"), text=True, check=True)
        return corrector, ctypes.CDLL(str(path))

    return build


def read(corrector, code, native):
    """The C's extents, and a function that gives each of its arrays, or matrices."""
    ndim, spec = corrector.problem.grid.ndim, spec_of(corrector)
    n, pointers = (ctypes.c_ssize_t * (ndim + 3))(), (ctypes.c_void_p * 99)()
    code.s_look(native.pointer, n, pointers)
    like = arrays_of(on_stand_in(spec, list(n)))  # so this checks the stand-in's shapes and types

    def array(name, count=None):
        dtype, pointer = like[name].numpy().dtype, pointers[list(like).index(name)]
        size = like[name].numel() if count is None else int(count)
        numbers = np.frombuffer(ctypes.string_at(pointer, size * dtype.itemsize), dtype)
        return numbers.reshape(like[name].shape) if count is None else numbers

    def part(name, columns=None):
        if name in like:
            return array(name)
        starts = array(f"{name}.starts")
        entries = [array(f"{name}.{part}", starts[-1]) for part in ("weights", "columns")]
        return csr_array((*entries, starts), (len(starts) - 1, columns))

    return list(n), part


def check_against_python(built, mesh):
    corrector, code = built(mesh.ndim, mesh.centring)
    denoiser, native = corrector.score.denoiser, NativeMesh(code, mesh.points, mesh.cells)
    layout = layout_of(mesh, denoiser.raster, torch.device("cpu"))
    n, part = read(corrector, code, native)
    shape = [points - 2 * denoiser.raster.ghosts for points in layout.shape]
    assert n == [*shape, mesh.size, len(mesh.edges), mesh.pieces.max() + 1]
    assert native.doubts == denoiser.doubts_about(mesh)

    rng = np.random.default_rng(0)
    for name, expected in list(layout._asdict().items())[1:]:
        if isinstance(expected, torch.Tensor):
            np.testing.assert_allclose(part(name), expected, rtol=1e-5, atol=1e-5, err_msg=name)
            continue
        x = torch.from_numpy(rng.normal(size=(1, expected.column_count, 2)))
        in_c = part(name, expected.column_count) @ x[0].numpy()
        np.testing.assert_allclose(in_c, expected(x)[0], rtol=1e-5, atol=1e-4, err_msg=name)

    u = torch.from_numpy(rng.normal(size=mesh.size))
    close = {"rtol": 1e-10, "atol": 1e-12}
    np.testing.assert_allclose(part("laplacian", mesh.size) @ u.numpy(), mesh.laplacian(u), **close)
    along_edges = part("along_edges", mesh.size) @ u.numpy()
    np.testing.assert_allclose(np.sort(along_edges), np.sort(mesh.differences(u)[0]), **close)
    np.testing.assert_allclose(part("positions").T, torch.stack(mesh.coordinates()), **close)
    volumes = part("relative_volumes") * part("mean_volume")
    np.testing.assert_allclose(volumes, mesh.volumes, **close)
    return native


@pytest.mark.parametrize("centring", ["node", "cell"])
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[] if ndim == 2 else [pytest.mark.slow])
        for kind, ndim in meshes.KINDS.items()
    ],
)
def test_every_kind_of_cell_is_laid_out_as_in_python(built, kind, centring):
    n = {1: 32, 2: 8, 3: 4}[meshes.KINDS[kind]]
    shape = {"centring": centring, "length": 1.9}
    uneven = check_against_python(built, meshes.box(kind, n, grading=2, hole=True, **shape))
    assert not any("slit" in doubt for doubt in uneven.doubts)
    # Here the raster's points lie on faces and on the boundary, so that ties are tested.
    shape["length"] = 22 / 12
    even = check_against_python(built, meshes.box(kind, n, jitter=0, slit=True, **shape))
    assert "slit" in even.doubts[-1]


@pytest.mark.parametrize(
    "name", ["quadrilateral", pytest.param("hexahedron", marks=pytest.mark.slow)]
)
def test_corners_may_come_in_any_known_order(built, name):
    mesh = meshes.box(name, 4, length=2)
    for kind in KINDS[mesh.ndim, 2**mesh.ndim][1:]:
        other = Mesh(mesh.points, mesh.cells[:, np.argsort(kind.vtk_order)])
        assert other.kind is kind
        check_against_python(built, other)


def changed(array, index, value):
    copy = array.copy()
    copy[index] = value
    return copy


def test_a_bad_mesh_is_refused_with_its_cause(built):
    code, mesh, boxes = built(2, "node")[1], meshes.box(n=4), meshes.box("quadrilateral", 4)
    points, cells, (a, b, c) = mesh.points, mesh.cells, mesh.cells[0]
    corners = points[cells].reshape(-1, 2)
    cases = {
        "Cell 3 names node 25, but the nodes are numbered from 0 to 24": (
            points,
            changed(cells, (3, 1), 25),
        ),
        "Cell 3 names node -1": (points, changed(cells, (3, 1), -1)),
        "Node 7 has coordinates that are not finite": (changed(points, (7, 1), np.nan), cells),
        "Cell 0 is flat or collapsed": (points, changed(cells, (0, 0), b)),
        "Cell 0 is flat: ": (changed(points, a, (points[b] + points[c]) / 2), cells),
        "Cell 2, a quadrilateral, is twisted": (
            boxes.points,
            changed(boxes.cells, 2, boxes.cells[2, [0, 2, 1, 3]]),
        ),
        "Node 25 is unused": (np.vstack([points, [9, 9]]), cells),
        "No two cells share a node": (corners, np.arange(len(corners)).reshape(-1, 3)),
        "overlaps itself or has duplicates": (points, np.vstack([cells, cells[:1]])),
        "Cells 32 and 33 are duplicates": (
            np.vstack([points, points[[a, b, c]] + 2]),
            np.vstack([cells, [[25, 26, 27]] * 2]),
        ),
        "may be transposed": (points.T, cells.T),
        "Cells of 6 nodes in 2D are not supported": (points, np.hstack([cells, cells])),
        "in 2D, but the nodes differ in z": (points[:, [0, 1, 0]], cells),
        "in 2D, but each node has 1": (points[:, :1], cells),
        "no points or no cells": (points, cells[:0]),
        "12 nodes or more, not 3": (points[[a, b, c]], np.array([[0, 1, 2]])),
        "the same unit of length": (1000 * points, cells),
        "points, past the limit": (1e30 * points, cells),
    }
    for cause, arrays in cases.items():
        with pytest.raises(InputError, match=cause):
            NativeMesh(code, *arrays)
    in_a_plane = NativeMesh(code, np.column_stack([points, np.full(25, 3.0)]), cells)
    assert in_a_plane.checksum == NativeMesh(code, points, cells).checksum
    assert in_a_plane.checksum != NativeMesh(code, -points, cells).checksum
