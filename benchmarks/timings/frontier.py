"""Error against cost, for trained runs. These sections train what is missing, which is slow."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import count, islice

import runs
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from recorder import ROOT, Figures

import scorestab
from scorestab import Scheme
from scorestab.data.splits import ReferenceSolutions
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.measure import correlated_until
from scorestab.fitting.evaluation.methods import classical_methods
from scorestab.fitting.experiment import LEARNED
from scorestab.fitting.report.plots import palette, png
from scorestab.integrators import ETDRK4
from scorestab.stabilizers import ScoreStep
from timings.clock import compiled_stepping, median_seconds, stepping

PLOT = ROOT / "docs/images/frontier.png"
_PROBLEMS = ("advection", "burgers", "kdv", "nls", "ks", "kolmogorov")
_GRIDS = (72, 80, 84, 88, 90, 96, 100, 108, 112, 120, 128, 144, 160, 192)  # that suit the FFT
_FEWEST_STEPS_A_FRAME = 6  # where the search for ETDRK4's longest stable step begins
_TIMED_STEPS = 50
# By name, so that a method looks the same in every panel.
_MARKERS = {
    **dict.fromkeys(LEARNED, "o"),
    "baseline": "s",
    "tvd": "^",
    "weno5": "v",
    "spectral_filter": "D",
    "tuned_filter": "P",
    "classical_best": ">",
}


def kolmogorov() -> Figures:
    """The corrected scheme beside the cheapest ETDRK4 that stays correlated for as long."""
    corrector = scorestab.load(runs.finished("kolmogorov"))
    problem, scheme = corrector.problem, corrector.scheme
    u0 = runs.trained_experiment("kolmogorov").splits().test.u[:, 0]
    rivals = {
        f"ETDRK4 on {rival.points}² at dt = {rival.dt:.3g}": stepping(
            problem, rival, u0, _TIMED_STEPS
        )
        for rival in _spectral_rivals()
    }
    ways = {
        "pytorch": stepping(problem, scheme, u0, _TIMED_STEPS),
        "network_in_c": compiled_stepping(problem, scheme, u0, _TIMED_STEPS, solver_too=False),
        "all_in_c": compiled_stepping(problem, scheme, u0, _TIMED_STEPS),
    }
    seconds = median_seconds(rivals | ways, repeats=9)
    cheapest = min(rivals, key=seconds.__getitem__)
    return {"rival": cheapest, "speedup": {way: seconds[cheapest] / seconds[way] for way in ways}}


@cache
def _spectral_rivals() -> list[Scheme]:
    """Return ETDRK4 on the three smallest grids that last as long as the corrected scheme.

    A larger grid may be the cheaper, if its size suits the FFT better.
    """
    experiment = runs.trained_experiment("kolmogorov")
    bench, test = Bench(experiment.problem), experiment.splits().test
    # A step must divide the time between frames, so fewer frames leave the rival more choice.
    test = ReferenceSolutions(test.u[:, ::2], test.steps[::2])
    frame_dt = test.steps[1] * bench.problem.dt

    def lasts_until(scheme: Scheme) -> float | None:
        outcome = bench.run_beside(scheme, test)
        return None if outcome.diverged else correlated_until(bench, outcome.u, test)

    def lasting(target: float) -> Iterator[Scheme]:
        for points in _GRIDS:
            for steps in count(_FEWEST_STEPS_A_FRAME):
                scheme = Scheme(ETDRK4(), dt=frame_dt / steps, points=points, truncate=True)
                until = lasts_until(scheme)
                if until is not None:
                    break
            if until >= target:
                yield scheme

    corrected = scorestab.load(runs.finished("kolmogorov")).scheme
    return list(islice(lasting(lasts_until(corrected) or 0), 3))


def frontier() -> Figures:
    """Draw every method's error against its cost, for the docs. Returns the plot's points."""
    figure, points = Figure(figsize=(11, 8.5), layout="constrained"), {}
    for axes, name in zip(figure.subplots(2, 3).flat, _PROBLEMS, strict=True):
        results, seconds = runs.results(name), _seconds_by_method(name)
        methods = results["methods"]
        points[name] = {
            method: {
                "cost": seconds[method] / seconds[results["saved"]],
                "error": methods[method]["mean_error"],
            }
            for method in seconds
        }
        _draw(axes, name, points[name], {key: row["diverged"] for key, row in methods.items()})
    figure.supxlabel("time, relative to the corrected scheme")
    figure.supylabel("mean relative L2 error up to the horizon")
    PLOT.write_bytes(png(figure))
    return points


def _draw(axes: Axes, title: str, points: Figures, diverged: dict[str, int]) -> None:
    colours = palette(diverged)
    for method, point in points.items():
        if diverged[method]:
            marker, label = "x", f"{method} ({diverged[method]} diverged)"
        else:
            marker, label = _MARKERS.get(method, "<"), method
        axes.loglog(
            point["cost"], point["error"], marker, color=colours[method], label=label, alpha=0.8
        )
    axes.set(title=title, xlim=(0.02, 20))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    if absent := [method for method in diverged if diverged[method] and method not in points]:
        axes.set_xlabel(f"all diverged: {', '.join(absent)}", fontsize=7)


def _seconds_by_method(name: str) -> dict[str, float]:
    """Time a stretch of the horizon, for each method of a run that kept any sample."""
    experiment, folder = runs.trained_experiment(name), runs.finished(name)
    problem, splits, corrector = experiment.problem, experiment.splits(), scorestab.load(folder)
    schemes = classical_methods(experiment, splits.validation, Bench(problem))

    # Only the settings of `score` are needed, since weights do not change what a step costs.
    checkpoint = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)
    settings = checkpoint["state_dict"]["_extra_state"]["kept"]["score"]["settings"]
    score = ScoreStep(denoiser=corrector.score.denoiser, **settings)
    after = [stabilizer.at_interval(score.every) for stabilizer in experiment.model.dsm.after]
    schemes["score"] = Scheme(experiment.integrator, [score, *after])
    schemes[corrector.method] = corrector.scheme

    steps = min(math.lcm(score.every, corrector.score.every, 20), 60)
    if name == "kdv":  # whose intervals are the longest
        steps *= 5
    measured = runs.results(name)["methods"]
    works = {
        method: stepping(problem, scheme, splits.test.u[:, 0], steps)
        for method, scheme in schemes.items()
        if isinstance(scheme, Scheme) and measured[method]["mean_error"] is not None
    }
    return median_seconds(works, repeats=3)
