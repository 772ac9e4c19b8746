"""A scheme's error and time on some samples: one point in a plot of work against precision."""

import os
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.data.generate import coarser
from scorestab.data.splits import ReferenceSolutions
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.experiment import Experiment
from scorestab.integrators.function import takes_samples_singly

_TIMED_SAMPLES = 4  # of a reference that takes one at a time, and so costs the same for each


class Trial(NamedTuple):
    """One timed run of a scheme.

    Attributes:
        error: The mean error of the samples that never blew up. It is NaN if all did.
        diverged: How many samples blew up.
        seconds: The time that a run to the horizon takes.
        level: How far the scheme is along its sequence of refinements, if it is in one.
        errors: Each sample's error, or NaN if it blew up.
        share_run: The share of `seconds` that was spent, since a run ends once all is lost.
    """

    scheme: Scheme
    error: float
    diverged: int
    seconds: float
    level: float = 0
    errors: tuple[float, ...] = ()
    share_run: float = 1

    @property
    def seconds_spent(self) -> float:
        return self.seconds * self.share_run

    def first(self, samples: int) -> "Trial":
        """The run of its first samples, for a solver that takes one at a time and lost none."""
        errors = self.errors[:samples]
        seconds = self.seconds * len(errors) / len(self.errors)
        return self._replace(error=fmean(errors), seconds=seconds, errors=errors)

    def matches(self, target: "Trial") -> bool:
        """Whether this run is at least as accurate. A lost sample outweighs any error."""
        if self.diverged != target.diverged:
            return self.diverged < target.diverged
        return not self.error > target.error  # so that two runs that lost all are equal

    def improves_on(self, coarser: "Trial", share: float = 1) -> bool:
        """Whether this run has less than `share` of a coarser run's error.

        Any run improves on one that blew up, since the next refinement might be the stable one.
        """
        if coarser.diverged:
            return True
        return not self.diverged and self.error < share * coarser.error


def run_trial(
    bench: Bench, scheme: Scheme, references: ReferenceSolutions, compiler: Compiler | None = None
) -> Trial:
    """Time a scheme and measure its error, from the initial conditions of `references`."""
    warm_up(bench, scheme, references, compiler)
    outcome = bench.run_beside(scheme, references, compiler=compiler)
    horizon = references.steps[-1] * bench.problem.dt
    share_run = outcome.blowup_time.nan_to_num(horizon).max().item() / horizon
    errors = bench.errors_by_sample(outcome, references)
    return Trial(
        scheme,
        error=errors[outcome.survived].mean().item(),
        diverged=outcome.diverged,
        seconds=outcome.seconds / share_run,
        errors=tuple(errors.tolist()),
        share_run=share_run,
    )


def warm_up(
    bench: Bench, scheme: Scheme, references: ReferenceSolutions, compiler: Compiler | None = None
) -> None:
    """Take one step ahead of a timed run, since a solver may compile itself on a new grid.

    It takes a sample for each core, as each worker has a solver of its own.
    """
    few = references.first(os.cpu_count())
    bench.run(replace(scheme, dt=None), few.u[:, 0], [1], setting=few.setting, compiler=compiler)


def reference_trial(
    experiment: Experiment, bench: Bench, references: ReferenceSolutions
) -> Trial | None:
    """The reference scheme as a rival with no error, if it is the user's own solver refined.

    No corrector can be truly more accurate, so its cost is a ceiling on the speed-up. It is timed
    for one of the problem's steps, and scaled up to the horizon.
    """
    settings, scheme = experiment.data.reference, experiment.reference
    if not (settings and scheme and experiment.refines_its_solver):
        return None
    schemes = [scheme]
    if settings.extrapolate:  # which takes a second, coarser run
        schemes.append(coarser(scheme, bench.problem, references.steps))
    timed = references.first(_TIMED_SAMPLES if takes_samples_singly(scheme.integrator) else None)
    one_step = ReferenceSolutions(timed.u[:, :2], [0, 1], timed.setting)
    seconds = sum(run_trial(bench, each, one_step).seconds for each in schemes)
    seconds *= references.steps[-1] * len(references.u) / len(timed.u)
    return Trial(scheme, error=0.0, diverged=0, seconds=seconds, errors=(0.0,) * len(references.u))
