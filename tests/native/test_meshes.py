"""A mesh's correction in C, in this process and exported, against PyTorch on unseen meshes."""

import importlib.util
import pickle
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import scorestab
from scorestab import InputError
from scorestab.correction.native import library
from scorestab.problem import with_values
from scorestab.problem.ranges import ValueRange
from scorestab.stabilizers import LocalFilter, Projection
from tests import meshes
from tests.native.mesh_correctors import made, states

pytestmark = pytest.mark.usefixtures("compiler")

TRAINED = meshes.box(n=8)
UNSEEN = meshes.box(n=12, length=1.5, hole=True, seed=1)
STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror"
SANITIZED = "-fsanitize=address,undefined -fno-sanitize-recover=all"


def run(correct, given):
    return np.stack([correct(u) for u in given])


def assert_agrees(corrected, corrector, mesh, u0, given, **start):
    """Hold a run to PyTorch's, and to the total of its first channel on each piece of the mesh."""
    expected = run(corrector.on(mesh).start(u0, native=False, **start), given)
    np.testing.assert_allclose(corrected, expected, atol=1e-5)
    assert abs(expected - given).max((0, 2)).min() > 0.01
    for change in (corrected - given)[:, 0]:
        assert abs(np.bincount(mesh.pieces, change * mesh.volumes)).max() < 1e-14


