"""What to expect of a fit, from a few seconds of measurements before it begins."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import Truth
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.reference import LARGEST_BARE_ERROR
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.budget import OutOfCallsError
from scorestab.fitting.evaluation.refine import (
    Exploration,
    Trial,
    in_words,
    measured,
    reference_run,
)
from scorestab.fitting.experiment import Experiment
from scorestab.grid import in_double
from scorestab.integrators import Function, Richardson
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import with_fixed

_BEST_GAIN, _USUAL_GAIN = 100, 10  # by which a corrector cuts the bare solver's error
_SECONDS_OF_EXPLORING = 4.0
_SAMPLES, _FRAMES = 2, 5
_BATCH, _BATCH_POINTS = 32, 2**16  # the most on which a solver that takes many at once is timed
_OVERHEAD_OF_A_STEP = 4e-3  # seconds of Lightning's loop, the batch and the optimiser


@dataclass(kw_only=True)
class _BudgetedBench(Bench):
    """A bench whose runs are paid for from the probes' share of the user's `calls`."""

    probes: Probes

    def run(
        self, scheme: Scheme, u0: Tensor, steps: Sequence[int], *more: Any, **named: Any
    ) -> Outcome:
        own_steps = round(steps[-1] * self.problem.dt / scheme.own_dt(self.problem, steps))
        calls_a_step = 3 if isinstance(scheme.integrator, Richardson) else 1
        self.probes.spend(len(u0) * own_steps * calls_a_step)
        return super().run(scheme, u0, steps, *more, **named)


def forecast(untrained: Corrector, experiment: Experiment, probes: Probes) -> str:
    """The bare solver's error, the cost of the data and of the fit, and the best speed-up."""
    lines = ["What to expect:"]
    with Progress("Forecasting", None) as progress:
        try:
            for line in _lines(untrained, experiment, probes, progress):
                lines.append(line)
        except OutOfCallsError:
            lines.append("The budget `calls` leaves too few to say more.")
    return "\n  ".join(lines)


def _lines(
    untrained: Corrector, experiment: Experiment, probes: Probes, progress: Progress
) -> Iterator[str]:
    problem, solver = experiment.problem, experiment.integrator
    bench = _BudgetedBench(problem, native=experiment.compare.native, probes=probes)
    truth = probes.on_corrections(untrained.score.every, _FRAMES)
    truth = truth.first(1) if probes.budgeted else _timed_batch(truth, Scheme(solver), problem)
    truth = truth.ends() if solver.takes_own_steps else truth
    bare = measured(bench, Scheme(solver), truth)
    yield _error_text(bare, truth, problem.dt)

    step_seconds = bare.seconds / truth.steps[-1] / len(truth.u)
    training = _duration(_seconds_for_training(untrained, experiment, truth, step_seconds))
    if experiment.data.supplied:
        yield f"Training should take {training}."
    else:
        data = _duration(_seconds_for_data(experiment, truth))
        yield f"The data should take {data}, and training {training}."

    # An untrained network changes nothing, and costs what a trained one will.
    corrected = measured(bench, untrained.scheme, truth, Compiler(quiet=True, steps=False))
    yield from _speedup_text(experiment, bench, truth, bare, corrected, progress)


