"""Measure correctors of the heart example: python benchmarks/heart.py sheet RUN [RUN ...]

Each RUN is the folder of a finished run of examples/heart/train.py. It is scored on the test set,
timed beside the expert's solver on one thread, and run on to ten times the horizon. The expert's
solver is fitted first, unless results/heart holds its fit. With --refit, that fit is improved.
"""

import argparse
import json
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import heart_expert
import numpy as np
import recorder
import torch
import yaml
from heart_cases import Case, Sample, expert, measures, scores, summary, train, waves
from heart_expert import Expert
from matplotlib.figure import Figure
from recorder import ROOT, Figures

import scorestab
from scorestab import Scheme, solve
from scorestab.fitting.report.plots import png

PICTURE = ROOT / "docs/images/heart.png"
# The reference's stand-in for long runs, which examples/heart/test_against_finitewave.py checks.
_STAND_IN = Expert(1 / waves.SPACING, 1 / expert.STAND_IN_DT, expert.STAND_IN)
_HORIZONS = 10  # the length of a long run
_OUTLINE = {"colors": "white", "linewidths": 0.8, "linestyles": "solid"}  # of the true wave
_TIMINGS = 5
_FAILED_CHECK = "scorestab: in sample"  # how the warnings of a running correction begin
_FEW = 2  # samples for timings and long runs, where each takes the best part of a minute


