"""Exported C and Fortran against PyTorch. The slow builds are for `make test-system`."""

import ctypes
import shutil
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

import scorestab
from scorestab import Corrector, Grid, Problem, Scheme, on_field, solve
from scorestab.correction.export import c
from scorestab.correction.limits import limits_of
from scorestab.correction.native.example import example
from scorestab.equations import NLS, Burgers, Euler, KdV, ObstructedCahnHilliard, Unknown
from scorestab.integrators import FiniteVolume
from scorestab.networks import Architecture, build_denoiser
from scorestab.problem.fixed_fields import with_plain_fields
from scorestab.stabilizers import (
    Clamp,
    ExponentialFilter,
    LocalFilter,
    Projection,
    Restart,
    RobertAsselinWilliams,
    ScoreStep,
    SharpFilter,
    Stabilizer,
    TwoThirdsFilter,
)

pytestmark = [pytest.mark.usefixtures("compiler"), pytest.mark.filterwarnings("ignore:scorestab")]
STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror"
SANITIZED = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"

# It reads a start and the states to correct in Fortran's order, and restarts from saved bytes.
MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "ours.h"
int main(int count, char **words) {
  int points[OURS_AXES], strides[1 + OURS_AXES], cells = 1;
  for (int axis = 0; axis < OURS_AXES; axis++) {
    strides[1 + axis] = cells;
    cells *= points[axis] = atoi(words[2 + axis]);
  }
  strides[0] = cells;
  size_t bytes = sizeof(double) * atoi(words[1]) * OURS_CHANNELS * cells;
  double *u = malloc(bytes);
  if (count < 3 || fread(u, bytes, 1, stdin) != 1) return 1;
  ours *run = ours_start_array(u, points, strides, 0);
  while (run && fread(u, bytes, 1, stdin) == 1) {
    if (ours_correct(run, u) > OURS_OUT_OF_RANGE) return 2;
    fwrite(u, bytes, 1, stdout);
    size_t size = ours_saved_size(run);
    void *saved = malloc(size);
    ours_save(run, saved);
    ours_free(run);
    run = ours_restore(saved, size);
    free(saved);
  }
  free(u);
  ours_free(run);
  return run ? 0 : 3;
}
"""


@dataclass(kw_only=True)
class Quartic(Unknown):
    """A user's invariants, whose gradients come from autograd."""

    def invariants(self, u, grid):
        slope = grid.central_difference(u)
        return {"a": grid.integrate(u**4 + slope**2), "b": grid.integrate(u[:, :1].sin())}


def made(equation, grid, before=(), after=(), repeats=1, **network):
    problem = Problem(equation=equation, grid=grid, dt=0.3 * grid.spacing[0])
    shape = Architecture(**{"channels": [6, 9], "kernel": 3, "previous": True} | network)
    denoiser = build_denoiser(problem.equation, grid, shape).requires_grad_(False)
    for weight in denoiser.parameters():
        weight.normal_(0, 0.15)
    score = ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.005, every=2, repeats=repeats)
    u = example(problem)
    limits = limits_of(denoiser.on(with_plain_fields(problem, u), 2).guarded(u))
    parts = {"before": list(before), "after": list(after), "limits": limits, "fallback": None}
    return Corrector(problem=problem, integrator=None, score=score, method="score", **parts)


LOCAL = {"kind": "local", "channels": [7, 7]}
SIDES = {"x-": {"value": 0.3}, "x+": {"gradient": 0.1}, "y-": {"value": 0.2, "transfer": 2}}
KINDS = {
    "filters": lambda: made(
        Burgers(), Grid(45), [ExponentialFilter(), SharpFilter(every=3)], [Clamp()], patch=3
    ),
    "phase": lambda: made(NLS(), Grid(101, 20), [], [Projection()], points=24, zero_mean=True),
    "projected": lambda: made(KdV(), Grid(33), [Restart()], [Projection()], predicts="state"),
    "own invariants": lambda: made(
        Quartic(channels=2), Grid([14, 9]), [TwoThirdsFilter()], [Projection()], repeats=2
    ),
    "bounded": lambda: made(
        Unknown(), Grid([13, 18], 1, 0, SIDES | {"y+": "outflow"}, "node"), [LocalFilter()]
    ),
    "gas": lambda: made(Euler(), Grid([17, 17], boundary={"x": "wall", "y": "outflow"}), **LOCAL),
    "patches": lambda: made(
        Unknown(conserved=(0,)), Grid([26, 24], boundary="wall"), patch=2, **LOCAL
    ),
    "three axes": lambda: made(
        Unknown(conserved=(0,)), Grid([13, 12, 14], boundary={"z": "wall"}), **LOCAL
    ),
    "local": lambda: made(
        Unknown(channels=2, conserved=(0,), positive=(1,)),
        Grid([15, 22], boundary={"x-": SIDES["x-"], "x+": SIDES["y-"]}),
        [Clamp(lower=0.01, upper=0.35)],
        **LOCAL,
    ),
}


