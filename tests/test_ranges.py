"""One corrector for a range of values."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, Problem, Scheme, solve
from scorestab.core.rollout import rollout
from scorestab.data.drawing import TEST, TRAINING, VALIDATION, drawn_values
from scorestab.equations import Advection, Burgers
from scorestab.fitting.config.parser import read_experiment
from scorestab.initial import Sine
from scorestab.integrators import ETDRK4, ExactShift
from scorestab.problem import State, with_values
from scorestab.problem.ranges import ValueRange
from scorestab.problem.setting import Setting
from scorestab.stabilizers import ExponentialFilter

GRID = Grid(32)
HEAT = Problem(equation=Burgers(convection=0, viscosity=0.01), grid=GRID, dt=0.02)
CONFIG = """
problem:
  equation: {class_path: Burgers, init_args: {convection: 0, viscosity: 0.01}}
  grid: {points: 32}
  dt: 0.02
integrator: FTCS
ranges: {viscosity: {low: 0.005, high: 0.02, log: true}}
data: {initial: RandomModes, times: [0.2], train: 64, validation: 6, test: 10}
model:
  network: {channels: [8], previous: false}
  dsm: {steps: 0}
  finetune: {steps: 250, epochs: 1, lr: 1e-2, interval: 2, unroll: [1, 1], before: [], after: []}
search: {trials: 2, cutoff: [1, 3], order: [4]}
compare: {long_run: 1, refine: 1}
"""
STEP = """
import numpy as np

def step(u, dt, dx, nu=0.01):
    return u + dt * nu * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) / dx**2

def factory(grid, nu):
    return lambda u, dt: step(u, dt, grid.spacing[0], nu)
