"""Error against cost, for the trained runs. These sections train what is missing, which is slow."""

import math
from collections.abc import Iterator
from itertools import count, cycle, islice
from pathlib import Path

import runs
import torch
from matplotlib.figure import Figure

import scorestab
from scorestab import Scheme
from scorestab._util import files
from scorestab._util.fingerprint import fingerprint
from scorestab.data.cache import digest
from scorestab.data.splits import Truth
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.compare import correlated_until
from scorestab.fitting.evaluation.journal import Journal
from scorestab.fitting.evaluation.methods import classical_methods
from scorestab.fitting.experiment import LEARNED, Experiment
from scorestab.fitting.report.plots import palette, png
from scorestab.integrators import ETDRK4
from scorestab.stabilizers import ScoreStep
from timings.clock import medians, stepping, stepping_compiled
from timings.native import on_one_thread

PLOT = Path("runs/bench/frontier.png")
PROBLEMS = ("advection", "burgers", "kdv", "nls", "ks", "kolmogorov")
GRIDS = (72, 80, 84, 88, 90, 96, 100, 108, 112, 120, 128, 144, 160, 192)


def _experiment(name: str) -> Experiment:
    runs.results(name)
    return read_experiment([f"--config={runs.FOLDER / name / 'config.yaml'}"])


@on_one_thread
def kolmogorov() -> Iterator[tuple[str, str]]:
    """Beside the cheapest ETDRK4 grid and step that stay correlated as long as we do."""
    experiment, corrector = _experiment("kolmogorov"), scorestab.load(runs.FOLDER / "kolmogorov")
    bench, test = Bench(experiment.problem), experiment.splits().test
    # A step must divide the time between frames, so fewer frames leave the rival more choice.
    test = Truth(test.u[:, ::2], test.steps[::2])
    u0, frame = test.u[:, 0], test.steps[1] * bench.problem.dt

    def lasts(scheme: Scheme) -> float:
        def run() -> float:
            outcome = bench.run(scheme, u0, test.steps)
            return 0 if outcome.diverged else correlated_until(bench, outcome.u, test)

        return Journal(PLOT.with_name("journal"), digest(test.u)).remember(fingerprint(scheme), run)

    def longest_stable_step(points: int) -> tuple[Scheme, float]:
        schemes = (Scheme(ETDRK4(), dt=frame / n, points=points, truncate=True) for n in count(6))
        return next((scheme, until) for scheme in schemes if (until := lasts(scheme)))

    ours = lasts(corrector.scheme)
    # A larger grid may be the cheaper, if its size suits the FFT better.
    enough = (found for found in map(longest_stable_step, GRIDS) if found[1] >= ours)
    rivals = {
        f"ETDRK4 on {scheme.points}² at dt = {scheme.dt:.3g}, to t = {until:.1f}": scheme
        for scheme, until in islice(enough, 3)
    }
    works = {name: stepping(bench.problem, scheme, u0, 50) for name, scheme in rivals.items()}
    ways = {
        "in PyTorch": stepping(bench.problem, corrector.scheme, u0, 50),
        "the network in C": stepping_compiled(bench.problem, corrector.scheme, u0, 50, False),
        "all in C": stepping_compiled(bench.problem, corrector.scheme, u0, 50),
    }
    seconds = medians(works | ways, 9)
    cheapest = min(rivals, key=seconds.__getitem__)
    for how in ways:
        yield (
            f"Kolmogorov flow, {how}, correlated to t = {ours:.1f}, beside {cheapest}",
            f"{seconds[cheapest] / seconds[how]:.1f}× as fast",
        )


def frontier() -> Iterator[tuple[str, str]]:
    figure = Figure(figsize=(11, 8.5), layout="constrained")
    for ax, name in zip(figure.subplots(2, 3).flat, PROBLEMS, strict=True):
        rows, costs = runs.results(name)["methods"], _costs(name)
        markers, colours = cycle("s^vDP<>"), palette(rows)
        for method, seconds in costs.items():
            point = seconds / costs["score_finetuned"], rows[method]["mean_error"]
            lost = rows[method]["diverged"]
            marker = "x" if lost else "o" if method in LEARNED else next(markers)
            label = method + (f" ({lost} diverged)" if lost else "")
            ax.loglog(*point, marker, color=colours[method], label=label, alpha=0.8)
        ax.set(title=name, xlim=(0.02, 20))
        ax.grid(alpha=0.3)
        ax.legend(
            fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False
        )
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
