"""The corrector for fronts on other grids, in tiles and in its exports, with obstacles."""

import ctypes
import runpy
import subprocess

import numpy as np
import pytest
import torch

import scorestab
from scorestab import Corrector, Grid, Problem
from scorestab.correction import tiles
from scorestab.correction.corrector import spec_of
from scorestab.correction.limits import limits_of
from scorestab.equations import Unknown
from scorestab.integrators.no_step import NoStep
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ScoreStep

pytestmark = pytest.mark.filterwarnings("ignore:scorestab")


def grid_of(points):
    return Grid(points, points, boundary={"x": "wall"})


def made(ndim, patch=1, needs_solver=True):
    """A small corrector with random weights, as it comes back from its file."""
    equation = Unknown(channels=2, fixed=("fluid",))
    problem = Problem(equation=equation, grid=grid_of([12 * patch] * ndim), dt=1)
    seen = {"previous": needs_solver, "keeps_still": needs_solver}
    shape = Architecture(
        kind="local", predicts="increment", channels=[4], kernel=3, patch=patch, **seen
    )
    denoiser = build_denoiser(problem.equation, problem.grid, shape).requires_grad_(False)
    for weight in denoiser.parameters():
        weight.normal_(0, 0.1)
    survey = torch.from_numpy(front(problem.grid.points, 6))[None]
    denoiser.calibrate([survey], None, [{"fluid": torch.ones_like(survey[:, :1])}])
    corrector = Corrector(
        problem=problem,
        integrator=None if needs_solver else NoStep(),
        before=[],
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01),
        after=[],
        limits=limits_of(denoiser.guarded(survey)),
        fallback=None,
        method="score",
    )
    corrector.save("fronts.safetensors")
    return scorestab.load("fronts.safetensors")


def front(points, place):
    """A wavy front near x = `place`, in two channels of very different sizes."""
    x, *others = np.indices(points)
    excited = np.clip((place - x + sum(np.sin(y) for y in others)) / 2, 0, 1)
    return np.stack([100 * excited - 80, 1e-3 * excited])


def states_and_fields(points):
    """Three states of a moving front with NaN in scattered obstacles, and the mask."""
    fluid = 1.0 * (np.random.default_rng(0).uniform(size=points) > 0.1)
    return [np.where(fluid, front(points, x), np.nan) for x in (5, 5.4, 6)], {"fluid": fluid}


def corrections(start, points):
    """What two calls add to the states, in each channel's own unit."""
    (u0, *given), fixed = states_and_fields(points)
    correct = start(u0, fixed=fixed)
    units = np.reshape([100, 1e-3], (2, *[1] * len(points)))
    return np.stack([(correct(u) - u) / units for u in given])


def in_pytorch(corrector, points):
    moved = corrector.on(grid_of(points))
    expected = corrections(lambda u0, fixed: moved.start(u0, False, fixed=fixed), points)
    assert np.nanmax(abs(expected)) > 1e-3
    return moved, expected


@pytest.mark.parametrize(
    ("points", "patch", "needs_solver"),
    [([21, 17], 1, True), ([26, 22], 2, True), ([21, 17], 1, False), ([15, 9, 8], 1, True)],
)
def test_tiles_of_another_grid_give_the_whole_answer(points, patch, needs_solver, monkeypatch):
    moved, expected = in_pytorch(made(len(points), patch, needs_solver), points)
    monkeypatch.setattr(tiles, "LEAST_POINTS", 1)
    monkeypatch.setattr(tiles, "POINTS_OF_A_TILE", 1)
    assert len(list(tiles.tiles(spec_of(moved)))) >= 4
    np.testing.assert_allclose(corrections(moved.start, points), expected, atol=1e-6)


def start_in_c(u0, fixed):
    """`start`, through the functions of ours.c."""
    subprocess.run(
        ["clang", "-O1", "-shared", "-fPIC", "ours.c", "-o", "ours.so", "-lm"], check=True
    )
    code, points = ctypes.CDLL("./ours.so"), np.array(u0.shape[1:], np.intc)
    code.ours_start_fixed.restype = ctypes.c_void_p
    run = code.ours_start_fixed(u0.ctypes, fixed["fluid"].ctypes, points.ctypes, None, 0)
    assert run

    def correct(u):
        u = u.copy()
        assert code.ours_correct(ctypes.c_void_p(run), u.ctypes) < 2
        return u

    return correct


@pytest.mark.system
@pytest.mark.parametrize(
    ("path", "points", "needs_solver"),
    [("ours.c", [31, 19], False), ("ours.py", [17, 13, 14], True)],
)
def test_the_exports_take_another_grid(path, points, needs_solver, monkeypatch):
    corrector = made(len(points), needs_solver=needs_solver)
    with pytest.warns(UserWarning, match="not checked"):  # which saves compiling it twice
        scorestab.export(corrector, path)
    monkeypatch.setenv("CC", "clang")
    start = start_in_c if path == "ours.c" else runpy.run_path(path)["start"]
    _, expected = in_pytorch(corrector, points)
    np.testing.assert_allclose(corrections(start, points), expected, atol=1e-5)
