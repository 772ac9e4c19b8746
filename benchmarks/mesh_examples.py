"""Measure a corrector of the examples on meshes: python benchmarks/mesh_examples.py plate

It trains the example, unless that run is finished already. `fit` chose the weights on its test
mesh, so the corrector then runs on new meshes, in a user's loop, to ten times the horizon.
"""

import argparse
import importlib
import json
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import recorder
import torch
from matplotlib.figure import Figure
from recorder import ROOT, Figures

import scorestab
from scorestab import Mesh, Problem, Scheme, solve, workers
from scorestab.fitting.report.plots import png
from scorestab.integrators import Function

EXAMPLES = {"plate": "skfem", "block": "skfem", "heart": "fenicsx"}
_SEEDS = range(5000, 5008)  # of the new meshes and their runs. The examples use none of them
_HORIZONS = 10  # the length of a long run
_STABLE_BELOW = 1.5  # true states stay within about ±1
_MOST_ROUGHENING = 2  # of the differences along edges, over those of the reference
_AT_REST, _EXCITED = 0.01, 0.5  # the heart's voltage
_RIVAL_STEPS = (20, 30, 40, 60, 80, 120, 160, 240)  # to the horizon
_TIMINGS = 3
_FAILED_CHECK = "scorestab: in sample"  # how the warnings of a running correction begin

Step = Callable[[np.ndarray], np.ndarray]


class Sample(NamedTuple):
    """A mesh, and a reference solution [time, channel, node] on it."""

    mesh: Mesh
    frames: np.ndarray


class Case:
    """One of the examples, as its own train.py sets it up."""

    def __init__(self, name: str) -> None:
        self.name, self.folder = name, ROOT / "examples" / EXAMPLES[name]
        self.arguments = [] if name == "heart" else [name]
        sys.path.insert(0, str(self.folder))
        self.train = importlib.import_module("train")
        self.settings = self.train.settings(*self.arguments)
        self.dt = self.settings["dt"]
        self.steps = round(self.settings["until"] / self.dt)

    def new_sample(self, seed: int) -> Sample:
        """Solve one run on a new mesh, which is as large as the example's test mesh."""
        if self.name == "heart":
            mesh = Mesh(*self.train.patches.patch(self.train.TEST_WIDTH, seed))
        else:
            make_mesh, side, *_ = self.train.CASES[self.name]
            mesh = Mesh(*make_mesh(side, seed))
        reference = {"step": self.settings["step"], "refine": 1} | self.settings["reference"]
        fine = mesh.refined(reference["refine"])
        u0 = np.atleast_2d(self.settings["initial"](fine, np.random.default_rng(seed)))
        frames = rollout(self.step(fine, reference["step"]), u0, self.steps)
        return Sample(mesh, fine.resample(torch.from_numpy(frames), mesh).numpy())

    def step(self, mesh: Mesh, solver: Function) -> Step:
        problem = Problem(equation=self.settings["equation"], grid=mesh, dt=self.dt)
        return lambda u: solve(problem, Scheme(solver), u, [self.dt]).u[0, 0]

    def error(self, run: np.ndarray, sample: Sample) -> float:
        """The first channel's error by volume: over all frames for the heart, else at the last."""
        times = slice(1 if self.name == "heart" else self.steps, self.steps + 1)
        return relative_error(run[times, 0], sample.frames[times, 0], sample.mesh)


def relative_error(u: np.ndarray, true: np.ndarray, mesh: Mesh) -> float:
    """The relative L2 error by volume. It is infinite for a run that diverged."""
    error = np.sqrt(np.sum((u - true) ** 2 @ mesh.volumes) / np.sum(true**2 @ mesh.volumes))
    return float(error) if np.isfinite(error) else np.inf


def summary(errors: list[float]) -> Figures:
    return {"mean": np.mean(errors), "median": np.median(errors), "worst": max(errors)}


def rollout(step: Step, u0: np.ndarray, steps: int, correct: Step = np.asarray) -> np.ndarray:
    """The frames of a run, the initial one included. They are NaN once it has diverged."""
    frames = [u0]
    for _ in range(steps):
        u = frames[-1]
        frames.append(correct(step(u.copy())) if np.isfinite(u).all() else u * np.nan)
    return np.array(frames)


def is_unstable(run: np.ndarray, sample: Sample) -> bool:
    """Whether a run grows too large, or too rough. A correction keeps to the range of its data."""
    first, second = sample.mesh.edges.T

    def roughest(frames: np.ndarray) -> float:
        return np.linalg.norm(frames[:, 0, first] - frames[:, 0, second], axis=1).max()

    is_smooth = roughest(run) < _MOST_ROUGHENING * roughest(sample.frames)
    return not (abs(run).max() < _STABLE_BELOW and is_smooth)


def fires_from_rest(run: np.ndarray) -> bool:
    """Whether any node of heart tissue is excited after a frame in which all were at rest."""
    highest = run[:, 0].max(axis=1)
    return bool((np.logical_or.accumulate(highest < _AT_REST) & (highest > _EXCITED)).any())


