"""A solver that runs under the interpreter of its own environment."""

import json
import os
import sys
import venv
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import scorestab
from scorestab import Grid, InputError, Problem, Scheme, solve, workers
from scorestab._util import registry
from scorestab._util.fingerprint import lasting_fingerprint
from scorestab.data.cache import key_for
from scorestab.equations import Unknown
from scorestab.integrators import Function
from scorestab.problem import with_values
from scorestab.workers import pool

SOLVER = """
import importlib.util, json, os, sys, time
import numpy as np
from step import upwind  # named like a file of the workers' program

assert importlib.util.find_spec("scorestab") is None

def note(*what):
    with open("log", "a") as log:
        print(json.dumps([os.getpid(), *what]), file=log)

def factory(grid, speed=1.0):
    note(grid.points[0], speed)
    if speed < 0:
        raise ValueError("no such speed")
    return lambda u, dt: upwind(u, speed * dt, grid.spacing[0])

def sets_a_global(grid, value):
    global VALUE
    VALUE = value
    return lambda u: u + VALUE

def describes(grid):
    names = "points length origin boundary centring ndim periodic spacing".split()
    numbers = {name: getattr(grid, name) for name in names}
    note(numbers, grid.sides[1][0].kind, [x.tolist() for x in grid.coordinates()])
    return lambda u: u

def tells_its_variables(u):
    note(dict(os.environ))
    return u

def weighted(u, weights, factor, file):
    return u * weights * factor * len(file.name)

def leaks(u, dt, rate, history):
    return u - dt * rate * u + len(history), (u,)

def compiles(grid):
    time.sleep(0.3)
    waits = [0.3]
    return lambda u: time.sleep(waits.pop() if waits else 0) or u + 1

def frail(u):
    if u[0] == 1:
        os.abort()
    return u + 1 / int(u[0] - 2)
"""
UPWIND = """
import numpy as np
def upwind(u, dt, dx):
    return u - 1.0 * dt / dx * (u - np.roll(u, 1, -1))
"""
PROBLEM = Problem(grid=Grid(4), dt=0.25, precision="float64")
PULSE = np.array([1.0, 0, 0, 0])


