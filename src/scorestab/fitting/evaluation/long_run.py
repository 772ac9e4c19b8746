"""The saved corrector far past the horizon, where no single trajectory can be checked."""

import math

import torch
from torch import Tensor

from scorestab._util.progress import Progress
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector, guard_of
from scorestab.data.splits import ReferenceSolutions, TrainingSet
from scorestab.errors import NotApplicableError
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.describe import describe_scheme
from scorestab.fitting.evaluation.results import LongRun, StationaryLongRun
from scorestab.fitting.experiment import Comparison
from scorestab.grid import Domain
from scorestab.metrics.structure import spectrum

_MOST_FRAMES = 200  # more would give steadier statistics, and take more memory
# Spectra are compared in the lowest modes that hold this share. In the faint modes past them, a
# large relative error means little.
SHARE_OF_ENERGY_COMPARED = 0.999


def long_run(
    settings: Comparison,
    saved: Corrector,
    test: ReferenceSolutions,
    train: list[TrainingSet],
    bench: Bench,
) -> LongRun:
    """Run the corrector on past the horizon, and count the samples that blow up or stray.

    For a stationary problem, its statistics are also compared with those of reference solutions on
    its grid, or of the config's `long_reference`.
    """
    horizon = test.steps[-1]
    steps = _frame_steps(settings.long_run * horizon, saved.score.every)

    def run(label: str, scheme: Scheme) -> Outcome:
        with Progress(label, len(steps)) as progress:
            return bench.run(scheme, test.u[:, 0], steps, progress, test.setting)

    corrected = run("Long run", saved.scheme)
    out_of_range = guard_of(saved).exceeded(corrected.u.flatten(0, 1)).view(corrected.u.shape[:2])
    within_horizon = torch.tensor(steps) <= horizon
    counts = LongRun(
        until=steps[-1] * bench.problem.dt,
        samples=len(corrected.u),
        diverged=corrected.diverged,
        out_of_range=int(out_of_range.any(1).sum()),
        out_of_range_within_horizon=int(out_of_range[:, within_horizon].any(1).sum()),
    )
    if not settings.stationary:
        return counts

    grid = bench.problem.grid
    true_states, source = _reference_states(grid, train, test)
    if settings.long_reference:
        reference = run("Long reference run", settings.long_reference)
        true_states = _later_states(reference)
        source = f"an equally long run of {describe_scheme(settings.long_reference)}"
        if reference.diverged:
            source += f", of which {reference.diverged} sample(s) diverged"
    return _with_statistics(counts, grid, _later_states(corrected), true_states, source)


def _reference_states(
    grid: Domain, train: list[TrainingSet], test: ReferenceSolutions
) -> tuple[Tensor, str]:
    """Reference states on `grid`, and what they are called. Another domain has other modes."""
    for training_set in train:
        if training_set.problem.grid == grid:
            return training_set.survey, "the training data"
    return test.u.flatten(0, 1), "the test data"


def _frame_steps(least_steps: float, interval: int) -> list[int]:
    """The steps of a run of at least that length at which to keep a frame, each just corrected."""
    last = math.ceil(least_steps / interval) * interval
    stride = math.ceil(last / _MOST_FRAMES / interval) * interval
    return [*range(0, last, stride), last]


def _later_states(outcome: Outcome) -> Tensor:
    """[state, channel, *space]: every frame of every sample, but for the initial conditions."""
    return outcome.u[:, 1:].flatten(0, 1)


def _with_statistics(
    counts: LongRun, grid: Domain, states: Tensor, true_states: Tensor, source: str
) -> StationaryLongRun:
    """Add how the mean spectrum compares with the true one. Mode 0, the mean, is left out.

    Where there are no spectra, only their sums are compared, which are the variances.
    """
    try:
        energy, true = (spectrum(grid, u).nanmean(0)[1:] for u in (states, true_states))
    except NotApplicableError:
        energy, true = (_mean_variance(grid, u) for u in (states, true_states))
        modes, gap = 0, math.nan
    else:
        modes = int((true.cumsum(0) < SHARE_OF_ENERGY_COMPARED * true.sum()).sum()) + 1
        gap = (energy / true - 1)[:modes].abs().max().item()
    return StationaryLongRun(
        **vars(counts),
        mean_square_ratio=(energy.sum() / true.sum()).item(),
        spectrum_modes=modes,
        spectrum_gap=gap,
        compared_with=source,
    )


def _mean_variance(grid: Domain, states: Tensor) -> Tensor:
    """[channel]: the mean square of a state about its own mean, as a mean over the states."""
    about_mean = states - grid.weighted(states).mean(grid.dims, keepdim=True)
    return grid.weighted(about_mean.abs().square()).mean(grid.dims).nanmean(0)