def written(corrector, path):
    """Export without the check against PyTorch, which would double the time that it takes."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setenv("CC", "no-compiler")
        return scorestab.export(corrector, path)


def build(*command):
    done = subprocess.run(" ".join(command).split(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]


def test_onnx_is_refused():
    with pytest.raises(InputError, match=r"meshes cannot be exported to ONNX.*NAME\.c"):
        scorestab.export(made(TRAINED), "ours.onnx")


def test_a_tiny_mesh_is_left_to_pytorch():
    mesh = meshes.box(n=2)
    corrector = made(TRAINED)
    corrector.problem = replace(corrector.problem, grid=mesh)
    with pytest.warns(RuntimeWarning, match="12 values or more"):
        corrector.start(np.zeros((2, mesh.size)))


@pytest.mark.slow
def test_one_compiled_code_serves_every_mesh_in_this_process(monkeypatch):
    mesh = meshes.box("interval", 16, centring="cell")
    corrector = made(mesh, [LocalFilter(order=2)], [Projection(iterations=1)], keeps_still=True)
    two_pieces = meshes.box("interval", 40, centring="cell", length=2.5, hole=True)
    for each in (mesh, two_pieces):
        u0, *given = states(each, 5)
        in_c, in_pytorch = (corrector.on(each).start(u0, native=x) for x in (True, False))
        np.testing.assert_allclose(run(in_c, given), run(in_pytorch, given), atol=1e-5)
        later = pickle.loads(pickle.dumps(in_c))
        np.testing.assert_array_equal(run(later, given), run(in_c, given))
        monkeypatch.setattr(library, "checked_library", None)  # so a second attempt would fail


# ---- The Python module


@pytest.fixture(scope="module")
def corrector():
    """One with a fixed field and a range."""
    plain = made(TRAINED, fixed=("drag",), ranges={"speed": ValueRange(low=1, high=3)})
    return replace(plain, problem=with_values(plain.problem, {"speed": 2.0}))


@pytest.fixture(scope="module")
def module(corrector, tmp_path_factory):
    path = tmp_path_factory.mktemp("module") / "on_meshes.py"
    assert "mesh=(points, cells)" in written(corrector, path)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", "cc")
        patch.setitem(sys.modules, path.stem, importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules[path.stem])
        yield sys.modules[path.stem]


def drag(mesh):
    return {"drag": np.cos(mesh.coordinates()[0].numpy())}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_module_takes_any_mesh(module, corrector):
    boxes = meshes.box("quadrilateral", 8, grading=1.5)
    for mesh, given_as in [
        (TRAINED, None),
        (UNSEEN, (UNSEEN.points, UNSEEN.cells)),
        (boxes, boxes),
    ]:
        u0, *given = states(mesh, 5)
        correct = module.on(speed=2.5).start(u0, fixed=drag(mesh), mesh=given_as)
        assert_agrees(
            run(correct, given), corrector.on(speed=2.5), mesh, u0, given, fixed=drag(mesh)
        )


@pytest.mark.slow
def test_the_module_resumes_on_the_same_mesh_alone(module, corrector):
    u0, *given = states(UNSEEN, 4)
    correct = module.on(UNSEEN).start(u0, fixed=drag(UNSEEN))
    run(correct, given)
    saved, pickled = correct.state_dict(), pickle.dumps(correct)
    expected = run(correct, given)
    np.testing.assert_array_equal(run(module.resume(saved, mesh=UNSEEN), given), expected)
    np.testing.assert_array_equal(run(pickle.loads(pickled), given), expected)
    with pytest.raises(module.InputError, match="or on another mesh"):
        module.resume(saved, mesh=meshes.renumbered(UNSEEN)[0])
    u = states(TRAINED, 1)[0]
    ours = corrector.start(u, native=False, fixed=drag(TRAINED))
    np.testing.assert_allclose(
        run(module.resume(ours.state_dict()), [u, u]), run(ours, [u, u]), atol=1e-5
    )


@pytest.mark.slow
def test_the_module_warns_as_scorestab_does(module, corrector):
    def warnings_of(start, mesh, u):
        with warnings.catch_warnings(record=True, action="always") as caught:
            start(mesh, u)
        return [str(warning.message) for warning in caught]

    graded, slit = meshes.box(n=8, grading=6), meshes.box(n=16, slit=True)
    u, noise = states(graded, 1)[0], np.random.default_rng(0).uniform(-1, 1, (2, graded.size))
    cases = [
        (slit, states(slit, 1)[0], "finer"),
        (graded, 3 + 0 * u, "root mean"),
        (graded, noise, "shape"),
    ]
    for mesh, u, word in cases:
        ours = warnings_of(lambda m, u: corrector.on(m).start(u, False, fixed=drag(m)), mesh, u)
        assert ours == warnings_of(lambda m, u: module.start(u, fixed=drag(m), mesh=m), mesh, u)
        assert word in ours[0]


@pytest.mark.slow
def test_the_module_names_what_is_wrong_with_a_mesh(module):
    points, cells, u = UNSEEN.points, UNSEEN.cells, states(UNSEEN, 1)[0]
    cases = {
        "a mesh of 81 nodes.*mesh=": None,
        "a pair": "heart.msh",
        "numbered from 0": (points, cells + 1),
        "0.5 is none": (points, 0 * cells + 0.5),
        "4294967296 is none": (points, 0 * cells + 2**32),
        "one array": (points, [[0, 1, 2], [0, 1, 2, 3]]),
        "node values, not cell": meshes.box(centring="cell"),
    }
    for cause, mesh in cases.items():
        with pytest.raises(module.InputError, match=cause):
            module.start(u, fixed=drag(UNSEEN), mesh=mesh)


# ---- C and Fortran

# It reads a mesh and states [node, channel], and restarts from saved bytes after each step.
MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "ours.h"
static void *take(size_t bytes) {
  void *array = malloc(bytes);
  if (fread(array, bytes, 1, stdin) != 1) exit(1);
  return array;
}
int main(void) {
  char message[OURS_MESSAGE];
  int *n = take(4 * sizeof(int)), strides[] = {1, OURS_CHANNELS};
  double *points = take(n[0] * OURS_DIMENSIONS * sizeof(double));
  int *cells = take(n[1] * n[2] * sizeof(int));
  const size_t bytes = n[3] * OURS_CHANNELS * sizeof(double);
  double *u = take(bytes);
  ours_mesh mesh = {points, n[0], OURS_DIMENSIONS, cells, n[1], n[2], 0}, wrong = mesh;
  const double first = points[0];
  wrong.first_node = 1;
  if (ours_start(u, NULL, NULL) || ours_start(NULL, &mesh, NULL)) return 2;
  if (ours_start(u, &wrong, message)) return 2;
  fprintf(stderr, "%s\\n", message);
  ours *run = ours_start_fixed(u, NULL, &mesh, strides, 0, message);
  if (!run || message[0]) return 3;
  while (fread(u, bytes, 1, stdin) == 1) {
    if (ours_correct(run, u)) return 4;
    fwrite(u, bytes, 1, stdout);
    size_t size = ours_saved_size(run);
    void *saved = malloc(size);
    ours_save(run, saved);
    ours_free(run);
    if (ours_restore(saved, size - 1, &mesh, NULL)) return 5;
    run = ours_restore(saved, size, &mesh, NULL);
    points[0] += 1e-9;
    if (ours_restore(saved, size, &mesh, message)) return 6;
    points[0] = first;
    free(saved);
  }
  u[0] = 1e3;
  if (ours_correct(run, u) + ours_correct(run, u) != 1) return 7;
  ours_free(run);
  free(n), free(points), free(cells), free(u);
  return 0;
}
"""


