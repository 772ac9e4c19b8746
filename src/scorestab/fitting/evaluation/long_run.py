"""The saved corrector far past the horizon, where no single trajectory can be checked."""

import math
from typing import Any

import torch
from torch import Tensor

from scorestab._util.progress import Progress
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import TrainingSet, Truth
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.methods import summary
from scorestab.fitting.experiment import Comparison
from scorestab.grid import Grid
from scorestab.metrics.structure import spectrum

_FRAMES = 200
_ENERGY_COMPARED = 0.999


def long_run(
    settings: Comparison, saved: Corrector, truth: Truth, train: TrainingSet, bench: Bench
) -> dict[str, Any]:
    interval = saved.score.every
    last = math.ceil(settings.long_run * truth.steps[-1] / interval) * interval
    steps = [*range(0, last, math.ceil(last / _FRAMES / interval) * interval), last]

    def run(label: str, scheme: Scheme) -> Outcome:
        with Progress(label, len(steps)) as progress:
            return bench.run(scheme, truth.u[:, 0], steps, progress, truth.given)

    ours = run("Long run", saved.scheme)
    outside = saved._guard.exceeded(ours.u.flatten(0, 1)).view(ours.u.shape[:2])
    within_horizon = torch.tensor(steps) <= truth.steps[-1]
    found = {
        "until": last * bench.problem.dt,
        "samples": len(ours.u),
        "diverged": ours.diverged,
        "out_of_range": int(outside.any(1).sum()),
        "out_of_range_within_horizon": int(outside[:, within_horizon].any(1).sum()),
    }
    if not settings.stationary:
        return found
    true, source = train.survey, "the training data"
    if settings.long_reference:
        theirs = run("Long reference run", settings.long_reference)
        true = theirs.u[:, 1:].flatten(0, 1)
        source = f"an equally long run of {summary(settings.long_reference)}"
        source += f", of which {theirs.diverged} sample(s) diverged" if theirs.diverged else ""
    return (
        found
        | _statistics(bench.problem.grid, ours.u[:, 1:].flatten(0, 1), true)
        | {"compared_with": source}
    )


def _statistics(grid: Grid, frames: Tensor, true_frames: Tensor) -> dict[str, float]:
    ours, true = (spectrum(grid, u).nanmean(0)[1:] for u in (frames, true_frames))
    modes = int((true.cumsum(0) < _ENERGY_COMPARED * true.sum()).sum()) + 1
    return {
        "mean_square_ratio": (ours.sum() / true.sum()).item(),
        "spectrum_modes": modes,
        "spectrum_gap": (ours / true - 1)[:modes].abs().max().item(),
    }
