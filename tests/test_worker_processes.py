"""A worker behaves as a process that its user had started would."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from importlib import import_module
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path

import numpy as np
import pytest

from scorestab import Grid, InputError, Problem, Scheme, solve
from scorestab.integrators import Function

SOLVER = """
import atexit, ctypes, multiprocessing, os, signal, subprocess, time

def build():
    return lambda name: globals()[name]()

def ends_its_program():
    program = subprocess.Popen(["sleep", "5"])
    program.terminate()
    return program.wait()

def sleep(started):
    started.set()
    time.sleep(5)

def ends_its_fork():
    context = multiprocessing.get_context("fork")
    started = context.Event()
    fork = context.Process(target=sleep, args=[started])
    fork.start()
    started.wait()
    fork.terminate()
    fork.join()
    return fork.exitcode

def is_signalled():
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        os.kill(os.getpid(), number)
    return "alive"

def hangs_beside_a_program():
    program = subprocess.Popen(["sleep", "60"])
    print(os.getpid(), program.pid, flush=True)
    ctypes.PyDLL(None).sleep(60)  # with the interpreter's lock

def prints():
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    print("unfinished", end=" ")

def prints_and_crashes():
    print("last words")
    os.kill(os.getpid(), signal.SIGKILL)

def keeps_a_file_open():
    global file
    file = open("solver.log", "w")
    file.write("buffered")
    atexit.register(os.mkdir, "tidied")

def cores():
    ctypes.CDLL(os.environ["OPENMP"])  # which could bind this worker too
    return sorted(os.sched_getaffinity(0))

def variables():
    return [name for name in os.environ if "MPI" in name or "PMI" in name]
"""
MAIN = """
import json, sys, solver
from scorestab.workers import Pool
pool = Pool(solver.build, 1)
print(json.dumps([answer.failure or answer.value for answer in pool.map(sys.argv[1:])]))
"""
DOUBLES = """
def factory(grid):
    return lambda u: 2 * u
"""


@pytest.fixture(autouse=True)
def _programs(_in_an_empty_folder, monkeypatch):
    Path("solver.py").write_text(SOLVER)
    Path("main.py").write_text(MAIN)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)


def has_ended(process):
    try:
        return " Z " in Path(f"/proc/{process}/stat").read_text()
    except OSError:
        return True


def test_a_worker_ignores_a_schedulers_signals_and_the_solvers_programs_do_not(shell):
    output = shell("python main.py is_signalled ends_its_program ends_its_fork").stdout
    assert json.loads(output) == ["alive", -signal.SIGTERM, -signal.SIGTERM]


def test_the_solvers_programs_end_with_a_command_that_is_killed():
    command = [sys.executable, "main.py", "hangs_beside_a_program"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as main:
        worker, program = map(int, main.stdout.readline().split())
        main.kill()
    deadline = time.monotonic() + 10
    while not (has_ended(worker) and has_ended(program)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_the_solvers_prints_reach_a_pipe(shell):
    lines = shell("python main.py prints prints_and_crashes").stdout.splitlines()
    assert lines[:-1] == ["from Python", "from C", "unfinished last words"]


def test_a_worker_closes_its_files_and_runs_its_exit_handlers(shell):
    shell("python main.py keeps_a_file_open")
    assert Path("solver.log").read_text() == "buffered"
    assert Path("tidied").exists()


@pytest.mark.slow
def test_a_worker_has_all_the_cores_although_openmp_binds_its_parent(shell, monkeypatch):
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) == 1:
        pytest.skip("needs two cores")
    monkeypatch.setenv("OMP_PROC_BIND", "true")
    monkeypatch.setenv("OPENMP", re.search(r"/.*libgomp.*", Path("/proc/self/maps").read_text())[0])
    is_bound = "import os, torch; assert len(os.sched_getaffinity(0)) == 1"
    Path("main.py").write_text(is_bound + MAIN)
    assert json.loads(shell("python main.py cores").stdout) == [cores]


def test_a_worker_keeps_the_users_mpi_settings_and_not_the_launchers(shell):
    launchers = ["PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_MCA_ess"]
    users = ["OMPI_MCA_btl", "MPICH_ASYNC_PROGRESS"]
    environment = os.environ | dict.fromkeys(launchers + users, "1")
    (variables,) = json.loads(shell("python main.py variables", env=environment).stdout)
    assert set(variables) & {*launchers, *users} == set(users)


@pytest.mark.parametrize("name", ["package.inner", pytest.param("helper", marks=pytest.mark.slow)])
def test_a_factory_that_needs_a_module_loaded_by_path_runs_here_or_names_the_remedy(
    name, tmp_path, monkeypatch
):
    Path("package").mkdir()
    Path("package/__init__.py").touch()
    Path("elsewhere.txt").write_text(DOUBLES)
    Path("needs_helper.py").write_text("import helper" + DOUBLES)
    monkeypatch.syspath_prepend(tmp_path)
    spec = spec_from_loader(name, SourceFileLoader(name, str(tmp_path / "elsewhere.txt")))
    module = module_from_spec(spec)
    monkeypatch.setitem(sys.modules, name, module)
    spec.loader.exec_module(module)
    if name == "helper":
        module = import_module("needs_helper")

    def doubled(processes):
        scheme = Scheme(Function(factory=module.factory, processes=processes))
        return solve(Problem(grid=Grid(4), dt=1.0), scheme, np.ones(4, "f"), [1]).u.flat[0]

    assert doubled(processes=None) == 2
    with pytest.raises(InputError, match=f"{name} by its name.*sys.path. Set processes to 0"):
        doubled(processes=1)