class Corrected:
    """A run's corrector, in the loop that a user would write.

    Attributes:
        method: What takes the step ahead of the network: "finitewave", "c", or "alone" for nothing.
        over_refining: The speed-up that `fit` measured, with the name of its solver.
    """

    def __init__(self, case: Case, folder: Path) -> None:
        integrator = yaml.safe_load((folder / "config.yaml").read_text())["integrator"]
        solver = "finitewave" if "finitewave_solver" in str(integrator) else "c"
        self._case, self._corrector = case, scorestab.load(folder)
        if self._corrector.problem.dt * self._corrector.score.every != case.dt:
            raise SystemExit(f"{folder} does not correct every {case.dt} ms, as the example does.")
        self.method = solver if self._corrector.needs_solver else "alone"
        results = folder / "results.json"  # a run that skipped its comparison has none
        speedup = json.loads(results.read_text())["speedup"] if results.exists() else None
        self.over_refining = (speedup or {}) | {"solver": solver}
        self.over_refining.pop("rival", None)  # which holds the interpreter's path

    def start(self, sample: Sample, frames: int | None = None) -> Iterator[np.ndarray]:
        """Set a run up. The iterator takes its steps, by default as many as the sample has."""
        fixed = dict.fromkeys(self._corrector.problem.equation.fixed, sample.fluid)
        step, correct = self._step(fixed), self._corrector.start(sample.frames[0], fixed=fixed)

        def states(u: np.ndarray) -> Iterator[np.ndarray]:
            for _ in range(frames or len(sample.frames) - 1):
                u = correct(step(u))
                yield u

        return states(sample.frames[0])

    def run(self, sample: Sample, frames: int | None = None) -> np.ndarray:
        """The voltage [time, 1, *space]."""
        return np.array([sample.frames[0, :1], *(u[:1] for u in self.start(sample, frames))])

    def _step(self, fixed: dict[str, np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        corrector, dt = self._corrector, self._case.dt
        if self.method == "alone":
            return lambda u: u
        if self.method == "c":
            return partial(expert.step, dt=dt, dx=1, **fixed, **corrector.fitted_arguments)
        finitewave = replace(train.settings()["step"], arguments=corrector.fitted_arguments)
        return lambda u: solve(corrector.problem, Scheme(finitewave), u, [dt]).u[0, 0]


def seconds(steps: Iterator[np.ndarray]) -> float:
    """The time that the steps of a run take, once it is set up."""
    began = time.perf_counter()
    for _ in steps:
        pass
    return time.perf_counter() - began


def relative_costs(
    corrected: Corrected, rivals: dict[str, Expert], samples: list[Sample], dt: float
) -> dict[str, float]:
    """Each rival's time over the corrected run's, as the median of rounds that time them in turn.

    The network skips tissue at rest, so it is timed on every sample. A rival's time is the same
    for all.
    """
    frames, costs = len(samples[0].frames) - 1, {name: [] for name in rivals}
    for _ in range(_TIMINGS):
        ours = statistics.mean(seconds(corrected.start(sample)) for sample in samples)
        for name, rival in rivals.items():
            costs[name].append(seconds(rival.voltages(rival.start(samples[0]), frames, dt)) / ours)
    return {name: statistics.median(ratios) for name, ratios in costs.items()}


def speedup(error: float, rival_errors: dict[str, float], costs: dict[str, float]) -> Figures:
    """The cost at which the expert's solver reaches our error, over our own cost.

    It is interpolated, in logarithms, from the cheapest rival that is as accurate towards the best
    cheaper one, as if every grid and step between them were there too. If no rival is as accurate,
    the cost of the best is a lower bound.
    """
    accurate = [name for name in costs if rival_errors[name] <= error]
    rival = min(accurate, key=costs.get) if accurate else min(costs, key=rival_errors.get)
    times, cheaper = costs[rival], [name for name in costs if costs[name] < costs[rival]]
    if accurate and cheaper:
        pair = rival, min(cheaper, key=rival_errors.get)
        errors, log_costs = (np.log([of[name] for name in pair]) for of in (rival_errors, costs))
        times = float(np.exp(np.interp(np.log(error), errors, log_costs)))
    return {
        "times": times,
        "bound": not accurate,
        "rival": rival,
        "rival_error": rival_errors[rival],
        "rival_cost": costs[rival],
    }


def long_runs(
    corrected: Corrected, samples: list[Sample], true_period: Callable[[int], float], dt: float
) -> Figures:
    """Run the samples, and tissue at rest, to ten times the horizon."""
    frames = _HORIZONS * (len(samples[0].frames) - 1)
    at_rest = np.multiply.outer(waves.resting_state().astype(float), samples[0].fluid)
    runs = [
        corrected.run(sample, frames)
        for sample in (*samples, samples[0]._replace(frames=at_rest[None]))
    ]
    spirals = [place for place in range(len(samples)) if not np.isnan(true_period(place))]
    period_errors = [
        abs(lasting_period(runs[place], dt) / true_period(place) - 1) for place in spirals
    ]
    kept = [error for error in period_errors if not np.isnan(error)]
    return {
        "runs": len(runs),
        "diverged": sum(not np.isfinite(run).all() for run in runs),
        "fired_from_rest": sum(map(measures.fires_from_rest, runs)),
        "spirals": len(spirals),
        "spirals_lost": len(spirals) - len(kept),
        "period_error": summary(kept) if kept else None,
    }


def lasting_period(run: np.ndarray, dt: float) -> float:
    """The period of a long run after its first horizon, or NaN if its waves have died."""
    return (
        measures.period(run[len(run) // _HORIZONS :], dt) if measures.survives(run, dt) else np.nan
    )


def draw(samples: list[Sample], coarse: Expert, runs: list[np.ndarray], dt: float) -> bytes:
    """Draw the end of the run whose error is the median of those that end with a spiral."""
    errors = {
        place: measures.voltage_error(runs[place][1:], true[1:])
        for place, (_, true, _) in enumerate(samples)
        if measures.survives(true, dt)
    }
    place = sorted(errors, key=errors.get)[len(errors) // 2]
    true = samples[place].frames
    others = {"a fitted solver": coarse.run(samples[place], dt), "with scorestab": runs[place]}
    panels = {f"the true spiral after {dt * (len(true) - 1):g} ms\nsolved at 0.25 mm": true}
    for title, run in others.items():
        panels[f"{title}, at 1 mm\nerror {measures.voltage_error(run[1:], true[1:]):.1%}"] = run

    figure = Figure(figsize=(8.6, 3.3), layout="constrained")
    for axes, (title, run) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        image = axes.imshow(run[-1, 0].T, origin="lower", cmap="magma", vmin=-90, vmax=20)
        axes.contour(true[-1, 0].T, [measures.THRESHOLD], **_OUTLINE)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label="voltage, mV", shrink=0.8)
    return png(figure)


def over_the_expert(
    corrected: Corrected, errors: Figures, frontier: Figures, split: str, case: Case
) -> Figures:
    """The speed-up at an equal mean error, and at an equal median."""
    scored = {
        name: entry[split] for name, entry in frontier.items() if not entry[split]["diverged"]
    }
    rivals = {name: heart_expert.from_figures(frontier[name]) for name in scored}
    timed = case.held_out(split)[: _FEW if corrected.method == "finitewave" else None]
    costs = relative_costs(corrected, rivals, timed, case.dt)
    return {
        by: speedup(errors[by], {name: scored[name]["voltage"][by] for name in scored}, costs)
        for by in ("mean", "median")
    } | {"costs": costs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=train.CASES)
    parser.add_argument("runs", nargs="*", type=Path, metavar="RUN")
    parser.add_argument(
        "--validation", action="store_true", help="use the validation set, and record no run"
    )
    parser.add_argument("--refit", action="store_true", help="go on fitting the expert's solver")
    parser.add_argument("--no-long-runs", action="store_true", help="leave those out")
    parser.add_argument(
        "--picture", nargs="?", const=PICTURE, type=Path, help="draw the first run of the sheet"
    )
    options = parser.parse_args()
    if options.picture and options.case != "sheet":
        parser.error("--picture draws the case `sheet` alone")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", _FAILED_CHECK)  # those of the scored runs are recorded

    case, split = Case(options.case), "validation" if options.validation else "test"
    candidates = [Corrected(case, folder) for folder in options.runs]
    frontier, samples = heart_expert.frontier(case, options.refit), case.held_out(split)
    spirals_first = sorted(
        samples, key=lambda sample: not measures.survives(sample.frames, case.dt)
    )

    @cache
    def true_period(place: int) -> float:
        sample = spirals_first[place]
        if not measures.survives(sample.frames, case.dt):
            return np.nan
        frames = _HORIZONS * (len(sample.frames) - 1)
        return lasting_period(_STAND_IN.run(sample, case.dt, frames), case.dt)

    for folder, corrected in zip(options.runs, candidates, strict=True):
        with warnings.catch_warnings(record=True) as failed_checks:
            warnings.filterwarnings("always", _FAILED_CHECK)
            runs = [corrected.run(sample) for sample in samples]
        figures = scores(runs, samples, case.dt) | {"over_refining": corrected.over_refining}
        figures["warnings"] = [str(warning.message) for warning in failed_checks]
        figures["over_expert"] = over_the_expert(
            corrected, figures["voltage"], frontier, split, case
        )
        if not options.no_long_runs:
            costly = corrected.method == "finitewave" or case.name == "slab"
            chosen = spirals_first[: _FEW if costly else None]
            figures["long_run"] = long_runs(corrected, chosen, true_period, case.dt)
        print(folder, json.dumps(figures, indent=2), flush=True)
        if not options.validation:
            command = f"python benchmarks/heart.py {case.name} RUN"
            name = f"heart/{case.name}_{corrected.method}"
            recorder.record(name, figures, command=command, threads=1)
        if options.picture and corrected is candidates[0]:
            coarsest = min(frontier.values(), key=lambda entry: entry["cells_per_mm"])
            coarse = heart_expert.from_figures(coarsest)
            options.picture.write_bytes(draw(samples, coarse, runs, case.dt))


if __name__ == "__main__":
    main()
