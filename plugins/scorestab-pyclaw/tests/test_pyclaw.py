import logging
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from scorestab import Grid, Problem, Scheme, solve
from scorestab.equations import Euler, ShallowWater
from scorestab.initial import DamBreak, EulerCase, EulerRegions, ShallowWaterRegions
from scorestab.integrators import FiniteVolume

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def claw():
    import scorestab_pyclaw

    return scorestab_pyclaw


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def end(problem, integrator, u0, points=None):
    return solve(problem, Scheme(integrator, points=points), u0, [problem.dt]).u[:, 0]


def gap(a, b):
    return ((a - b).abs().mean() / b.abs().mean()).item()


@pytest.mark.parametrize(
    ("equation", "start", "points", "boundary"),
    [
        (Euler(), EulerCase(name="sod"), [100], "outflow"),
        (ShallowWater(gravity=2), DamBreak(), [100], "wall"),
        (Euler(gamma=1.6), EulerRegions(pressure_ratio=10, mach=0.5), [32, 24], "wall"),
        (ShallowWater(), ShallowWaterRegions(), [32, 24], {"x": "wall", "y": "periodic"}),
    ],
)
def test_our_finite_volumes_converge_to_pyclaws_answer(claw, equation, start, points, boundary):
    grid = Grid(points, boundary=boundary)
    problem = Problem(equation=equation, grid=grid, dt=0.2, precision="float64")
    u0, finer = start.sample(grid), [4 * n for n in points]
    built_in, classic = FiniteVolume(), claw.ClawClassic(processes=1)
    coarse, fine = (
        gap(*(end(problem, s, u0, n) for s in (built_in, classic))) for n in (None, finer)
    )
    assert fine < min(coarse / 2, 0.005)
    assert (
        gap(end(problem, claw.SharpClaw(processes=1), u0), end(problem, built_in, u0, finer)) < 0.05
    )


@pytest.mark.parametrize("name", ["ClawClassic", "SharpClaw"])
def test_solvers_forget_their_last_call_and_leave_each_other_alone(claw, name):
    grid, solver = Grid([16, 16], boundary="wall"), getattr(claw, name)(processes=1)
    earth = Problem(equation=ShallowWater(), grid=grid, dt=0.2, precision="float64")
    u0 = ShallowWaterRegions().sample(grid, 2)
    first = end(earth, solver, u0[:1])
    assert gap(end(replace(earth, equation=ShallowWater(gravity=9)), solver, u0[:1]), first) > 0.01
    assert torch.equal(end(earth, solver, u0.flip(0))[1:], first)
    torch.testing.assert_close(first[:, 0].sum(), u0[:1, 0].sum(), rtol=1e-13, atol=0)
    assert not list(Path().iterdir())


def test_a_negative_depth_is_divergence(claw):
    problem = Problem(equation=ShallowWater(), grid=Grid(32, boundary="outflow"), dt=0.1)
    u0 = torch.ones(2, 2, 32)
    u0[0, 1] = 8 * torch.linspace(-1, 1, 32).sign()  # Roe's solver drains the middle
    with pytest.warns(RuntimeWarning, match="the solver failed on a sample"):
        u = end(problem, claw.ClawClassic(processes=1, limiter="superbee"), u0)
    assert u[0].isnan().all()
    assert u[1].isfinite().all()


def test_importing_it_leaves_logging_alone(claw):
    before = list(logging.root.handlers), logging.root.level
    claw.solver.import_clawpack()
    assert (logging.root.handlers, logging.root.level) == before
    assert not Path("pyclaw.log").exists()


def test_its_config_runs():
    small = (
        "--config conf/smoke.yaml --wandb off --problem.grid.points [16,16] --problem.dt 0.1875 "
        "--data.train_points [12,12] "
        '--data.reference {"integrator":"FiniteVolume","points":[32,32]} '
        "--compare.refine 0.1 --compare.methods {} --integrator.init_args.processes 1"
    )
    subprocess.run([sys.executable, "-m", "scorestab", "init"], check=True)
    fit = f"-m scorestab fit --config conf/pyclaw_shallow_water.yaml {small}"
    subprocess.run([sys.executable, *fit.split()], check=True)
    assert Path("runs/pyclaw_shallow_water/0/report.html").exists()
