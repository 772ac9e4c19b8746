"""The cost of a corrected run beside classical solvers, and how it grows with size."""

import itertools
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import runs
from processes import run_measured
from recorder import Figures
from torch import Tensor

import scorestab
from scorestab import Grid, Problem, Scheme, solve
from scorestab.initial import PDEBench, RandomModes
from scorestab.integrators import ETDRK4, WENO5
from scorestab.metrics import relative_l2
from timings.clock import Work, compiled_stepping, median_seconds, stepping, time_ratio

_BATCH = 128
_STEPS = 40  # a whole number of intervals for both correctors


def smooth_states(problem: Problem, count: int) -> Tensor:
    """Return states that are mild enough for every scheme here to survive."""
    return RandomModes(highest=2, amplitude=0.5).sample(problem.grid, count).to(problem.dtype)


def _stable_for_weno5(problem: Problem) -> Problem:
    """Return the problem at a tenth of its time step, where WENO-5's step costs the same."""
    return replace(problem, dt=problem.dt / 10)


def step() -> Figures:
    """How many times as fast a corrected step is as WENO-5's, in PyTorch."""
    figures = {}
    for name in ("burgers", "kdv"):
        corrector = scorestab.load(name)
        problem, u0 = corrector.problem, smooth_states(corrector.problem, _BATCH)
        weno5 = stepping(_stable_for_weno5(problem), Scheme(WENO5()), u0, _STEPS)
        figures[name] = time_ratio(weno5, stepping(problem, corrector.scheme, u0, _STEPS))
    return figures


def compiled() -> Figures:
    """How many times as fast a compiled, corrected step is as the eager one, and as WENO-5's."""
    figures = {}
    for name in ("burgers", "kdv"):
        corrector = scorestab.load(name)
        problem, u0 = corrector.problem, smooth_states(corrector.problem, _BATCH)
        works = {
            "compiled": compiled_stepping(problem, corrector.scheme, u0, _STEPS),
            "eager": stepping(problem, corrector.scheme, u0, _STEPS),
            "weno5": compiled_stepping(_stable_for_weno5(problem), Scheme(WENO5()), u0, _STEPS),
        }
        seconds = median_seconds(works)
        figures[name] = {
            f"over_{rival}": seconds[rival] / seconds["compiled"] for rival in ("eager", "weno5")
        }
    return figures


def burgers() -> Figures:
    """A corrected run of Burgers' test set, beside WENO-5 at its longest stable step and ETDRK4."""
    corrector, test = scorestab.load("burgers"), runs.experiment("burgers").splits().test
    problem, u0, horizon = corrector.problem, test.u[:, 0], 0.5

    def weno5_survives(steps: int) -> bool:
        scheme = Scheme(WENO5(), dt=horizon / steps)
        return bool(solve(problem, scheme, u0, [horizon]).blowup_time.isnan().all())

    steps = {"weno5": next(filter(weno5_survives, itertools.count(250, 10))), "etdrk4": 250}
    rivals = {
        "weno5": Scheme(WENO5(), dt=horizon / steps["weno5"]),
        "etdrk4": Scheme(ETDRK4(), dt=horizon / steps["etdrk4"]),
    }
    works = {
        name: stepping(problem, scheme, u0, problem.step_at(horizon))
        for name, scheme in (rivals | {"corrected": corrector.scheme}).items()
    }
    seconds, figures = median_seconds(works, repeats=5), {}
    for name, scheme in rivals.items():
        u = solve(problem, scheme, u0, [horizon]).u[:, 0]
        figures[name] = {
            "steps": steps[name],
            "error": relative_l2(u, test.u[:, -1]).mean().item(),
            "speedup": seconds[name] / seconds["corrected"],
        }
    return figures


def scaling() -> Figures:
    """How a Burgers run's time, and `simulate`'s memory, grow with ten times the size."""
    corrector = scorestab.load("burgers")
    problem, scheme, u0 = corrector.problem, corrector.scheme, smooth_states(corrector.problem, 100)
    longer_period = replace(problem, grid=Grid(2560, 10))  # with the same spacing
    usual = stepping(problem, scheme, u0, 25)
    larger: dict[str, Work] = {
        "samples": stepping(problem, scheme, u0.repeat(10, 1, 1), 25),
        "steps": stepping(problem, scheme, u0, 250),
        "points": stepping(longer_period, scheme, u0.repeat(1, 1, 10), 25),
    }
    figures = {size: time_ratio(work, usual, repeats=5) for size, work in larger.items()}

    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "u0.npy"), PDEBench().sample(problem.grid, 100).numpy())
        command = f"simulate --corrector burgers --every 0.004 --initial {folder}/u0.npy"
        command += f" --overwrite --out {folder}/out.h5"
        short, long = (_peak_memory(f"{command} --until {until}") for until in (1, 10))
    return figures | {"simulate_memory": long / short}


def _peak_memory(command: str) -> int:
    arguments = [sys.executable, "-m", "scorestab", *command.split()]
    return run_measured(arguments, stdout=subprocess.DEVNULL).peak_bytes