def trained(case: Case, folder: Path) -> Figures:
    """Train the example into that folder, if need be, and return the figures of `fit` itself."""
    timing = folder / "minutes.json"
    if not (folder / "results.json").exists():
        if case.name == "heart":
            subprocess.run(["make", "install"], cwd=case.folder, check=True)
        script = [sys.executable, case.folder / "train.py", *case.arguments, "--run-dir", folder]
        began = time.monotonic()
        subprocess.run(script, check=True)
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = {"wall": time.monotonic() - began, "processor": usage.ru_utime + usage.ru_stime}
        timing.write_text(json.dumps({name: value / 60 for name, value in seconds.items()}))
    results = json.loads((folder / "results.json").read_text())
    speedup = results["speedup"] or {}
    speedup.pop("rival", None)  # which may hold an interpreter's path
    minutes = json.loads(timing.read_text()) if timing.exists() else None
    return {"speedup": speedup, "fitted": results["fitted_arguments"], "minutes": minutes}


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def one_factorisation(case: Case, corrector: scorestab.Corrector, samples: list[Sample]) -> Figures:
    """The rival's errors for each number of steps, and its cost over the corrected run's.

    Neither is charged for its set-up, which for the rival includes the factorisation.
    """
    solvers, until = case.train.phase_field, case.settings["until"]
    mesh, u0 = samples[0].mesh, samples[0].frames[0, 0]
    step, on_mesh = solvers.make_step(mesh), corrector.on(mesh)

    def corrected_seconds() -> float:
        correct = on_mesh.start(u0)
        return cpu_seconds(lambda: rollout(lambda c: step(c, case.dt), u0, case.steps, correct))

    def error(sample: Sample, steps: int) -> float:
        last = solvers.make_accurate_step(sample.mesh, until, steps)(sample.frames[0, 0])
        return relative_error(last, sample.frames[-1, 0], sample.mesh)

    def cost(steps: int) -> float:
        rival = solvers.make_accurate_step(mesh, until, steps)
        ratios = [cpu_seconds(lambda: rival(u0)) / corrected_seconds() for _ in range(_TIMINGS)]
        return statistics.median(ratios)

    return {
        steps: summary([error(sample, steps) for sample in samples]) | {"cost": cost(steps)}
        for steps in _RIVAL_STEPS
    }


def draw(case: Case, sample: Sample, runs: dict[str, np.ndarray]) -> bytes:
    """Draw the first channel at the horizon: the reference's, and that of each run."""
    panels = {"the reference": sample.frames}
    panels |= {f"{name}: error {case.error(run, sample):.1%}": run for name, run in runs.items()}
    colours = {"cmap": "magma", "vmin": 0} if case.name == "heart" else {"vmin": -1}
    figure = Figure(figsize=(2.9 * len(panels), 3.3), layout="constrained")
    triangles = *sample.mesh.points.T, sample.mesh.cells
    for axes, (title, run) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.tripcolor(*triangles, run[case.steps, 0], shading="gouraud", vmax=1, **colours)
        axes.triplot(*triangles, color="white", linewidth=0.2, alpha=0.4)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    return png(figure)


def on_new_meshes(case: Case, corrector: scorestab.Corrector) -> tuple[Figures, bytes | None]:
    """Score the corrector on new meshes, and in 2D draw the run whose error is the median."""
    samples, solver = [case.new_sample(seed) for seed in _SEEDS], case.settings["step"]
    fitted = replace(solver, arguments=dict(corrector.fitted_arguments))

    def uncorrected(solver: Function) -> list[np.ndarray]:
        return [rollout(case.step(mesh, solver), true[0], case.steps) for mesh, true in samples]

    def corrected(mesh: Mesh, true: np.ndarray) -> tuple[np.ndarray, bool]:
        """A long run, and whether it failed one of the corrector's checks."""
        correct = corrector.on(mesh).start(true[0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", _FAILED_CHECK)
            run = rollout(case.step(mesh, fitted), true[0], _HORIZONS * case.steps, correct)
        return run, any(str(warning.message).startswith(_FAILED_CHECK) for warning in caught)

    runs = {"bare": uncorrected(solver)}
    if fitted.arguments:
        runs["calibrated"] = uncorrected(fitted)
    long_runs, warned = zip(*(corrected(*sample) for sample in samples), strict=True)
    runs["corrected"] = long_runs
    errors = {name: list(map(case.error, runs[name], samples)) for name in runs}
    figures = {
        "runs": len(samples),
        "nodes": round(np.mean([sample.mesh.size for sample in samples])),
        "errors": {name: summary(errors[name]) for name in errors},
        "unstable": sum(map(is_unstable, long_runs, samples)),
        "warned": sum(warned),
    }
    if case.name == "heart":
        figures["fired_from_rest"] = sum(map(fires_from_rest, long_runs))
    else:
        figures["one_factorisation"] = one_factorisation(case, corrector, samples)
    if samples[0].mesh.ndim == 3:
        return figures, None
    median = np.argsort(errors["corrected"])[len(samples) // 2]
    return figures, draw(case, samples[median], {name: runs[name][median] for name in runs})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=EXAMPLES)
    parser.add_argument("--run-dir", type=Path, help="by default runs/paper/mesh_CASE")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", _FAILED_CHECK)  # those of the long runs are counted

    case = Case(options.case)
    folder = (options.run_dir or ROOT / f"runs/paper/mesh_{case.name}").resolve()
    of_fit = trained(case, folder)
    with workers.scope():
        figures, picture = on_new_meshes(case, scorestab.load(folder))
    command = f"python benchmarks/mesh_examples.py {case.name}"
    recorder.record(f"mesh_examples/{case.name}", figures | of_fit, command=command, threads=1)
    if picture:
        (ROOT / f"docs/images/mesh_{case.name}.png").write_bytes(picture)


if __name__ == "__main__":
    main()
