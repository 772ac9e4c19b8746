"""How a user's step gets its mesh, and how workers keep the steps of many meshes."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from scorestab import Grid, InputError, Mesh, Problem, Scheme, solve, workers
from scorestab.integrators import Function
from scorestab.integrators.function import worker_count
from scorestab.workers.process import Worker
from scorestab.workers.program.shelf import MakeStep, Recent

SOLVER = """
import json, os, time

def note(*what):
    with open("log", "a") as log:
        print(json.dumps([os.getpid(), *what]), file=log)

def factory(mesh, dt):
    (x,) = mesh.coordinates()
    note(mesh.points.tolist(), mesh.cells.tolist(), mesh.centring, mesh.ndim, x.tolist(), dt)
    def step(u, grid):
        if u[0] < 0:
            os._exit(1)
        return u + dt * grid.points[:, 0]
    return step

def sets_a_global(mesh):
    global LENGTH
    LENGTH = mesh.points.max()
    return lambda u: u + LENGTH

def waits_for_the_other(u, mesh):
    length = int(mesh.points.max())
    open(f"arrived{length}", "w").close()
    while not os.path.exists(f"arrived{3 - length}"):
        time.sleep(0.01)
    return u + length
"""


@pytest.fixture(autouse=True)
def _solver(tmp_path, monkeypatch):
    Path("meshed.py").write_text(SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    import_module("meshed")
    with workers.scope():
        yield
    del sys.modules["meshed"]


def on_rod(length, dt=1.0):
    return Problem(grid=Mesh([[0], [length]], [[0, 1]]), dt=dt, precision="float64")


def tip(solver, length, dt=1.0, start=0.0):
    return solve(on_rod(length, dt), Scheme(solver), np.full(2, start), [dt]).u.flat[1]


def logged():
    return [json.loads(line) for line in Path("log").read_text().splitlines()]


@pytest.mark.parametrize(
    "where",
    [
        {"processes": 0},
        {"processes": 1, "python": sys.executable},
        pytest.param({"processes": 1}, marks=pytest.mark.slow),
    ],
)
def test_one_process_sets_up_dozens_of_meshes_once_each(where, monkeypatch):
    sent, send = [], Worker.send
    monkeypatch.setattr(Worker, "send", lambda *given: sent.append(given[2]) or send(*given))
    solver = Function(factory="meshed.factory", **where)
    cases = [(length, dt) for length in range(1, 25) for dt in (1.0, 0.5)]
    for length, dt in cases * 2:
        assert tip(solver, length, dt) == length * dt
    assert [entry[1:] for entry in logged()] == [
        [[[0], [length]], [[0, 1]], "node", 1, [0, length], dt] for length, dt in cases
    ]
    assert len({entry[0] for entry in logged()}) == 1
    assert worker_count(solver, on_rod(1)) == where["processes"]
    assert sum(isinstance(x, MakeStep) for x in sent) == len(cases) * where["processes"]


@pytest.mark.slow
def test_a_worker_that_dies_is_replaced_with_its_step():
    solver = Function(factory="meshed.factory", processes=1, python=sys.executable)
    assert tip(solver, 2) == 2
    with workers.ignoring_failures():
        assert np.isnan(tip(solver, 3, start=-1.0))
    assert [tip(solver, 3), tip(solver, 2)] == [3, 2]


def test_a_factory_that_sets_globals_is_called_again_when_its_mesh_comes_back():
    solver = Function(factory="meshed.sets_a_global", processes=0)
    assert [tip(solver, length) for length in (1, 2, 1)] == [1, 2, 1]


@pytest.mark.slow
def test_threads_step_different_meshes_at_once():
    solver = Function(
        step="meshed.waits_for_the_other", processes=2, python=sys.executable, timeout=60
    )
    with ThreadPoolExecutor() as threads:
        runs = [threads.submit(copy_context().run, tip, solver, length) for length in (1, 2)]
    assert [run.result() for run in runs] == [1, 2]


@pytest.mark.parametrize(("size", "kept"), [(10, 128), (50_000, 40), (10**6, 16)])
def test_fewer_steps_are_kept_of_larger_meshes(size, kept):
    recent = Recent()
    for n in range(200):
        recent.add(str(n), n, size)
        assert recent.find("0") == 0  # which is in use throughout
    assert [n for n in range(1, 200) if recent.find(str(n))] == list(range(201 - kept, 200))


@pytest.mark.parametrize(
    "solver", [{"step": lambda u, dx: u}, {"factory": lambda mesh, dx=1: lambda u: u}]
)
def test_a_mesh_has_no_dx(solver):
    with pytest.raises(InputError, match="takes dx, but a mesh has no one spacing"):
        tip(Function(**solver, processes=0), 1)


def test_a_mesh_of_the_users_own_is_left_alone():
    solver = Function(step=lambda u, mesh=7: u + mesh)
    assert not solver.takes_any_grid
    assert Function(step=lambda u, mesh: u).takes_any_grid
    assert tip(solver, 1) == 7
    assert solve(Problem(grid=Grid(2), dt=1), Scheme(solver), np.zeros(2), [1]).u.flat[0] == 7
