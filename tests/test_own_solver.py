"""The contract for a user's step."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import scorestab
from scorestab import Grid, Problem, Scheme, solve, workers
from scorestab.fitting.config.parser import read_experiment
from scorestab.integrators import ExactShift, Function

SOLVER = """
import os, signal, time
import numpy as np

def note(what):
    with open("log", "a") as log:
        log.write(f"{what} {os.getpid()}\\n")

def upwind(u, dt, dx):
    return u - dt / dx * (u - np.roll(u, 1, -1))

def counted(u, dt, dx):
    note("call")
    return upwind(u, dt, dx)

def factory(grid, speed):
    note(f"built{grid.points[0]}")
    return lambda u, dt: upwind(u, speed * dt, grid.spacing[0])

def frail(u, dt, dx):
    if u[0] == 1:
        raise ZeroDivisionError("no pivot")
    if u[0] == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    if u[0] == 3:
        note("hanging")
        time.sleep(1000)
    return upwind(u, dt, dx)

def frail_together(u):
    assert not (u == 1).any()
    return u + 10

def adams_bashforth(u, dt, history):
    now = -u
    return u + dt * (1.5 * now - 0.5 * history[0] if history else now), (now,)

last = None

def remembers(u, dt, dx):
    global last
    before, last = u if last is None else last, u
    return upwind(1.5 * u - 0.5 * before, dt, dx)

def mixes(u, dt, dx):
    return upwind(u - 0.1 * u.mean(0), dt, dx)

def hasty(u, dx):
    return upwind(u, 0.01, dx)

def deaf(u, dt, dx):
    return hasty(u, dx)

def in_place(u, dt):
    u *= 1 - dt

def pair(u, dt, dx):
    return upwind(u, dt, dx), dt

def needy(u, viscosity):
    return u

def broken(u):
    return u @ undefined
