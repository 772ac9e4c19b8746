"""`scorestab.fit`: its arguments, what it returns, and what it leaves behind."""

import json
import logging
import os
import random
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import scorestab
from scorestab import Grid, InputError
from scorestab.fitting.fit import request_for
from scorestab.integrators import Function

X = np.arange(16) / 16
U0 = np.sin(2 * np.pi * X)


def weights(corrector):
    return torch.cat([w.flatten() for w in corrector.score.denoiser.parameters()])


def test_a_run_has_its_corrector_its_results_and_its_report(trial):
    run = trial(run_dir=Path("mine"))
    assert run.results == json.loads(Path("mine/results.json").read_text())
    assert run.report == Path("mine/report.html")
    assert str(run).startswith(run.results["verdict"])
    assert "the bare solver" in str(run)
    assert "&lt;table" in run._repr_html_()
    assert run.results["speedup"].keys() >= {"times", "rival", "bound", "error", "rival_error"}

    corrector = run.corrector
    solution = scorestab.solve(corrector.problem, corrector.scheme, U0, [0.25])
    assert isinstance(solution, scorestab.Solution)
    corrector.save("mine.safetensors")
    with pytest.raises(InputError, match="overwrite=True"):
        corrector.save("mine.safetensors")
    correct, u = scorestab.load("mine.safetensors").start(U0, native=False), U0
    assert isinstance(correct, scorestab.Correction)
    for _ in range(8):
        u = correct(corrector.integrator.step(u, 1 / 32, 1 / 16))
    np.testing.assert_allclose(u, solution.u[0, 0, 0], atol=1e-6)
    with pytest.raises(InputError, match="already holds a run"):
        trial(run_dir="mine")


def test_the_command_and_the_function_give_the_same_weights(smoke):
    smoke("conf/oscillator.yaml")
    run = scorestab.fit(config=["conf/oscillator.yaml", "conf/smoke.yaml"])
    assert run.report == Path("runs/oscillator/0/report.html")
    assert torch.equal(weights(run.corrector), weights(scorestab.load("run")))
    assert weights(run.corrector).any()


def test_each_argument_is_a_key_of_a_config_too(smoke):
    Path("short_keys.py").write_text("""
import numpy as np
def step(u, dt, dx): return u - dt / dx * (u - np.roll(u, 1, -1))
def initial(grid, rng): return np.sin(2 * np.pi * (grid.coordinates()[0].numpy() + rng.uniform()))
def constrain(u): return np.minimum(u, 0.5)
""")
    Path("short.yaml").write_text("""
step: short_keys.step
grid: {points: 16}
dt: 0.03125
until: 0.25
initial: short_keys.initial
reference: {refine: 4, dt: 0.0078125}
constrain: short_keys.constrain
integrator.init_args.processes: 0
""")
    smoke("short.yaml", "--model.network.channels [8]")
    module = sys.modules["short_keys"]
    arguments = {"grid": Grid(16), "dt": 1 / 32, "until": 0.25, "initial": module.initial}
    arguments |= {"reference": {"refine": 4, "dt": 1 / 128}, "constrain": module.constrain}
    config = ["conf/smoke.yaml", {"model": {"network": {"channels": [8]}}}]
    run = scorestab.fit(module.step, config=config, **arguments)
    from_yaml = scorestab.load("run", own=[module.constrain])
    assert torch.equal(weights(run.corrector), weights(from_yaml))


def test_two_closures_get_their_own_data(trial):
    def bare_error(rate):
        run = trial(lambda u, dt: u - dt * rate * u, reference={"dt": 1 / 2048})
        return run.results["methods"]["baseline"]["metrics"]["relative_l2"]["0.25"]

    for rate in (4, 8):
        ratio = (1 - rate / 32) ** 8 / (1 - rate / 2048) ** 512
        assert bare_error(rate) == pytest.approx(1 - ratio, rel=1e-6)