def states(problem, count):
    base, noise = example(problem)[0].numpy(), np.random.default_rng(0)
    return base * (1 + 0.05 * noise.normal(size=(count, *base.shape)))


def build(*command):
    done = subprocess.run(" ".join(command).split(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]


def check_against_pytorch(corrector, *compilers):
    c.export(corrector, Path("ours.c"))
    Path("main.c").write_text(MAIN)
    if corrector.local:  # at an extent that it was not written for
        patch = corrector.score.denoiser.architecture.patch
        points = [31 * patch, 19 * patch, 13][: corrector.problem.grid.ndim]
        corrector = corrector.on(corrector.problem.grid.with_points(points, same_spacing=True))
    problem = corrector.problem
    u0, *given = states(problem, 1 + 2 * corrector.score.every)
    correct = corrector.start(u0, native=False)
    expected = np.stack([correct(u) for u in given])
    order = (0, 1, *range(u0.ndim, 1, -1))
    for compiler in compilers:
        build(compiler, STRICT, "main.c ours.c -o main -lm")
        command = ["./main", str(1 + problem.equation.complex), *map(str, problem.grid.points)]
        sent = np.stack([u0, *given]).transpose(order).tobytes()
        done = subprocess.run(command, input=sent, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        exported = np.frombuffer(done.stdout, u0.dtype).reshape(expected.transpose(order).shape)
        np.testing.assert_allclose(exported.transpose(order), expected, atol=2e-5)
    assert abs(expected - given).max() > 2e-3


def test_a_corrector_in_plain_c():
    check_against_pytorch(KINDS["filters"](), "cc -DSCORESTAB_PLAIN")


@pytest.mark.system
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_layer_boundary_and_stabilizer(kind):
    check_against_pytorch(KINDS[kind](), f"gcc {SANITIZED}", "clang -O1")


@pytest.mark.system
@pytest.mark.parametrize(
    "name", ["advection", "burgers", "kdv", "nls", "euler", "euler_2d", "shallow_water"]
)
def test_every_shipped_corrector(name):
    check_against_pytorch(scorestab.load(name), "clang -O2")


@pytest.mark.system
@pytest.mark.parametrize("name", ["ks", "kolmogorov"])
def test_the_plugins_correctors(smoke, cli, root, name):
    config = next(root.glob(f"plugins/*/src/*/conf/{name}.yaml"))
    smoke(config, "--trainer.limit_test_batches 0")
    check_against_pytorch(scorestab.load("run"), "clang -O1")


def test_bad_calls_give_a_status(cli):
    assert "halo of" in cli("export --corrector euler --out gas.c").out
    build("cc -shared -fPIC", STRICT, "gas.c -o gas.so -lm")
    code = ctypes.CDLL("./gas.so")
    code.gas_start.restype = code.gas_restore.restype = pointer = ctypes.c_void_p

    def start(u, points):
        return code.gas_start(pointer(u.ctypes.data), ctypes.byref(ctypes.c_int(points)))

    u = states(scorestab.load("euler").problem, 1)[0][:, :50].copy()
    assert [start(u, n) for n in (0, -5, 3, 2**31 - 1)] == [None] * 4
    assert start(-u, 50) is start(u * np.nan, 50) is code.gas_start(None, None) is None
    assert code.gas_restore(pointer(u.ctypes.data), ctypes.c_size_t(u.nbytes)) is None
    run = pointer(start(u, 50))
    given = [u, u * [[1], [1], [100]], u * np.nan]
    assert [code.gas_correct(run, pointer(x.ctypes.data)) for x in given] == [0, 1, 2]
    assert code.gas_correct(run, None) == code.gas_correct(None, pointer(u.ctypes.data)) == 3
    assert code.gas_correct_float(run, pointer(u.ctypes.data)) == 3
    code.gas_free(run)


class Sorting(Stabilizer):
    def bind(self, problem, u0):
        return on_field(lambda u: u.sort().values)


class Counting(Stabilizer):
    calls = 0

    def bind(self, problem, u0):
        def apply(u):
            self.calls += 1
            return u * (1 + 0.01 * self.calls)

        return on_field(apply)


@pytest.mark.parametrize(
    ("stabilizer", "message"),
    [
        (Sorting(), "Sorting uses the operation sort"),
        (RobertAsselinWilliams(), "RobertAsselinWilliams cannot be exported"),
        (Counting(), "remembers its calls"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(stabilizer, message):
    with pytest.raises(scorestab.InputError, match=message):
        c.export(made(Burgers(), Grid(16), [stabilizer], channels=[4]), Path("ours.c"))
    assert not list(Path().glob("ours.*"))


def test_no_text_becomes_code(refusal, monkeypatch):
    for name in ("a*b", "2d", "x);evil(", "int", "exp"):
        assert "name" in refusal("export --corrector burgers --out", Path(f"{name}.c"))
    Path("mine.h").write_text("kept")
    assert "mine.h exists" in refusal("export --corrector burgers --out mine.c")
    monkeypatch.setenv("CC", "no-compiler")
    corrector = made(Unknown(channels=2, channel_names=("*/ evil", "{{ evil }}")), Grid(16))
    with pytest.warns(UserWarning, match="not checked"):
        c.export(replace(corrector, method="evil"), Path("ours.c"))
    assert not any("evil" in path.read_text() for path in Path().glob("ours.*"))


def make(root, name):
    shutil.copytree(root / "examples" / name, name)
    build("make -C", name)


@pytest.mark.system
def test_the_fortran_example(root):
    make(root, "fortran")
    build("gfortran -std=f2018 -Wall -Wextra -Werror -c fortran/burgers.f90")
    corrector, u0 = scorestab.load("burgers"), np.sin(2 * np.pi * np.arange(256) / 256)
    expected = solve(corrector.problem, corrector.scheme, u0, [0.5]).u[0, 0, 0]
    np.testing.assert_allclose(np.loadtxt("fortran/u.txt"), expected, atol=1e-4)


@pytest.mark.system
def test_fortran_in_2d_and_single_precision_with_a_restart():
    corrector = KINDS["local"]()
    c.export(corrector, Path("ours.c"))
    Path("main.f90").write_text("""
        use, intrinsic :: iso_c_binding
        use ours_module
        real :: u(15, 22, 2)
        integer(c_int8_t), allocatable :: bytes(:)
        type(ours_run) :: run
        read *, u
        run = ours_start(u)
        if (ours_correct(run, u(:9, :, :)) /= ours_bad_argument) error stop
        if (ours_correct(run, u) /= 0) error stop
        call ours_save(run, bytes)
        call ours_free(run)
        run = ours_restore(bytes)
        if (ours_correct(run, u) > ours_out_of_range) error stop
        call ours_free(run)
        deallocate (bytes)
        print *, u
        end""")
    build("gfortran -fcheck=all", SANITIZED, "ours.c ours.f90 main.f90 -o main")
    u = states(corrector.problem, 1)[0]
    sent = " ".join(map(str, u.transpose(0, 2, 1).ravel()))
    done = subprocess.run(["./main"], input=sent, capture_output=True, text=True, check=True)
    correct = corrector.start(u, native=False)
    exported = np.array(done.stdout.split(), float).reshape(2, 22, 15).transpose(0, 2, 1)
    np.testing.assert_allclose(exported, correct(correct(u)), atol=1e-5)


@pytest.mark.system
def test_fortran_with_fixed_fields():
    corrector = made(ObstructedCahnHilliard(), Grid([15, 14], [15, 14], boundary="wall"), **LOCAL)
    c.export(corrector, Path("ours.c"))
    Path("main.f90").write_text("""
        use ours_module
        double precision :: u(15, 14), fields(15, 14, 2)
        type(ours_run) :: run
        read *, u, fields
        run = ours_start(u, fixed=fields(:, :, 1))
        if (run%started) error stop
        run = ours_start(u, fixed=fields)
        if (ours_correct(run, u) /= 0) error stop
        if (ours_correct(run, u) > ours_out_of_range) error stop
        call ours_free(run)
        print *, u
        end""")
    build("gfortran -fcheck=all", SANITIZED, "ours.c ours.f90 main.f90 -o main")
    u, mobility = states(corrector.problem, 2)[:, 0]
    fixed = {
        "fluid": 1.0 * (np.arange(u.size).reshape(u.shape) % 11 > 0),
        "mobility": abs(mobility),
    }
    sent = " ".join(str(x) for array in (u, *fixed.values()) for x in array.T.ravel())
    done = subprocess.run(["./main"], input=sent, capture_output=True, text=True, check=True)
    correct = corrector.start(u, native=False, fixed=fixed)
    exported = np.array(done.stdout.split(), float).reshape(14, 15).T
    np.testing.assert_allclose(exported, correct(correct(u)), atol=1e-5)
    assert abs(exported - u).max() > 1e-3


@pytest.mark.system
def test_the_mpi_examples_ranks_together_give_the_serial_answer(root):
    make(root, "mpi")
    serial, parallel = (
        np.fromfile(f"mpi/{x}.bin").reshape(3, 96, 64) for x in ("serial", "parallel")
    )
    np.testing.assert_allclose(parallel, serial, atol=1e-6)
    x, y = np.meshgrid(np.arange(96) - 40, np.arange(64) - 27, indexing="ij")
    u0 = torch.from_numpy(np.stack([np.where(np.hypot(x, y) < 14.5, 0.7, 0.3), 0 * x, 0 * x]))
    corrector = scorestab.load("shallow_water").on(Grid([96, 64], [1.5, 1], boundary="wall"))
    problem = replace(corrector.problem, precision="float64")
    corrected, bare = (
        solve(problem, scheme, u0, [0.375]).u[0, 0].numpy()
        for scheme in (corrector.scheme, Scheme(FiniteVolume()))
    )
    assert abs(serial - corrected).max() < 1e-4 < 1e-2 < abs(bare - corrected).max()
