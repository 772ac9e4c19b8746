"""No run gets another's solver: in sweeps, in threads, in workers and through the data cache."""

import importlib.util
import io
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

from scorestab import Grid, InputError, Problem, Scheme, solve
from scorestab._util import files
from scorestab._util.fingerprint import code
from scorestab.data.reference_runs import solve_in_chunks
from scorestab.integrators import Function
from scorestab.workers import pool

pytestmark = pytest.mark.filterwarnings("error:scorestab")

MODEL = """
import os, time
import numpy as np

RATE = 1.0
TABLE = {"rate": 1.0}
PADDED = np.ones(3)
MIDDLE = PADDED[1:2]
law = lambda u: u

class Material:
    rate = 1.0

material = Material()

def make(grid):
    factor = RATE * TABLE["rate"] * MIDDLE[0] * PADDED[0] * Material.rate * material.rate
    return lambda u: law(factor * u)

def with_settings(grid, settings):
    rate = settings.rate
    return lambda u: rate * u

def by_global(grid, rate):
    global RATE
    RATE = rate
    return lambda u: RATE * u

def with_process(grid):
    return lambda u: np.append(u[:-1], os.getpid() / 2**22)

def sleepy(grid):
    return lambda u: time.sleep(1) or u

STREAM = (n for n in range(3))

def streaming(grid):
    return lambda u: u if STREAM else None
"""
PROBLEM = Problem(grid=Grid(4), dt=1.0, precision="float64")