def global_state():
    loggers = [logging.getLogger(name).level for name in ("", "lightning.pytorch")]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    draws = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    flags = torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled()
    return dict(os.environ), list(sys.path), list(warnings.filters), loggers, handlers, draws, flags


def test_an_interrupted_fit_changes_no_global_state_and_can_go_on(trial):
    class Interrupt(scorestab.lightning.Rollouts.__base__):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 6:
                raise KeyboardInterrupt

    whole, before = trial(run_dir="whole"), global_state()
    with pytest.raises(KeyboardInterrupt):
        trial(
            run_dir="cut", config={"trainer": {"callbacks": [Interrupt()], "deterministic": True}}
        )
    assert global_state() == before
    resumed = trial(run_dir="cut", config={"ckpt_path": "last"})
    assert global_state() == before
    assert torch.equal(weights(resumed.corrector), weights(whole.corrector))


def test_initial_is_called_on_the_references_grid_and_averaged_down(trial):
    """A wave that the coarse grid cannot hold has a mean square, which its average has lost."""
    grids = set()

    def initial(grid, rng):
        grids.add(grid.points)
        return rng.uniform(1, 2) * np.sin(16 * 2 * np.pi * grid.coordinates()[0].numpy()) + 1

    def square(u, dx):
        return u * u

    grid, reference = Grid(16, centring="cell"), {"refine": 4}
    module, _, _ = scorestab.lightning.prepare(
        square, grid=grid, dt=1, until=2, initial=initial, reference=reference,
        config={"data": {"train": 2, "max_frames": 1, "frame_steps": 1, "check": False}},
    )  # fmt: skip
    test = module.experiment.splits().test
    assert (64,) in grids
    torch.testing.assert_close(test.u[:, 0], torch.ones_like(test.u[:, 0]))
    assert (test.u[:, 1] > 1.4).all()  # from the coarse state it would stay 1


def test_listed_states_are_dealt_out_and_give_the_channels(trial):
    states = np.random.default_rng(0).uniform(1, 2, (12, 2, 1)) * U0
    module, _, _ = scorestab.lightning.prepare(
        lambda u, dt: u - dt * u, grid=Grid(16), dt=0.5, until=2, initial=states,
        config={"data": {"max_frames": 2}},
    )  # fmt: skip
    splits = module.experiment.splits()
    parts = splits.train[0].source.u[:, 0], splits.validation.u[:, 0], splits.test.u[:, 0]
    assert [len(part) for part in parts] == [8, 2, 2]
    np.testing.assert_array_equal(np.sort(torch.cat(parts), 0), np.sort(states, 0))


@pytest.mark.parametrize("labelled", [False, True])
def test_solutions_may_be_in_memory(trial, labelled):
    phases, times = np.linspace(0, 0.9, 8)[:, None, None], np.arange(5)[:, None] / 16
    u = np.sin(2 * np.pi * (X - times + phases))
    data = {"solutions": u[:, :, None], "frame_dt": 1 / 16}
    if labelled:
        array = xr.DataArray(u, {"time": times[:, 0], "x": X}, ("sample", "time", "x"))
        data = {"solutions": array.transpose("x", "sample", "time")}
    error = trial(**data).results["methods"]["baseline"]["metrics"]["relative_l2"]["0.25"]
    assert error == pytest.approx(1 - np.cos(np.pi / 16) ** 8)  # upwinding's damping at CFL 1/2