"""


@pytest.fixture(scope="module")
def run(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranged")
    (folder / "c.yaml").write_text(CONFIG)
    cli("fit --wandb off --config", folder / "c.yaml", "--run_dir", folder / "run")
    return folder / "run"


@pytest.fixture
def config():
    Path("c.yaml").write_text(CONFIG)
    return "--config=c.yaml"


def decayed(u0, viscosity, time):
    """The exact solution of the heat equation from sin 4πx."""
    return u0 * math.exp(-viscosity * (4 * math.pi) ** 2 * time)


@given(st.lists(st.sampled_from([0.003, 0.01, 0.02]), min_size=1, max_size=6))
def test_each_sample_is_solved_at_its_own_value(viscosities):
    u0 = Sine().sample(GRID, len(viscosities))
    values = Setting(values={"viscosity": torch.tensor(viscosities, dtype=torch.float64)})
    (frame,) = rollout(HEAT, Scheme(ETDRK4()), u0, [10], setting=values)
    true = torch.stack([decayed(u, nu, 0.2) for u, nu in zip(u0, viscosities, strict=True)])
    assert torch.allclose(frame.u, true, atol=1e-12)


@pytest.mark.parametrize(
    ("frame_stride", "times"), [(0, [0.1, 0.3]), (1, [0.2, 0.21]), (4, [0.2, 0.24])]
)
def test_samples_with_their_own_dt_stop_at_the_nearest_correction(frame_stride, times):
    problem, (x,) = replace(HEAT, equation=Advection()), GRID.coordinates()
    setting = Setting(
        values={"dt": torch.tensor([0.01, 0.03], dtype=torch.float64)}, frame_stride=frame_stride
    )
    (frame,) = rollout(problem, Scheme(ExactShift()), Sine().sample(GRID, 2), [10], setting=setting)
    true = (4 * math.pi * (x - torch.tensor(times, dtype=torch.float64)[:, None])).sin()
    assert torch.allclose(frame.u[:, 0], true, atol=1e-12)


@given(log=st.booleans(), count=st.integers(64, 600), seed=st.integers(0, 9))
def test_training_covers_the_range_and_takes_no_held_out_value(log, count, seed):
    ranges = {"a": ValueRange(low=1, high=100, log=log)}
    train, *held_out = (
        drawn_values(ranges, count, seed, s)["a"] for s in (TRAINING, VALIDATION, TEST)
    )
    shares = sorted(map(ranges["a"].share, train.tolist()))
    assert np.diff([0, *shares, 1]).max() < np.pi / 8
    for values in held_out:
        assert (values.min(), values.max()) == pytest.approx((1, 100))
        assert not torch.isin(train, values).any()


def test_the_corrector_uses_the_value_that_it_is_told(run):
    corrector, u0 = scorestab.load(run), 0.8 * Sine().sample(GRID)

    def error(scheme, told, true):
        moved = corrector.on(viscosity=told)
        u, correct = u0, moved.start(u0) if scheme == "corrected" else lambda u: u
        for _ in range(10):
            u = solve(
                with_values(HEAT, {"viscosity": true}), Scheme(moved.integrator), u, [0.02]
            ).u[:, 0]
            u = correct(u)
        return (u - decayed(u0, true, 0.2)).norm()

    assert error("corrected", 0.02, 0.02) < error("bare", 0.02, 0.02) / 3
    assert error("corrected", 0.02, 0.02) < error("corrected", 0.005, 0.02) / 3


def test_the_report_has_each_value_beside_the_filter_and_the_payback(run):
    results = json.loads((run / "results.json").read_text())
    rows, payback = results["sweep"]["viscosity"], results["payback"]
    assert [row["value"] for row in rows] == pytest.approx(np.geomspace(0.005, 0.02, 5))
    errors = [row["corrector"]["error"] for row in rows]
    whole = results["methods"]["score_finetuned"]["metrics"]["relative_l2"]["0.2"]
    assert np.mean(errors) == pytest.approx(whole, rel=1e-3)
    assert all(row["tuned_filter"]["error"] > 0 for row in rows)
    assert (payback["runs"] is None) == (results["speedup"]["times"] <= 1)
    assert "Error against each varied value" in (run / "report.html").read_text()


def test_simulate_and_export_take_a_value_and_give_the_range_for_one_outside(cli, refusal, run):
    np.save("u0.npy", u0 := 0.8 * Sine().sample(GRID).numpy())
    command = "simulate --initial u0.npy --until 0.2 --out out.h5 --no_audit --corrector", run
    assert "range 0.005 to 0.02" in refusal(*command, "--problem.equation.viscosity 0.03")
    cli(*command, "--problem.equation.viscosity 0.018")
    with h5py.File("out.h5") as file:
        assert np.abs(file["u"][:, -1] - decayed(u0, 0.018, 0.2)).max() < 3e-3
    for name, value in (("low", 0.006), ("high", 0.018)):
        cli(f"export --out {name}.c --problem.equation.viscosity {value} --corrector", run)
    low, high = (re.findall(r"\d\.\d{4,}", Path(f"{n}.c").read_text()) for n in ("low", "high"))
    assert low != high
    with pytest.raises(scorestab.InputError, match=r"range 0\.005 to 0\.02"):
        scorestab.load(run).on(viscosity=0.001)


def test_each_value_has_its_own_c_and_its_own_saved_runs(compiler, run):
    u = 0.8 * Sine().sample(GRID).numpy()
    ends = {}
    for value in (0.006, 0.018):
        moved = scorestab.load(run).on(viscosity=value)
        fast, plain = (moved.start(u, native) for native in (True, False))
        assert fast._backend.name == "C"
        ends[value] = fast(fast(u))
        assert np.allclose(ends[value], plain(plain(u)), atol=1e-6)
    assert not np.allclose(*ends.values(), atol=1e-4)
    with pytest.raises(scorestab.InputError, match="another corrector"):
        scorestab.load(run).resume(fast.state_dict())


@pytest.mark.parametrize("source", ["step: heat.step", "factory: heat.factory"])
def test_an_argument_of_the_users_solver_reaches_it_with_each_call(config, source):
    Path("heat.py").write_text(STEP)
    solver = f"--integrator={{class_path: Function, init_args: {{{source}}}}}"
    Path("c.yaml").write_text(CONFIG.replace("ranges: {viscosity", "ranges: {nu"))
    experiment, u0 = read_experiment([config, solver]), Sine().sample(GRID, 2)
    values = Setting(values={"nu": torch.tensor([0.005, 0.02], dtype=torch.float64)})
    (frame,) = rollout(experiment.problem, Scheme(experiment.integrator), u0, [1], setting=values)
    symbol = 0.02 * (2 * 32 * math.sin(2 * math.pi / 32)) ** 2
    assert torch.allclose(frame.u, u0 * (1 - symbol * values.values["nu"].view(2, 1, 1)))


def test_a_costly_solver_replays_each_call_at_its_own_value(cli, config):
    cli("fit --wandb off --run_dir run --calls 3000 --trainer.limit_test_batches 0", config)
    corrector, u0 = scorestab.load("run").on(viscosity=0.02), 0.8 * Sine().sample(GRID)
    corrected, bare = (
        (solve(corrector.problem, s, u0, [0.2]).u[:, 0] - decayed(u0, 0.02, 0.2)).norm()
        for s in (corrector.scheme, Scheme(corrector.integrator))
    )
    assert corrected < bare / 2


@pytest.mark.parametrize("where", ["dataset", "attribute"])
def test_files_give_a_value_for_each_sample_or_for_each_file(config, refusal, where):
    t, viscosities = 0.04 * np.arange(6), np.linspace(0.006, 0.018, 6)
    wave = Sine().sample(GRID)[0, 0].numpy()
    u = np.array([[decayed(wave, nu, time) for time in t] for nu in viscosities])
    Path("data").mkdir()
    for n, part in enumerate(np.split(np.arange(6), 1 if where == "dataset" else 6)):
        with h5py.File(f"data/{n}.h5", "w") as file:
            file.update(u=u[part], t=t, x=np.arange(32) / 32)
            file["u"].attrs["axes"] = "sample,t,x"
            (file if where == "dataset" else file.attrs)["viscosity"] = viscosities[part]
    splits = read_experiment([config, "--data.path=data"]).splits()
    for solutions in (splits.validation, splits.test):
        (nu,) = solutions.setting.values["viscosity"].tolist()
        assert np.allclose(solutions.u[0, -1, 0], decayed(wave, nu, 0.2), atol=1e-6)
    assert len(splits.train[0].groups) == 4
    narrow = "--data.path data --ranges.viscosity.high 0.012"
    assert "outside the range 0.005 to 0.012" in refusal("fit --wandb off", config, narrow)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ("{viscocity: {low: 0, high: 1}}", "Did you mean 'viscosity'"),
        ("{viscosity: {low: 0.02, high: 0.005}}", "low below high"),
        ("{viscosity: {low: 0, high: 1, log: true}}", "above 0"),
        ("{viscosity: {low: 0.02, high: 0.05}}", "own viscosity is 0.01"),
        ("{dt: {low: 0, high: 1}}", "ranges.dt.low"),
    ],
)
def test_a_bad_range_is_refused(refusal, ranges, message):
    Path("c.yaml").write_text(
        CONFIG.replace("{viscosity: {low: 0.005, high: 0.02, log: true}}", ranges)
    )
    assert message in refusal("fit --wandb off --config c.yaml")


@pytest.mark.parametrize(("cfl", "exponent"), [(0.5, 0), (1, 0), (1.5, 0.75), (2, 2)])
def test_a_filter_with_an_onset_damps_as_much_as_the_step_grows(cfl, exponent):
    problem = Problem(equation=Advection(), grid=Grid(16), dt=cfl / 16, precision="float64")
    u = (2 * math.pi * problem.grid.coordinates()[0]).sin()[None, None]
    damped = ExponentialFilter(cutoff=1 / 8, onset_dt=1 / 16).bind(problem, u)(State(u, u)).u
    assert torch.allclose(damped, np.exp(-exponent) * u)
