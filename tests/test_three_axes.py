"""Three axes, and large states in tiles."""

import math
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
import xarray

import scorestab
from scorestab import Corrector, Grid, InputError, Problem, Scheme, solve
from scorestab.correction import tiles
from scorestab.correction.corrector import spec_of
from scorestab.correction.limits import Limits
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.equations import Burgers, CahnHilliard, Euler, ObstructedCahnHilliard, Unknown
from scorestab.initial import Obstacles, RandomModes, SmoothField
from scorestab.integrators import ETDRK4, FiniteVolume, ForwardEuler, StabilisedSplitting
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ExponentialFilter, LocalFilter, ScoreStep

MIXED = {"x": "wall", "y": "periodic", "z-": {"value": 0.1}, "z+": "outflow"}
LOCAL = Architecture(kind="local", channels=[4], kernel=3, patch=2, previous=True)


def untrained(problem, architecture, before=()):
    denoiser = build_denoiser(problem.equation, problem.grid, architecture).requires_grad_(False)
    for weight in denoiser.parameters():
        weight.normal_(0, 0.05)
    return Corrector(
        problem=problem,
        integrator=None,
        before=list(before),
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01),
        after=[],
        limits=Limits(10, 10),
        fallback=None,
        method="score",
    )


def test_a_fourier_mode_decays_exactly_and_has_its_derivative():
    grid = Grid([8, 6, 10], [1, 2, 3])
    x, y, z = grid.coordinates()
    angle = 2 * math.pi * (x + y / 2 + 2 * z / 3)
    assert torch.allclose(
        grid.derivative(angle.sin()[None, None], 2), 4 * math.pi / 3 * angle.cos()
    )
    k_squared, u0 = 4 * math.pi**2 * (1 + 1 / 4 + 4 / 9), 1e-6 * angle.sin()
    problem = Problem(equation=CahnHilliard(width=0.2), grid=grid, dt=1e-3, precision="float64")
    u = solve(problem, Scheme(ETDRK4()), u0, [0.01]).u[0, 0, 0]
    assert torch.allclose(u, u0 * math.exp(0.01 * k_squared * (1 - 0.04 * k_squared)), atol=1e-15)


@pytest.mark.parametrize("boundary", ["wall", {"x": "wall"}])
def test_stabilised_splitting_is_first_order_and_keeps_the_total(boundary):
    grid = Grid([8, 6, 7], [8, 6, 7], boundary=boundary)
    problem = Problem(equation=CahnHilliard(), grid=grid, dt=0.2, precision="float64")
    u0 = RandomModes(highest=1, amplitude=0.3, mean=0.1).sample(grid)
    true = solve(problem, Scheme(ForwardEuler(), dt=2e-4), u0, [0.2]).u
    ends = [solve(problem, Scheme(StabilisedSplitting(), dt=h), u0, [0.2]).u for h in (0.01, 0.005)]
    assert (ends[0] - true).norm() / (ends[1] - true).norm() == pytest.approx(2, rel=0.1)
    assert ends[0].sum().item() == pytest.approx(u0.sum().item(), rel=1e-12)


def test_a_blast_keeps_its_symmetry_and_its_totals():
    grid = Grid([14] * 3, 2, -1, "wall")
    problem = Problem(equation=Euler(), grid=grid, dt=0.6, precision="float64")
    inside = sum(x**2 for x in grid.coordinates()) < 0.4**2
    u0 = torch.zeros(1, 5, 14, 14, 14, dtype=torch.float64)
    u0[0, 0], u0[0, 4] = 1, torch.where(inside, 25, 0.25)
    u = solve(problem, Scheme(FiniteVolume()), u0, [0.6]).u[0, 0]
    assert (u[0] - 1).abs().max() > 0.5
    for axis in range(3):
        assert torch.allclose(u[0], u[0].flip(axis), atol=1e-10)
        assert torch.allclose(u[1 + axis], -u[1 + axis].flip(axis), atol=1e-10)
        # The axes are swept in turn, so they are alike only to the scheme's order.
        assert (u[0] - u[0].transpose(axis, axis - 1)).norm() < 0.05 * u[0].norm()
    assert torch.allclose(u.sum((1, 2, 3)), u0[0].sum((1, 2, 3)), atol=1e-9)


