"""The comparison: every method on the test set, and then a closer look at the saved corrector."""

import math
from functools import partial

import torch

from scorestab._util import registry
from scorestab._util.devices import device_name
from scorestab._util.fingerprint import fingerprint
from scorestab._util.parallel import from_first_rank
from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.correction.outline import outline_of
from scorestab.data.splits import ReferenceSolutions, Splits
from scorestab.equations.base import by_field, channel_name
from scorestab.fitting.config.objects import described
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.long_run import long_run
from scorestab.fitting.evaluation.measure import HeldOutSets, MeasuredMethod
from scorestab.fitting.evaluation.methods import Method
from scorestab.fitting.evaluation.results import (
    CaseResults,
    LongRun,
    Measurements,
    MethodResults,
    NotApplicable,
    Payback,
    StationaryLongRun,
    SweepPoint,
    Traces,
)
from scorestab.fitting.evaluation.speedup import Finished, MeasuredSpeedup, measure_speedup
from scorestab.fitting.evaluation.sweep import sweep
from scorestab.fitting.evaluation.trial import Trial
from scorestab.fitting.experiment import Experiment
from scorestab.grid import Domain
from scorestab.integrators.function import takes_samples_singly
from scorestab.problem import Problem
from scorestab.problem.scales import FAINT, Scales

# The search for the speed-up may take this share of the time that the fit has taken, so that it
# never dominates. After a short fit, it still gets the least seconds.
_SHARE_OF_SPEEDUP = 0.25
_LEAST_SECONDS_OF_SPEEDUP = 30
# The long run of a solver that takes its samples one by one may take this share of that time.
_SHARE_OF_LONG_RUN, _LEAST_SECONDS_OF_LONG_RUN, _FEWEST_LONG_RUNS = 0.4, 30, 2


def compare(
    experiment: Experiment,
    methods: dict[str, Method],
    saved: Corrector,
    splits: Splits,
    bench: Bench,
    fit_seconds: float | None = None,
) -> tuple[Measurements, Traces]:
    """Measure every method, and the saved corrector's speed-up, ranges and long run.

    Each part goes into the bench's journal as it is finished. Every rank must call this.

    Args:
        methods: The classical and the learned methods, in the order of the report's table.
        fit_seconds: The time that the fit has taken, if that is known.

    Returns:
        The figures, and what the report draws.
    """
    held_out = HeldOutSets(splits, bench, experiment.compare.metrics)
    # The saved correction is timed in C, as its users run it, however short the test.
    compiler = Compiler(quiet=True, steps=False)
    measured = _measure_methods(methods, held_out, bench, {saved.method: compiler})

    remember, corrected = bench.journal.remember, saved.scheme
    allowance = experiment.compare.seconds or _seconds_for_speedup(fit_seconds)
    finished = _finished_runs(experiment, saved, measured, splits)
    speedup = remember(
        ("speed-up", fingerprint(corrected), device_name(bench.device)),
        lambda: measure_speedup(
            experiment, corrected, splits, bench, compiler, allowance, finished
        ),
        MeasuredSpeedup,
    )
    swept = remember(
        ("sweep", fingerprint(corrected)),
        lambda: sweep(experiment, corrected, splits, bench),
        dict[str, list[SweepPoint]],
    )
    lasting = held_out.batch
    if takes_samples_singly(corrected.integrator):
        seconds_of_each = measured[saved.method].test.seconds / len(lasting.u)
        lasting = lasting.first(
            _long_runs(experiment.compare.long_run * seconds_of_each, allowance)
        )
    past_the_horizon = remember(
        ("long run", fingerprint(corrected)),
        lambda: long_run(experiment.compare, saved, lasting, splits.train, bench),
        LongRun | StationaryLongRun,
    )

    problem, equation = bench.problem, bench.problem.equation
    scales = splits.test.scales(equation, problem.grid).reported
    measurements = Measurements(
        equation=registry.describe(equation),
        grid=outline_of(problem.grid),
        dt=problem.dt,
        observable=equation.observable_name,
        fields=list(by_field(equation, equation.observable(splits.test.u[:, 0]))),
        channels=[channel_name(equation, channel) for channel in range(equation.channels)],
        offsets=scales.offsets,
        faint_fields=_faint_fields(scales, splits.test, problem.grid),
        times={label: step * problem.dt for label, step in splits.reported.items()},
        samples=len(splits.test.u),
        reference_error=splits.reference_error,
        device=device_name(bench.device),
        saved=saved.method,
        speedup=speedup.speedup,
        refinement=speedup.runs,
        payback=_payback(fit_seconds, speedup.seconds_saved),
        ranges=experiment.ranges,
        sweep=swept,
        methods=_results_on(None, methods, measured),
        cases={
            name: CaseResults(samples=len(case.u), methods=_results_on(name, methods, measured))
            for name, case in splits.cases.items()
        },
        long_run=past_the_horizon,
        solver=experiment.solver,
        calibrate=experiment.bounds,
        fitted_arguments=experiment.fitted_arguments,
        own_error=described(experiment.compare.error),
        trial=experiment.data.max_frames is not None,
    )
    return measurements, _traces(held_out, measured, problem)


