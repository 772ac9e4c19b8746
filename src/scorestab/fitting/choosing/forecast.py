"""What to expect of a fit, from a few seconds of measurements before it begins."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy

import torch

from scorestab._util.progress import Progress
from scorestab._util.timing import stopwatch
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import ReferenceSolutions
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.reference import LARGEST_BARE_ERROR
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.budget import OutOfCallsError
from scorestab.fitting.evaluation.describe import describe_refinement
from scorestab.fitting.evaluation.refine import estimate_refinement
from scorestab.fitting.evaluation.trial import Trial, run_trial
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.crops import useful_calls
from scorestab.grid import in_double
from scorestab.integrators.function import takes_samples_singly
from scorestab.problem import Problem

_BEST_GAIN, _USUAL_GAIN = 100, 10  # by which a corrector cuts the bare solver's error
# A forecast is for deciding whether to wait, so it may be rough and must be quick.
_SAMPLES, _FRAMES = 2, 5
_SECONDS_THAT_HIDE_A_SET_UP = 4.0
_BATCH, _BATCH_POINTS = 32, 2**16  # the most on which a solver that takes many at once is timed
_OVERHEAD_OF_A_STEP = 4e-3  # seconds of Lightning's loop, the batch and the optimiser


def forecast(untrained: Corrector, experiment: Experiment, probes: Probes) -> str:
    """Say how wrong the bare solver is, how long the fit will take, and how much it can gain."""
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
    """Yield the forecast's sentences, each as soon as it has been measured."""
    problem, solver = experiment.problem, experiment.fitted_solver
    bench = Bench.of(experiment, charge=probes.spend)
    solutions = probes.references_at_corrections(untrained.score.every, _FRAMES)
    if probes.budgeted:
        solutions = solutions.first(1)
    else:
        solutions = _timed_batch(solutions, Scheme(solver), problem)
    if solver.takes_own_steps:  # it does best in one long call
        solutions = solutions.ends()
    bare = run_trial(bench, Scheme(solver), solutions)
    yield _error_text(bare, solutions, experiment)

    step_seconds = bare.seconds / solutions.steps[-1] / len(solutions.u)
    if not experiment.solver:
        step_seconds = 0.0
    training = _duration(_seconds_for_training(untrained, experiment, solutions, step_seconds))
    if experiment.data.supplied:
        yield f"Training should take {training}."
    else:
        data = _duration(_seconds_for_data(experiment, solutions))
        yield f"The data should take {data}, and training {training}."

    # An untrained network changes nothing, and costs what a trained one will.
    corrected = run_trial(bench, untrained.scheme, solutions, Compiler(quiet=True, steps=False))
    yield from _speedup_text(experiment, bench, solutions, bare, corrected, progress)