@pytest.mark.parametrize("equation", [Unknown(), Unknown(complex=True, symmetries=("phase",))])
def test_a_unet_commutes_with_shifts_along_each_axis(equation):
    grid = Grid([8, 4, 12])
    problem = Problem(equation=equation, grid=grid, dt=1)
    corrector = untrained(problem, Architecture(channels=[4, 4], kernel=3, patch=2))
    u = torch.randn(1, 1, *grid.points, dtype=problem.dtype)
    shifted = u.roll((4, 0, 8), (2, 3, 4))
    new = corrector.start(u)(u)
    assert (new - u).abs().max() > 1e-3
    assert torch.allclose(
        corrector.start(shifted)(shifted), new.roll((4, 0, 8), (2, 3, 4)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("boundary", "architecture", "before"),
    [(MIXED, LOCAL, []), ("periodic", Architecture(channels=[4], kernel=3), [ExponentialFilter()])],
)
def test_c_gives_pytorchs_answer(compiler, boundary, architecture, before):
    grid = Grid([8, 6, 10], [8, 6, 10], boundary=boundary)
    corrector = untrained(Problem(equation=CahnHilliard(), grid=grid, dt=1), architecture, before)
    u = RandomModes(highest=2).sample(grid).numpy()
    fast, plain = (corrector.start(u, native) for native in (True, False))
    assert fast._backend.name == "C"
    assert np.allclose(fast(0.9 * u), plain(0.9 * u), atol=1e-5)


@pytest.mark.parametrize(
    ("equation", "points", "boundary", "before"),
    [
        (CahnHilliard(), [46, 30, 31], MIXED, []),
        (ObstructedCahnHilliard(), [70, 63], "wall", [LocalFilter(cutoff=2, order=2)]),
    ],
)
def test_tiles_give_the_whole_states_answer(monkeypatch, equation, points, boundary, before):
    grid = Grid(points, points, boundary=boundary)
    corrector = untrained(Problem(equation=equation, grid=grid, dt=1), LOCAL, before)
    families = {"fluid": Obstacles(), "mobility": SmoothField()}
    fixed = {name: families[name].sample(grid) for name in equation.fixed}
    u = np.asfortranarray(np.random.default_rng(0).normal(0, 0.3, points))
    whole = corrector.start(u, fixed=fixed)
    monkeypatch.setattr(tiles, "LEAST_POINTS", 1)
    monkeypatch.setattr(tiles, "POINTS_OF_A_TILE", 1)
    tiled, kept = corrector.start(u, fixed=fixed), u.copy()
    assert len(list(tiles.tiles(spec_of(corrector)))) >= 4
    first = whole(0.9 * u)
    assert np.allclose(tiled(0.9 * u), first, atol=1e-6)
    assert np.abs(first - 0.9 * u).max() > 1e-3
    assert np.allclose(corrector.resume(tiled.state_dict())(u), whole(u), atol=1e-6)
    assert np.array_equal(u, kept)


def test_a_grid_past_the_limit_is_refused_with_the_memory_that_it_needs():
    with pytest.raises(InputError, match=r"limit of 67,108,864.* 8 GB .* 24 GB"):
        Grid([1024] * 3)


@pytest.mark.parametrize("kind", ["labelled", "coordinates", "problem"])
def test_files_with_three_axes_are_read_in_order(kind):
    u = np.random.default_rng(0).normal(size=(3, 5, 6, 7))
    coordinates = {
        "t": np.arange(3.0),
        **{n: np.arange(k) / k for n, k in zip("xyz", u.shape[1:], strict=True)},
    }
    problem = Problem(grid=Grid([5, 6, 7]), dt=1) if kind == "problem" else None
    if kind == "labelled":
        labelled = xarray.Dataset({"u": (tuple("tzyx"), u.transpose(0, 3, 2, 1))}, coordinates)
        labelled.to_netcdf(path := "u.nc", engine="scipy")
    else:
        np.savez(path := "u.npz", u=u, **coordinates if kind == "coordinates" else {})
    assert np.array_equal(Archive(path, Reading(), problem).read(0, range(3))[:, 0], u)


def test_a_solution_called_z_is_no_axis():
    np.savez(
        "z.npz",
        z=(u := np.random.default_rng(0).normal(size=(4, 9))),
        t=np.arange(4),
        x=np.arange(9),
    )
    problem = Problem(equation=Burgers(), grid=Grid(9, 9), dt=1)
    assert np.array_equal(Archive("z.npz", Reading(), problem).read(0, range(4))[:, 0], u)


def test_a_small_box_trains_and_simulates_on_a_larger_one(cli, smoke, pictures):
    small = (
        "--problem.grid.points [8,8,8] --problem.grid.length 8 --data.train_points [6,6,6] "
        "--problem.dt 1 --data.warmup 1 --data.times [2] --data.train_until 2 --data.check_until 1 "
        "--model.network.channels [4] --model.finetune.unroll [1,1]"
    )
    smoke("conf/cahn_hilliard_3d.yaml", small)
    assert "middle plane of z" in Path("run/report.html").read_text()
    grid = replace(scorestab.load("run").problem.grid, points=(12, 10, 8), length=(12, 10, 8))
    np.save("u0.npy", u0 := RandomModes(highest=1, amplitude=0.1, mean=0.1).sample(grid)[0, 0])
    cli("simulate --corrector run --initial u0.npy --until 2 --out out.h5")
    with h5py.File("out.h5") as file:
        assert file["u"].shape == (1, 2, 1, 12, 10, 8)
        assert file["u"][0, -1].sum() == pytest.approx(u0.sum().item(), rel=1e-5)
    assert Archive("out.h5", Reading()).points == (12, 10, 8)