def _measure_methods(
    methods: dict[str, Method], held_out: HeldOutSets, bench: Bench, compilers: dict[str, Compiler]
) -> dict[str, MeasuredMethod]:
    """Measure each method that applies, with its compiler if it has one."""
    measured = {}
    for name, scheme in methods.items():
        if isinstance(scheme, Scheme):
            work = partial(held_out.measure, name, scheme, compilers.get(name))
            # A run may be resumed on another device, whose times would not compare with these.
            key = ("test", fingerprint(scheme), device_name(bench.device))
            measured[name] = bench.journal.remember(key, work, MeasuredMethod)
    return measured


def _finished_runs(
    experiment: Experiment, saved: Corrector, measured: dict[str, MeasuredMethod], splits: Splits
) -> Finished:
    """The test's runs that the speed-up can use: of a solver that takes one sample at a time."""
    samples = sum(len(references.u) for references in (splits.test, *splits.cases.values()))

    def run_of(name: str, scheme: Scheme) -> Trial | None:
        if name in experiment.compare.methods or not takes_samples_singly(scheme.integrator):
            return None
        result, cases = measured[name].test, measured[name].cases.values()
        if any(part.diverged for part in (result, *cases)):  # a lost sample took less time
            return None
        seconds = result.seconds * len(splits.test.u) / samples
        return Trial(scheme, result.mean_error, 0, seconds, errors=tuple(result.errors))

    solver, bare = Scheme(experiment.fitted_solver), None
    if experiment.fitted_arguments:
        bare = run_of("calibrated", solver)
    elif not experiment.calibrate:
        bare = run_of("baseline", solver)
    return Finished(run_of(saved.method, saved.scheme), bare)


def _long_runs(seconds_of_each: float, allowance: float) -> int:
    """How many samples to run on past the horizon, given the speed-up's allowance of seconds."""
    seconds = max(_SHARE_OF_LONG_RUN * allowance, _LEAST_SECONDS_OF_LONG_RUN)
    return max(int(seconds / seconds_of_each), _FEWEST_LONG_RUNS)


def _results_on(
    case: str | None, methods: dict[str, Method], measured: dict[str, MeasuredMethod]
) -> MethodResults:
    """Every method's result on a case or, with no case, on the test set."""
    results: MethodResults = {}
    for name, method in methods.items():
        if isinstance(method, str):
            results[name] = NotApplicable(reason=method)
        else:
            results[name] = measured[name].test if case is None else measured[name].cases[case]
    return results


def _traces(held_out: HeldOutSets, measured: dict[str, MeasuredMethod], problem: Problem) -> Traces:
    traces = {name: method.trace for name, method in measured.items()}
    return Traces(
        grid=problem.grid,
        times=torch.tensor(held_out.batch.steps, dtype=torch.float64) * problem.dt,
        methods={"reference": held_out.trace(held_out.batch.u), **traces},
        fixed_fields=held_out.pictured_fixed_fields(),
    )


def _seconds_for_speedup(fit_seconds: float | None) -> float:
    """How long the search may take. The first rank decides, since each has a clock of its own."""
    seconds = max(_SHARE_OF_SPEEDUP * (fit_seconds or 0), _LEAST_SECONDS_OF_SPEEDUP)
    return from_first_rank(lambda: seconds)


def _payback(fit_seconds: float | None, seconds_saved: float) -> Payback:
    runs = math.ceil(fit_seconds / seconds_saved) if fit_seconds and seconds_saved > 0 else None
    return Payback(fit_seconds=fit_seconds, seconds_saved=seconds_saved, runs=runs)


def _faint_fields(scales: Scales, test: ReferenceSolutions, grid: Domain) -> list[str]:
    """The fields that come so near zero in some frame that errors are not relative to them."""
    observed = scales.equation.observable(test.u[:, 1:].flatten(0, 1))
    fields = by_field(scales.equation, scales.standardised(observed))
    mean_squares = {
        name: grid.weighted(u.abs().square()).flatten(1).mean(1) for name, u in fields.items()
    }
    return [name for name, by_frame in mean_squares.items() if by_frame.min() < FAINT**2]