"""
PROBLEM = Problem(grid=Grid(16), dt=0.01, precision="float64")
U0 = np.random.default_rng(0).uniform(-1, 0.5, (5, 16))


@pytest.fixture(autouse=True)
def solver(tmp_path, monkeypatch):
    Path("mine.py").write_text(SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    with workers.scope(is_command=True):
        yield import_module("mine")
    del sys.modules["mine"]


def config(function):
    Path("c.yaml").write_text(
        "problem: {equation: Advection, grid: {points: 64}, dt: 0.005}\n"
        f"integrator: {{class_path: Function, init_args: {{{function}}}}}\n"
        "data: {initial: {class_path: RandomModes, init_args: {highest: 2}}, times: [0.05],\n"
        "  train: 8, validation: 2, test: 2}\n"
        "model: {network: {channels: [8]}, dsm: {steps: 4},\n"
        "  finetune: {steps: 24, epochs: 3, interval: 2}}\n"
        "compare: {long_run: 1, refine: 0.1}\n"
    )
    return "c.yaml"


def logged(what):
    lines = Path("log").read_text().splitlines() if Path("log").exists() else []
    return [int(line.split()[1]) for line in lines if line.split()[0] == what]


def gone(process, within=5):
    deadline, status = time.monotonic() + within, Path(f"/proc/{process}/stat")
    while status.exists() and " Z " not in status.read_text() and time.monotonic() < deadline:
        time.sleep(0.05)
    return time.monotonic() < deadline


def end(u0=U0, until=0.03, points=None, **settings):
    return solve(PROBLEM, Scheme(Function(**settings), points=points), u0, [until])


def test_a_factory_is_built_once_for_each_grid_and_the_pools_size_changes_nothing(solver):
    settings = {"factory": solver.factory, "arguments": {"speed": 2.0}}
    here = end(**settings, processes=0).u
    end(**settings, processes=0, points=32)
    np.testing.assert_array_equal(end(**settings, processes=0).u, here)
    assert logged("built16") == logged("built32") == [os.getpid()]
    np.testing.assert_array_equal(end(**settings, processes=2).u, here)
    assert len({*logged("built16")}) == 3
    expected = U0
    for _ in range(3):
        expected = solver.upwind(expected, 0.02, 1 / 16)
    np.testing.assert_allclose(here[:, 0, 0], expected)


def test_an_exception_a_death_and_a_hang_each_lose_one_sample(solver):
    u0 = U0.copy()
    u0[:3, 0] = 1, 2, 3
    with pytest.warns(RuntimeWarning, match=r"(?s)mine\.py.*ZeroDivisionError: no pivot"):
        found = end(u0, step=solver.frail, processes=1, timeout=1)
    np.testing.assert_array_equal(found.blowup_time, [0.01] * 3 + [np.nan] * 2)
    np.testing.assert_array_equal(found.u[3:], end(U0[3:], step=solver.upwind, processes=0).u)
    assert workers.current_failure_log().count == 3
    assert gone(logged("hanging")[0])


def test_one_sample_of_a_batch_fails_alone(solver):
    u0 = np.zeros((3, 16)) + np.array([[0], [1], [2]])
    with pytest.warns(RuntimeWarning, match="AssertionError"):
        found = end(u0, 0.01, step=solver.frail_together, batched=True, processes=0)
    np.testing.assert_array_equal(found.u[:, 0, 0, 0], [10, np.nan, 12])


def test_a_multi_level_step_carries_each_samples_history(solver):
    def error(dt):
        scheme = Scheme(Function(step=solver.adams_bashforth, processes=0), dt=dt)
        return abs(solve(PROBLEM, scheme, U0, [0.5]).u[:, 0, 0] - U0 * np.exp(-0.5)).max()

    assert error(0.01) / error(0.005) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("step: mine.remembers", "two answers for one state"),
        ("step: mine.mixes, batched: true", "when another is added"),
        ("step: mine.hasty", "as if it advanced by 0.01"),
        ("step: mine.deaf", "uses its argument dt"),
        ("step: mine.in_place", "returned None"),
        ("step: mine.pair", "returned tuple"),
        ("step: mine.needy", "missing a required argument: 'viscosity'"),
        ("factory: mine.factory", "missing a required argument: 'speed'"),
        ("step: mine.broken", "NameError: name 'undefined'"),
        ("step: mine.upwind, factory: mine.factory", "either `step` or `factory`"),
    ],
)
def test_a_bad_step_is_refused_before_any_long_work(cli, function, message):
    error = cli("fit --config", config(f"{function}, processes: 0"), status=2).err
    assert message in error
    assert "started" not in error


def test_a_budget_of_calls_holds_and_a_resumed_run_ends_alike(cli):
    fit = f"fit --config {config('step: mine.counted, processes: 0')} --calls 900 --wandb off"
    fit += " --trainer.limit_test_batches 0 --run_dir"
    assert "solver calls" in cli(fit, "whole").err
    assert 600 < len(logged("call")) <= 900
    cli(fit, "parts --trainer.max_steps 15")
    cli(fit, "parts --ckpt_path last")
    whole, parts = (torch.load(f"{run}/checkpoints/last.ckpt") for run in ("whole", "parts"))
    assert torch.equal(whole["replays"][0]["entries"], parts["replays"][0]["entries"])
    weights = [scorestab.load(run).score.denoiser.digest() for run in ("whole", "parts")]
    assert weights[0] == weights[1]
    assert "leaves none for training" in cli(fit, "few --calls 100", status=2).err


@pytest.mark.slow
def test_no_worker_outlives_a_killed_run():
    np.save("u0.npy", np.full(64, 3.0))
    command = f"scorestab simulate --config {config('step: mine.frail')} --method baseline"
    with subprocess.Popen(
        [*command.split(), *["--initial", "u0.npy", "--until", "1", "--out", "o.h5"]]
    ) as run:
        while not logged("hanging"):
            assert run.poll() is None
            time.sleep(0.05)
        run.send_signal(signal.SIGKILL)
    assert gone(logged("hanging")[0])


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures_in_subprocesses")
def test_workers_and_the_replay_buffer_under_ddp(shell):
    options = "--calls 900 --wandb off --run_dir run --trainer.devices 2 --trainer.strategy ddp"
    shell("scorestab fit --config", config("step: mine.counted"), options)
    assert len({*logged("call")}) >= 2
    assert all(map(gone, {*logged("call")}))
    assert json.loads(Path("run/results.json").read_text())["solver_failures"]["count"] == 0


@pytest.mark.slow
def test_the_fipy_example_at_a_small_size(cli, root):
    shutil.copytree(root / "examples/fipy", "example")
    small = (
        "--problem.grid.points [12,12] --problem.grid.length 12 --data.train_points [10,10] "
        "--data.warmup 30 --data.times [16] --data.train_until 24 --data.train 12 --data.test 2 "
        "--data.validation 1 --calls 150 --model.dsm.steps 0 --model.finetune.steps 150 "
        "--compare.refine 1 --compare.long_run 1 --integrator.init_args.processes 0"
    )
    cli("fit --config example/cahn_hilliard.yaml --wandb off --run_dir run", small)
    rows = json.loads(Path("run/results.json").read_text())["methods"]
    assert rows["score_finetuned"]["mean_error"] < rows["baseline"]["mean_error"]
    assert rows["score_finetuned"]["metrics"]["drift_concentration"]["16"] < 1e-10
    assert rows["classical_best"]["mean_error"] < 1e-9


def test_the_same_solver_refined_makes_the_reference():
    text = Path(config("factory: mine.factory, arguments: {speed: 1}, processes: 0")).read_text()
    finer = (
        'tolerance: 1, reference: {integrator: "${integrator}", dt: 0.0025, points: 384}, train:'
    )
    Path("c.yaml").write_text(text.replace("train:", finer))
    experiment = read_experiment(["--config=c.yaml"])
    test = experiment.splits().test
    exact = solve(experiment.problem, Scheme(ExactShift()), test.u[:, 0], [0.05]).u[:, 0]
    assert 0 < (test.u[:, -1] - exact).abs().max() < 1e-3
    assert len(logged("built384")) == 1


def test_a_grid_and_a_history_of_the_users_own_are_left_alone():
    def step(u, grid=2.0, history=3.0):
        return u * grid * history

    np.testing.assert_allclose(end(U0, 0.01, step=step).u[:, 0, 0], 6 * U0)