def environment_in(folder, with_numpy=True):
    """A virtual environment that has no package, or only a link to our NumPy."""
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/*/site-packages"))
    if with_numpy:
        for part in Path(np.__file__).parents[1].glob("numpy*"):
            (packages / part.name).symlink_to(part)
    return folder / "bin/python"


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    return environment_in(tmp_path_factory.mktemp("bare"))


@pytest.fixture(params=["bare_python", pytest.param("numpy1_python", marks=pytest.mark.system)])
def python(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def _solver_files(_in_an_empty_folder):
    Path("theirs.py").write_text(SOLVER)
    Path("step.py").write_text(UPWIND)


def logged():
    return [json.loads(line) for line in Path("log").read_text().splitlines()]


def after_one_step(solver, u0=PULSE, problem=PROBLEM, **options):
    return solve(problem, Scheme(solver), u0, [problem.dt], **options).u.squeeze()


def test_one_worker_serves_all_grids_and_arguments_and_sets_each_up_once(python):
    def solver(speed):
        return Function(factory="theirs.factory", python=python, arguments={"speed": speed})

    fine = Problem(grid=Grid(8), dt=0.125, precision="float64")
    with workers.scope():
        for _ in range(2):
            assert after_one_step(solver(1.0)).tolist() == [0, 1, 0, 0]
            assert after_one_step(solver(0.5)).tolist() == [0.5, 0.5, 0, 0]
            assert after_one_step(solver(1.0), np.eye(8)[0], fine).argmax() == 1
        with pytest.raises(InputError, match="no such speed"):
            after_one_step(solver(-1.0))
        after_one_step(solver(0.25))
    assert [entry[1:] for entry in logged()] == [[4, 1], [4, 0.5], [8, 1], [4, -1], [4, 0.25]]
    assert len({entry[0] for entry in logged()}) == 1
    assert "theirs" not in sys.modules


def test_a_factory_that_sets_globals_is_called_again_when_its_turn_comes_back(bare_python):
    for value in (1, 2, 1):
        arguments = {"value": value}
        solver = Function(factory="theirs.sets_a_global", python=bare_python, arguments=arguments)
        assert after_one_step(solver, np.zeros(4)).tolist() == [value] * 4


def test_a_factory_that_sets_globals_follows_an_argument_with_a_range(bare_python):
    solver = Function(factory="theirs.sets_a_global", python=bare_python, arguments={"value": 1})
    other = replace(solver, arguments={"value": 7})
    for value in (1, 5, 1):
        ranged = with_values(PROBLEM, {"value": value})
        assert after_one_step(other, np.zeros(4)).tolist() == [7] * 4
        assert after_one_step(solver, np.zeros(4), ranged).tolist() == [value] * 4
    for value in (5, 1):  # with no other solver in between
        ranged = with_values(PROBLEM, {"value": value})
        assert after_one_step(solver, np.zeros(4), ranged).tolist() == [value] * 4


def test_a_crash_in_answering_a_question_is_an_error():
    crashes = workers.Pool(partial(partial, os._exit), 1)
    with pytest.raises(InputError, match="could not be set up:\nIts process ended with status 3"):
        crashes.ask(3)


def test_a_factory_gets_the_grids_numbers(python):
    grid = Grid([4, 2], length=[2, 3], origin=1, boundary={"y": "wall"})
    solver = Function(factory="theirs.describes", python=python)
    after_one_step(solver, np.ones((4, 2)), Problem(grid=grid, dt=1, precision="float64"))
    ((_, numbers, kind, coordinates),) = logged()
    assert numbers == json.loads(json.dumps({name: getattr(grid, name) for name in numbers}))
    assert kind == "wall"
    assert coordinates == [x.tolist() for x in grid.coordinates()]


def test_arguments_may_be_arrays_numpy_numbers_and_paths(python):
    arguments = {"weights": np.arange(8)[::2], "factor": np.float32(0.5), "file": Path("abc")}
    solver = Function(step="theirs.weighted", python=python, arguments=arguments)
    assert after_one_step(solver, np.ones(4)).tolist() == [0, 3, 6, 9]


def test_a_step_gets_fixed_fields_and_history(python):
    problem = Problem(equation=Unknown(fixed=("rate",)), grid=Grid(4), dt=0.5, precision="float64")
    scheme = Scheme(Function(step="theirs.leaks", python=python))
    found = solve(problem, scheme, np.ones(4), [1], fixed={"rate": np.array([0.0, 1, 2, 0])})
    assert found.u.ravel().tolist() == [2, 1.25, 1, 2]


def test_a_crash_and_an_exception_each_lose_one_sample(python):
    u0 = np.ones((3, 4)) * [[1], [2], [3]]
    with pytest.warns(RuntimeWarning) as caught:
        found = after_one_step(Function(step="theirs.frail", python=python), u0)
    np.testing.assert_array_equal(found[:, 0], [np.nan, np.nan, 4])
    assert "Aborted" in str(caught[0].message)
    assert "ZeroDivisionError" in str(caught[1].message)


def test_neither_the_set_up_nor_a_slow_first_call_is_timed(bare_python, monkeypatch):
    counted = []
    monkeypatch.setattr(pool, "add_time", counted.append)
    solver = Function(factory="theirs.compiles", python=bare_python)
    assert after_one_step(solver).tolist() == [2, 1, 1, 1]
    assert 0 < sum(counted) < 0.3


def test_what_the_solver_takes_is_known_before_it_runs(bare_python):
    factory = Function(factory="theirs.factory", python=bare_python)
    assert (factory.argument_value("speed"), factory.argument_value("colour")) == (1.0, None)
    step = Function(step="theirs.leaks", python=bare_python)
    assert (step.adjustable, step.takes_any_grid, step.argument_value("rate")) == (True, False, ...)


def test_our_environment_does_not_leak(bare_python, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(scorestab.__file__).parents[1]))
    for name in ("PYTHONHOME", "VIRTUAL_ENV", "CONDA_PREFIX"):
        monkeypatch.setenv(name, "/ours")
    monkeypatch.setenv("LICENCE_FILE", "/theirs")
    after_one_step(Function(step="theirs.tells_its_variables", python=bare_python))
    ((_, variables),) = logged()
    assert not {"PYTHONPATH", "PYTHONHOME", "CONDA_PREFIX"} & set(variables)
    assert variables["VIRTUAL_ENV"] == str(bare_python.parents[1])
    assert variables["PATH"].split(os.pathsep)[0] == str(bare_python.parent)
    assert variables["LICENCE_FILE"] == "/theirs"


def test_a_conda_environment_is_activated(bare_python, tmp_path):
    prefix = tmp_path / "with $pace"
    files = {
        "bin/python": f'#!/bin/sh\n"{bare_python}" "$@"\n',
        "conda-meta/state": '{"env_vars": {"CASE": "b"}}',
        "etc/conda/activate.d/compiler.sh": 'set -- lost; export CC="$CONDA_PREFIX/bin/cc"',
    }
    for name, text in files.items():
        (prefix / name).parent.mkdir(parents=True)
        (prefix / name).write_text(text)
    (prefix / "bin/python").chmod(0o755)
    after_one_step(Function(step="theirs.tells_its_variables", python=prefix / "bin/python"))
    ((_, variables),) = logged()
    assert (variables["CC"], variables["CASE"]) == (f"{prefix}/bin/cc", "b")
    assert variables["PATH"].startswith(f"{prefix}/bin:")


def test_an_edit_to_the_source_makes_another_solver(bare_python, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    os.utime("step.py", (0, 1000.25))
    solver = Function(factory="theirs.factory", python=bare_python)
    before = key_for(solver), lasting_fingerprint(solver)
    assert after_one_step(solver).tolist() == [0, 1, 0, 0]
    with workers.scope():  # with other workers, as in a later run
        assert key_for(solver) == before[0]
    Path("step.py").write_text(UPWIND.replace("1.0", "0.5"))
    os.utime("step.py", (0, 1000.75))  # within the same second, and of the same size
    assert key_for(solver) not in (before[0], None)
    assert lasting_fingerprint(solver) == before[1]
    assert after_one_step(solver).tolist() == [0.5, 0.5, 0, 0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"python": "envs/none/bin/python"}, "interpreter envs/none/bin/python does not exist"),
        ({"python": "."}, r"interpreter \. is not a program"),
        ({"python": "false"}, "false did not start a worker"),
        ({"step": "absent.step"}, "cannot import absent.step: No module named 'absent'.*folder"),
        ({"step": "theirs.leeks"}, r"^theirs has no leeks\. Did you mean 'leaks'\?$"),
        ({"step": "theirs.py:leaks"}, "as module.function"),
        ({"step": "theirs.factory"}, r"pass it as Function\(factory="),
        ({"arguments": {"ddx": 1}}, "no argument 'ddx'. Did you mean 'dx'"),
        ({"step": "needs.step"}, r"No module named 'torch'\. Install it in that environment\.$"),
        ({"step": "theirs.np"}, "must be a function, not a module"),
        ({"step": np.negative}, "name the step or factory as text"),
        ({"processes": 0}, "processes cannot be 0"),
        ({"arguments": {"dx": lambda: 1}}, "`arguments` cannot be sent"),
        ({"arguments": {"dx": Grid(4)}}, "cannot read the solver's `arguments`"),
        ({"python": None, "step": "absent.step"}, "Cannot import absent.step.*set `python`"),
    ],
)
def test_bad_input_gets_one_message(bare_python, capfd, settings, message):
    Path("needs.py").write_text("import torch")
    with pytest.raises(InputError, match=message):
        after_one_step(Function(**{"step": "step.upwind", "python": bare_python} | settings))
    assert capfd.readouterr().err == ""


def test_a_missing_numpy_is_named(tmp_path, capfd):
    python = environment_in(tmp_path / "empty", with_numpy=False)
    with pytest.raises(InputError, match="empty/bin/python cannot import NumPy"):
        after_one_step(Function(step="step.upwind", python=python))
    assert capfd.readouterr().err == ""


def test_no_stored_spec_makes_a_function_however_it_is_spelt():
    assert not registry.is_inert("ScoreStab:function")
    with pytest.raises(registry.OwnCodeError):
        registry.build("integrators", {"class_path": "Function", "init_args": {"step": "os.abort"}})


def wave(grid, rng):
    return np.sin(2 * np.pi * (grid.coordinates()[0].numpy() + rng.random()))


SMALL = {
    "data": {"train": 8, "validation": 2, "test": 2, "tolerance": 1},
    "model": {"network": {"channels": [8]}, "dsm": {"steps": 4}, "finetune": {"steps": 8}},
    "compare": {"long_run": 1, "refine": 0.1},
}


@pytest.mark.system
def test_a_fit_from_python_starts_one_worker(numpy1_python):
    def solver(**arguments):
        return Function(factory="theirs.factory", python=numpy1_python, arguments=arguments)

    run = scorestab.fit(
        solver(speed=0.9),
        grid=Grid(32),
        dt=0.01,
        until=0.08,
        initial=wave,
        reference={"refine": 4, "dt": 0.0025, "step": solver()},
        config=SMALL,
    )
    assert run.results["solver_failures"]["count"] == 0
    assert len({entry[0] for entry in logged()}) == 1
    assert {(32, 0.9), (128, 1.0)} <= {tuple(entry[1:]) for entry in logged()}
    u0 = np.eye(32)[0]
    found = after_one_step(run.corrector.integrator, u0, run.corrector.problem)
    np.testing.assert_allclose(found[:2], [1 - 0.288, 0.288])


@pytest.mark.system
def test_a_fit_from_yaml_whose_corrector_then_starts_no_interpreter(numpy1_python, cli):
    Path("case").mkdir()
    for name in ("theirs.py", "step.py"):
        Path(name).rename(f"case/{name}")
    arguments = {"factory": "theirs.factory", "python": str(numpy1_python)}
    config = SMALL | {
        "problem": {"equation": "Advection", "grid": {"points": 32}, "dt": 0.01},
        "integrator": {"class_path": "Function", "init_args": arguments},
        "initial": "RandomModes",
        "until": 0.08,
        "ranges": {"speed": {"low": 0.9, "high": 1.1}},
    }
    Path("case/c.yaml").write_text(json.dumps(config))
    cli("fit --config case/c.yaml --wandb off --run_dir run")
    assert len({entry[2] for entry in logged()}) > 2
    assert scorestab.load("run").integrator is None