@pytest.fixture
def model(tmp_path, monkeypatch):
    Path("swept.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("swept")
    del sys.modules["swept"]


def after(steps=1, start=1.0, **settings):
    """What becomes of a constant state."""
    scheme = Scheme(Function(**settings))
    return solve(PROBLEM, scheme, np.full(4, start), [steps]).u.flat[0]


@pytest.mark.parametrize(
    "times", [lambda r: (r * scipy.sparse.identity(4)).dot, lambda r: lambda u: r * u]
)
def test_a_sweep_over_an_argument(times):
    def step(u, law):
        return law(u)

    def factory(grid, law):
        return law

    for rate in (1, 2, 3):
        assert after(step=step, arguments={"law": times(rate)}) == rate
        assert after(factory=factory, arguments={"law": times(rate)}) == rate


@pytest.mark.parametrize("processes", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_sweep_that_changes_one_object(model, processes):
    settings = model.Material()
    for settings.rate in (2, 3, 2):
        given = {"arguments": {"settings": settings}, "processes": processes}
        assert after(factory=model.with_settings, **given) == settings.rate


def test_a_factory_that_sets_a_global_is_called_again_when_that_has_changed(model):
    rates = [1, 5, 1, 5, 1]
    run = partial(after, factory=model.by_global, processes=0)
    assert [run(arguments={"rate": rate}) for rate in rates] == rates


def test_workers_get_the_variables_that_the_script_has_set(model):
    model.RATE, model.TABLE["rate"], model.Material.rate, model.material.rate = 2, 3, 5, 7
    model.PADDED[:2] = 0.5, 0.25
    assert after(factory=model.make, processes=1) == 2 * 3 * 5 * 7 / 8


@pytest.mark.slow
def test_a_first_step_has_its_full_time_however_quickly_the_worker_was_set_up(model, monkeypatch):
    monkeypatch.setattr(pool, "_LEAST_PATIENCE", 0.01)
    assert after(factory=model.sleepy, processes=1) == 1


def test_an_installed_solvers_variables_count_too(model, monkeypatch):
    monkeypatch.setattr(code, "_package_folders", lambda: (str(Path(model.__file__).parent),))
    assert code.is_installed("swept")
    reading_it = eval("lambda grid: lambda u, rate=swept.RATE: rate * u", {"swept": model})
    for model.RATE in (2.0, 3.0):
        assert after(factory=model.make, processes=0) == model.RATE
        assert after(factory=reading_it, processes=0) == model.RATE


@pytest.mark.slow
def test_a_variable_that_cannot_be_sent_keeps_the_solver_here_or_is_named(model):
    model.law = lambda u: 2 * u
    assert after(factory=model.make) == 2
    with pytest.warns(RuntimeWarning, match=r"swept\.law.*set processes to 0"):
        assert after(factory=model.make, processes=1) == 1


@pytest.mark.slow
def test_a_variable_that_cannot_be_compared_is_named(model):
    with pytest.warns(RuntimeWarning, match=r"\(generator\) that cannot be copied"):
        after(factory=model.streaming)


@pytest.mark.parametrize("name", ["by_path", "swept"], ids=["alone", "beside a namesake"])
def test_a_module_that_was_loaded_by_its_path(model, monkeypatch, name):
    Path("elsewhere").mkdir()
    Path("elsewhere/file.py").write_text("def make(grid): return lambda u: 3 * u")
    spec = importlib.util.spec_from_file_location(name, "elsewhere/file.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, name, module)
        assert after(factory=module.make) == 3
        with pytest.raises(InputError, match=r"sys\.path\. Set processes to 0"):
            after(factory=module.make, processes=1)


def test_a_worker_outlives_the_thread_that_started_it_and_threads_take_turns(model):
    def run(start):
        scheme = Scheme(Function(factory=model.with_process, timeout=10))
        u = solve(PROBLEM, scheme, np.full(4, start), [50]).u.ravel()
        return u[0], u[-1] * 2**22

    with ThreadPoolExecutor(1) as first:
        _, worker = first.submit(run, 1.0).result()
    assert worker != os.getpid()
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(run, [1.0, 2.0, 3.0])) == [(n, worker) for n in (1, 2, 3)]


def test_threads_do_not_share_a_steps_buffer():
    def factory(grid):
        buffer, pause = np.empty(4), threading.Event()

        def step(u):
            buffer[:] = u
            pause.wait(0.001)
            return buffer

        return step

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(partial(after, 20, factory=factory), [1, 2, 3])) == [1, 2, 3]


def test_a_solver_with_a_buffer_and_a_counter_is_set_up_once():
    built, calls, buffer = [], [0], np.zeros(4)

    def factory(grid):
        built.append(grid)

        def step(u):
            calls[0] += 1
            return np.add(u, 1, out=buffer)

        return step

    for steps in (1, 2, 3):
        assert after(steps, factory=factory) == 1 + steps
    assert len(built) == 1


def test_equal_arguments_share_a_set_up_until_the_first_of_them_is_changed():
    def factory(grid, rates):
        print("built")
        return lambda u: rates[0] * u

    first, second = np.array([2.0]), np.array([2.0])
    with redirect_stdout(said := io.StringIO()):
        assert [after(factory=factory, arguments={"rates": x}) for x in (first, second)] == [2, 2]
    assert said.getvalue() == "built\n"
    first[0] = 3
    assert after(factory=factory, arguments={"rates": second}) == 2


def test_what_a_factorys_step_takes_is_learned_by_each_instance_for_itself():
    def factory(grid, timed):
        return (lambda u, dt: u) if timed else (lambda u: u)

    fixed, timed = (Function(factory=factory, arguments={"timed": x}) for x in (False, True))
    Scheme(fixed).check(PROBLEM)
    assert timed.adjustable
    Scheme(timed, dt=0.5).check(PROBLEM)
    with pytest.raises(InputError, match="no argument dt"):
        Scheme(fixed, dt=0.5).check(PROBLEM)


def test_the_data_cache_tells_closures_apart_and_serves_equal_ones(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def last(rate, hidden=None):
        def step(u, t):  # the rate acts between the frames, where no probe looks
            return u * (rate if t == 2 and hidden is not False else 1)

        u0 = torch.ones(1, 1, 4, dtype=torch.float64)
        u = solve_in_chunks(PROBLEM, Scheme(Function(step=step)), u0.device, u0, [0, 5], "Solving")
        return u[0, -1, 0, 0].item()

    def stored():
        return {path: path.stat().st_mtime_ns for path in files.cache_folder().glob("*.h5")}

    assert [last(2), last(3)] == [2, 3]
    before = stored()
    assert len(before) == 2
    assert [last(2), last(4, hidden=(n for n in ()))] == [2, 4]
    assert stored() == before


def decayed(factory):
    problem = Problem(grid=Grid(4), dt=0.1, precision="float64")
    scheme = Scheme(Function(factory=factory, processes=0))
    return solve(problem, scheme, np.ones(4), [0.1]).u.max()


def test_a_factory_is_called_again_for_another_seed():
    def factory(grid):
        rate = np.random.rand()
        return lambda u: rate * u

    for seed in range(3):
        np.random.seed(seed)
        assert decayed(factory) == np.random.RandomState(seed).rand()


def test_a_factory_is_called_again_for_an_environment_variable_whose_name_it_holds(monkeypatch):
    key = "RATE_OF_DECAY"

    def factory(grid):
        rate = float(os.environ[key])
        return lambda u: rate * u

    for rate in (0.5, 0.25):
        monkeypatch.setenv(key, str(rate))
        assert decayed(factory) == rate