def _timed_batch(truth: Truth, scheme: Scheme, problem: Problem) -> Truth:
    """As many samples as show the scheme's cost for each, repeated if there are too few."""
    solver, points = scheme.integrator, math.prod(scheme.own_grid(problem).points)
    one_by_one = isinstance(solver, Function) and not solver.batched
    count = _SAMPLES if one_by_one else min(max(_BATCH_POINTS // points, _SAMPLES), _BATCH)
    return truth.take(torch.arange(count) % len(truth.u))


def _error_text(bare: Trial, truth: Truth, dt: float) -> str:
    until = f"t = {truth.steps[-1] * dt:g}"
    if bare.diverged:
        return f"The bare solver blows up before {until}."
    return f"The bare solver's mean error up to {until} is {bare.error:.2g}, on a few samples."


def _speedup_text(
    experiment: Experiment,
    bench: Bench,
    truth: Truth,
    bare: Trial,
    corrected: Trial,
    progress: Progress,
) -> list[str]:
    bare_error = LARGEST_BARE_ERROR if bare.diverged else min(bare.error, LARGEST_BARE_ERROR)
    least_error = max(bare_error / _BEST_GAIN, experiment.data.reference_error or 0)
    at_best = Trial(corrected.scheme, least_error, 0, corrected.seconds)
    exploration = Exploration(
        experiment.integrator, bench, truth, at_best, math.inf, _SECONDS_OF_EXPLORING, progress
    )
    families = exploration.families()
    # A family's promise counts only once one refinement has shown how fast its error falls.
    costs = [
        exploration.expected_seconds(family)
        for family in families
        if family.moves or family.runs[0].matches(at_best)
    ]
    if reference := reference_run(experiment, Bench(bench.problem), truth):
        costs.append(reference.seconds)
    ceiling, ratio = (
        min(costs, default=math.inf) / corrected.seconds,
        corrected.seconds / bare.seconds,
    )
    cost = f"A corrected run costs {ratio:.1f} times as much as a bare one"
    if not math.isfinite(ceiling):
        return [f"{cost}. No refinement of the solver that was tried helps."]
    lines = [
        f"{cost}. If its error falls to {least_error:.1g}, the speed-up over refining the solver "
        f"is at best about {float(f'{ceiling:.2g}'):g}."
    ]
    usual = at_best._replace(error=bare_error / _USUAL_GAIN)
    winners = [
        run
        for family in families
        for run in family.runs
        if run.matches(usual) and run.seconds < corrected.seconds
    ]
    if winners:
        best = min(winners, key=lambda run: run.error)
        lines.append(
            f"Refining the solver already wins, or comes close: {in_words(best.scheme)} has an "
            f"error of {best.error:.2g}, and is cheaper than a corrected run can be."
        )
    elif ceiling < 1:
        lines.append("So refining the solver is likely to win, by these rough timings.")
    return lines


@torch.no_grad()
def _seconds_for_data(experiment: Experiment, truth: Truth) -> float:
    """Scaled up from one step of the reference. Solutions that are cached take no time."""
    data, generator, small = experiment.data, experiment.generator(), experiment.training_problem
    truth = _timed_batch(truth, generator.reference, experiment.problem)

    def one_step() -> None:
        u0 = in_double(truth.u[:, 0])
        next(rollout(experiment.problem, generator.reference, u0, [1], given=truth.given))

    share_of_points = math.prod(small.shape) / math.prod(experiment.problem.shape)
    warmup = generator.steps_until(data.warmup)
    steps = data.train * (warmup + generator.training_steps) * share_of_points
    steps += (data.validation + data.test) * (warmup + generator.horizon)
    return steps * _warm_seconds(one_step) / len(truth.u)


def _seconds_for_training(
    untrained: Corrector, experiment: Experiment, truth: Truth, step_seconds: float
) -> float:
    """Scaled up from one pass through the network and back, and from one step of the solver."""
    dsm, finetune, problem = experiment.model.dsm, experiment.model.finetune, experiment.problem
    batch = truth.take(torch.arange(finetune.batch) % len(truth.u))
    denoiser = deepcopy(untrained.score.denoiser)
    denoiser = denoiser.on(with_fixed(problem, batch.given.fixed), finetune.interval)
    u = batch.u[:, 0]
    one_pass = _warm_seconds(lambda: denoiser(u, torch.ones(len(u))).abs().sum().backward())
    one_pass *= math.prod(experiment.training_problem.shape) / math.prod(problem.shape)

    unroll = math.sqrt(math.prod(finetune.unroll))
    passes = dsm.steps * dsm.batch / finetune.batch
    passes += finetune.steps * (1 if experiment.calls else unroll)
    calls = experiment.calls or finetune.steps * finetune.batch * unroll * finetune.interval
    overhead = (dsm.steps + finetune.steps) * _OVERHEAD_OF_A_STEP
    return passes * one_pass + calls * step_seconds + overhead


def _warm_seconds(work: Callable[[], object]) -> float:
    """The time of a second call, or of the first if that is long enough to hide any set-up."""
    for _ in range(2):
        began = time.perf_counter()
        work()
        if (seconds := time.perf_counter() - began) > _SECONDS_OF_EXPLORING:
            break
    return seconds


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"about {max(round(seconds, -1), 10):.0f} s"
    return (
        f"about {seconds / 60:.0f} minutes"
        if seconds < 5400
        else f"about {seconds / 3600:.1f} hours"
    )