@pytest.fixture(scope="module")
def in_c(tmp_path_factory):
    """A corrector, and the folder of its files with the C compiled."""
    folder, corrector = tmp_path_factory.mktemp("c"), made(TRAINED, patch=2)
    assert "any mesh in 2D" in written(corrector, folder / "ours.c")
    build("gcc", STRICT, SANITIZED, f"-c {folder}/ours.c -o {folder}/ours.o")
    return corrector, folder


@pytest.mark.system
def test_c_on_an_unseen_mesh_with_restarts(in_c):
    (corrector, folder), mesh = in_c, UNSEEN
    Path("main.c").write_text(MAIN)
    build("gcc", STRICT, SANITIZED, f"-I{folder} main.c {folder}/ours.o -o main -lm")
    u0, *given = all_states = states(mesh, 5)
    counts = np.array([len(mesh.points), *mesh.cells.shape, mesh.size], np.intc)
    arrays = [counts, mesh.points, mesh.cells.astype(np.intc), all_states.swapaxes(1, 2)]
    done = subprocess.run(
        ["./main"], input=b"".join(x.tobytes() for x in arrays), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    assert "names node 0, but the nodes are numbered from 1" in done.stderr.decode()
    exported = np.frombuffer(done.stdout).reshape(len(given), -1, 2).swapaxes(1, 2)
    assert_agrees(exported, corrector, mesh, u0, given)


@pytest.mark.system
def test_fortran_numbers_its_nodes_from_one(in_c):
    (corrector, folder), mesh = in_c, UNSEEN
    Path("main.f90").write_text(f"""
        use, intrinsic :: iso_c_binding
        use ours_module
        double precision :: points(2, {mesh.size}), u({mesh.size}, 2), later({mesh.size}, 2)
        integer :: cells(3, {len(mesh.cells)})
        integer(c_int8_t), allocatable :: bytes(:)
        type(ours_run) :: run
        read *, points, cells, u, later
        run = ours_start(u, points, cells - 1)
        if (run%started .or. index(run%message, "numbered from 1") == 0) error stop 1
        run = ours_start(u(2:, :), points, cells)
        if (run%started .or. index(run%message, "u({mesh.size}, 2)") == 0) error stop 2
        run = ours_start(real(u), 3 * points, cells)
        if (.not. run%started .or. index(run%message, "far coarser") == 0) error stop 3
        call ours_free(run)
        run = ours_start(u, points, cells)
        if (run%message /= "" .or. ours_correct(run, u(2:, :)) /= ours_bad_argument) error stop 4
        if (ours_correct(run, later) /= 0) error stop 5
        call ours_save(run, bytes)
        call ours_free(run)
        run = ours_restore(bytes, points, cells)
        if (ours_correct(run, later) /= 0) error stop 6
        call ours_free(run)
        deallocate (bytes)
        print *, later
        end""")
    build(f"gfortran -std=f2018 -Wall -Wextra -Werror -c {folder}/ours.f90 -o strict.o")
    build("gfortran -fcheck=all", SANITIZED, f"{folder}/ours.o {folder}/ours.f90 main.f90 -o main")
    u0, later = states(mesh, 2)
    sent = " ".join(
        str(x) for array in (mesh.points, mesh.cells + 1, u0, later) for x in array.flat
    )
    done = subprocess.run(["./main"], input=sent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    exported = np.array(done.stdout.split(), float).reshape(2, -1)
    assert_agrees(np.stack([later, exported]), corrector, mesh, u0, [later, later])
