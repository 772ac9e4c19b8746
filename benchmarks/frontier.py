"""Error against cost, for the trained runs. These sections train what is missing, which is slow."""

import math
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import runs
import torch
from matplotlib.figure import Figure
from timing import medians, ratio, stepping

import scorestab
from scorestab import Scheme, files
from scorestab.cli.parser import read_experiment
from scorestab.evaluation.compare import correlated_until
from scorestab.evaluation.methods import classical_methods
from scorestab.evaluation.trial import Bench
from scorestab.experiment import LEARNED, Experiment
from scorestab.integrators import ETDRK4
from scorestab.report.plots import colour, png
from scorestab.stabilizers import ScoreStep

PLOT = Path("runs/bench/frontier.png")
PROBLEMS = ("advection", "burgers", "kdv", "nls", "ks", "kolmogorov")


def _experiment(name: str) -> Experiment:
    runs.results(name)
    return read_experiment([f"--config={runs.FOLDER / name / 'config.yaml'}"])


def kolmogorov() -> Iterator[tuple[str, str]]:
    """The coarsest ETDRK4 grid, at its longest step, that stays correlated as long as we do."""
    experiment, corrector = _experiment("kolmogorov"), scorestab.load(runs.FOLDER / "kolmogorov")
    bench, test = Bench(experiment.problem), experiment.splits().test
    u0, frame = test.u[:, 0], test.steps[1] * bench.problem.dt

    def lasts(scheme: Scheme) -> float:
        outcome = bench.run(scheme, u0, test.steps)
        return 0 if outcome.diverged else correlated_until(bench, outcome.u, test)

    ours, steps = lasts(corrector.scheme), 2
    for points in (80, 90, 96, 100, 108, 112, 120, 128, 144, 160, 192):
        while not (
            theirs := lasts(
                rival := Scheme(ETDRK4(), dt=frame / steps, points=points, truncate=True)
            )
        ):
            steps += 1
        if theirs >= ours:
            break
    gain = ratio(
        *(stepping(bench.problem, s, u0, 10 * test.steps[1]) for s in (rival, corrector.scheme))
    )
    yield (
        f"Kolmogorov flow, correlated to t = {ours:.1f}, beside ETDRK4 on {points}² at dt = "
        f"{frame / steps:.3g}, to t = {theirs:.1f}",
        f"{gain:.1f}× as fast",
    )


def frontier() -> Iterator[tuple[str, str]]:
    figure = Figure(figsize=(11, 7), layout="constrained")
    for ax, name in zip(figure.subplots(2, 3).flat, PROBLEMS, strict=True):
        rows, costs = runs.results(name)["methods"], _costs(name)
        markers = cycle("s^vDP<>")
        for method, seconds in costs.items():
            point = seconds / costs["score_finetuned"], rows[method]["mean_error"]
            lost = rows[method]["diverged"]
            marker = "x" if lost else "o" if method in LEARNED else next(markers)
            label = method + (f" ({lost} diverged)" if lost else "")
            ax.loglog(*point, marker, color=colour(method), label=label, alpha=0.8)
        ax.set(title=name, xlim=(0.02, 20))
        ax.grid(alpha=0.3)
        ax.legend(fontsize=7, loc="best")
        if lost := [m for m, row in rows.items() if row["diverged"] and m not in costs]:
            ax.set_xlabel(f"all diverged: {', '.join(lost)}", fontsize=7)
    figure.supxlabel("time, relative to score_finetuned")
    figure.supylabel("mean relative L2 error up to the horizon")
    files.write(PLOT, png(figure))
    yield "error against cost", str(PLOT)


def _costs(name: str) -> dict[str, float]:
    """Seconds for a stretch of the horizon, for each method that kept any sample."""
    experiment, results = _experiment(name), runs.results(name)
    problem, splits = experiment.problem, experiment.splits()
    methods = classical_methods(experiment, splits.validation, Bench(problem))
    corrector = scorestab.load(runs.FOLDER / name)
    checkpoint = torch.load(runs.FOLDER / name / "checkpoints/last.ckpt", weights_only=True)
    settings = checkpoint["state_dict"]["_extra_state"]["kept"]["score"]["settings"]
    # The weights do not change what a step costs.
    score = ScoreStep(denoiser=corrector.score.denoiser, **settings)
    after = [stabilizer.at_interval(score.every) for stabilizer in experiment.model.dsm.after]
    methods |= {
        "score": Scheme(experiment.integrator, [score, *after]),
        corrector.method: corrector.scheme,
    }
    steps = min(math.lcm(score.every, corrector.score.every, 20), 60) * (5 if name == "kdv" else 1)
    return medians(
        {
            method: stepping(problem, scheme, splits.test.u[:, 0], steps)
            for method, scheme in methods.items()
            if isinstance(scheme, Scheme) and results["methods"][method]["mean_error"] is not None
        },
        repeats=3,
    )