def test_a_smaller_grid_to_train_on_makes_the_corrector_local(trial):
    run = trial(train_on=Grid(8, length=0.5), config={"model": {"network": {"kernel": 3}}})
    assert run.corrector.local
    assert run.corrector.problem.grid == Grid(16)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": -1}, "dt must be positive"),
        ({"grid": Grid}, "`grid` takes a scorestab.Grid"),
        ({"grid": np.linspace(0, 1, 16)}, "`grid` takes a scorestab.Grid"),
        ({"initial": lambda x: x}, "called as initial\\(grid, rng\\)"),
        ({"step": 3}, "`step` takes a function"),
        ({"step": Function}, "takes an instance"),
        ({"step": lambda u: None, "reference": {}}, "returned None"),
        ({"step": lambda u: 0.9 * u, "reference": None}, "Give the step an argument dt"),
        ({"step": lambda u, dt: u, "reference": None}, "nothing to correct"),
        ({"step": lambda u, dt: u}, "its step takes no dx or grid"),
        ({"initial": np.ones((5, 7))}, "on \\[16\\] points"),
        ({"initial": lambda grid, rng: np.ones(grid.points)}, "one and the same state"),
        ({"initial": lambda grid, rng: None}, "returned None"),
        ({"solutions": np.ones((4, 4, 16)), "initial": np.ones((4, 16))}, "not both"),
        ({"frame_dt": 0.1}, "frame_dt is the time between"),
        ({"reference": {"refin": 2}}, "Did you mean 'refine'"),
        ({"reference": {"dt": 1 / 32}}, "little to learn"),
        ({"train_on": Grid(8)}, "train_on must have the spacing"),
        ({"train_on": [Grid(8, 0.5), Grid(4, 0.5)]}, r"train_on\[1\] must have the spacing"),
        ({"train_on": [Grid(8, 0.5), 4]}, r"`train_on\[1\]` takes an instance"),
        ({"train_on": []}, "train_on .* is empty"),
        ({"train_on": [Grid(8, 0.5)] * 2}, r"the grid \[8\] twice"),
        ({"train_on": [Grid(n, n / 16) for n in range(8, 15)]}, "train is 6, but each of the 7"),
        ({"config": {"data": {"train_points": [8, 12]}}}, r"such as \[\[32\], \[48\]\]"),
        ({"config": {"data": {"train_points": [[8], [0]]}}}, "train_points must be positive"),
        ({"constrain": lambda u, pressure: u}, "`constrain` is called as a step is"),
        ({"config": {"modle": {}}}, "Did you mean 'model'"),
    ],
)
def test_bad_input_raises_before_a_run_is_begun(trial, arguments, message):
    with pytest.raises(InputError, match=message):
        trial(**arguments)
    assert not Path("runs").exists()


def test_the_arguments_take_precedence_over_objects_in_a_config():
    earlier = {"grid": Grid(32), "solutions": np.ones((4, 4, 32)), "frame_dt": 1}
    arguments = {"step": lambda u: u, "grid": 16, "dt": 1, "until": 2, "initial": "Sine"}
    experiment = request_for(earlier, **arguments).experiment
    assert (experiment.problem.grid.points, experiment.data.supplied) == ((16,), False)


def test_a_variable_called_t_may_be_a_temperature():
    u, dims = np.random.default_rng(0).normal(size=(4, 5, 16)), ("sample", "time", "x")
    solutions = xr.Dataset({"T": (dims, u), "S": (dims, -u)}, {"time": np.arange(5), "x": X})
    request = request_for(step=lambda u: u, grid=Grid(16), dt=1, solutions=solutions)
    assert set(request.experiment.problem.equation.channel_names) == {"T", "S"}


def test_fit_names_what_is_missing():
    with pytest.raises(InputError, match="fit needs dt, until, initial"):
        scorestab.fit(lambda u: u, grid=Grid(8))


def test_the_package_shows_its_names_without_importing_them(shell):
    code = (
        "import sys, scorestab; names = dir(scorestab); assert 'torch' not in sys.modules; "
        "scorestab.equations.Burgers; assert 'lightning' not in sys.modules; "
        "print(scorestab.__version__, *names)"
    )
    version, *names = shell(Path(sys.executable), "-c", Path(code)).stdout.split()
    assert version[0].isdigit()
    assert set(names) >= {*scorestab.__all__, "equations", "lightning"}