def _timed_batch(
    solutions: ReferenceSolutions, scheme: Scheme, problem: Problem
) -> ReferenceSolutions:
    """As many samples as show the scheme's cost for each, repeated if there are too few."""
    solver, points = scheme.integrator, scheme.own_grid(problem).size
    one_by_one = takes_samples_singly(solver)
    count = _SAMPLES if one_by_one else min(max(_BATCH_POINTS // points, _SAMPLES), _BATCH)
    return solutions.take(torch.arange(count) % len(solutions.u))


def _error_text(bare: Trial, solutions: ReferenceSolutions, experiment: Experiment) -> str:
    solver = "The calibrated solver" if experiment.fitted_arguments else "The bare solver"
    until = f"t = {solutions.steps[-1] * experiment.problem.dt:g}"
    if bare.diverged:
        return f"{solver} blows up before {until}."
    return f"{solver}'s mean error up to {until} is {bare.error:.2g}, on a few samples."


def _speedup_text(
    experiment: Experiment,
    bench: Bench,
    solutions: ReferenceSolutions,
    bare: Trial,
    corrected: Trial,
    progress: Progress,
) -> list[str]:
    """The speed-up that the network's own cost allows, if training goes very well.

    As in the verdict, errors are measured against the reference, and the reference itself is the
    costliest refinement that counts.
    """
    bare_error = LARGEST_BARE_ERROR if bare.diverged else min(bare.error, LARGEST_BARE_ERROR)
    least_error = bare_error / _BEST_GAIN
    at_best = Trial(corrected.scheme, least_error, 0, corrected.seconds)
    refined = estimate_refinement(experiment, bench, solutions, at_best, progress)
    ceiling = refined.seconds / corrected.seconds
    ratio = corrected.seconds / bare.seconds
    price = f"A corrected run costs {float(f'{ratio:.2g}'):g} times as much as a bare one"
    if not math.isfinite(ceiling):
        return [f"{price}. No refinement of the solver that was tried helps."]
    lines = [
        f"{price}. If its error falls to {least_error:.1g}, the speed-up over refining the solver "
        f"is at best about {float(f'{ceiling:.2g}'):g}."
    ]
    usual = at_best._replace(error=bare_error / _USUAL_GAIN)
    cheaper = [run for run in refined.runs if run.seconds < corrected.seconds]
    winners = [run for run in cheaper if run.matches(usual)]
    if winners:
        best = min(winners, key=lambda run: run.error)
        lines.append(
            f"Refining the solver already wins, or comes close: "
            f"{describe_refinement(best.scheme)} has an error of {best.error:.2g}, "
            "and is cheaper than a corrected run can be."
        )
    elif ceiling < 1:
        lines.append("So refining the solver is likely to win, by these rough timings.")
    return lines


@torch.no_grad()
def _seconds_for_data(experiment: Experiment, solutions: ReferenceSolutions) -> float:
    """The time to make the data with an empty cache, scaled up from one step of the reference."""
    data, generator = experiment.data, experiment.generator()
    solutions = _timed_batch(solutions, generator.reference, experiment.problem)

    def one_step() -> None:
        u0 = in_double(solutions.u[:, 0])
        next(rollout(experiment.problem, generator.reference, u0, [1], setting=solutions.setting))

    warmup = generator.steps_until(data.warmup)
    steps = data.train * (warmup + generator.training_steps) * _share_of_points(experiment)
    steps += (data.validation + data.test) * (warmup + generator.horizon)
    return steps * _warm_seconds(one_step) / len(solutions.u)


def _seconds_for_training(
    untrained: Corrector, experiment: Experiment, solutions: ReferenceSolutions, step_seconds: float
) -> float:
    """The time to train, scaled up from one pass of the network and one step of the solver."""
    dsm, finetune, problem = experiment.model.dsm, experiment.model.finetune, experiment.problem
    batch = solutions.take(torch.arange(finetune.batch) % len(solutions.u))
    denoiser = deepcopy(untrained.score.denoiser)
    denoiser = denoiser.on(batch.setting.attach(problem), finetune.interval)
    u = batch.u[:, 0]
    one_pass = _warm_seconds(lambda: denoiser(u, torch.ones(len(u))).abs().sum().backward())
    share = _share_of_points(experiment)
    if finetune.crop:  # whose halo shrinks from layer to layer, and so counts half
        side = finetune.crop + (denoiser.reach or 0)
        share = min(side**problem.grid.ndim / problem.grid.size, share)
    one_pass *= share

    unroll = math.sqrt(math.prod(finetune.unroll))  # it grows geometrically from first to last
    passes = dsm.steps * dsm.batch / finetune.batch
    passes += finetune.steps * (1 if experiment.calls or finetune.crop else unroll)
    calls = experiment.calls or finetune.steps * finetune.batch * unroll * finetune.interval
    if finetune.crop:
        calls = min(calls, useful_calls(finetune))
    overhead = (dsm.steps + finetune.steps) * _OVERHEAD_OF_A_STEP
    return passes * one_pass + calls * step_seconds + overhead


def _share_of_points(experiment: Experiment) -> float:
    """The mean size of the training domains, as a share of the problem's."""
    sizes = [math.prod(problem.shape) for problem in experiment.training_problems]
    return sum(sizes) / len(sizes) / math.prod(experiment.problem.shape)


def _warm_seconds(work: Callable[[], object]) -> float:
    """The time of a second call, or of the first if that is long enough to hide any set-up."""
    for _ in range(2):
        with stopwatch() as watch:
            work()
        if watch.seconds > _SECONDS_THAT_HIDE_A_SET_UP:
            break
    return watch.seconds


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"about {max(round(seconds, -1), 10):.0f} s"
    if seconds < 90 * 60:
        return f"about {seconds / 60:.0f} minutes"
    return f"about {seconds / 3600:.1f} hours"
