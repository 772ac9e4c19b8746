"""Every method on the test set, as the content of results.json."""

import math
from dataclasses import asdict
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from scorestab import metrics
from scorestab._util import registry
from scorestab._util.fingerprint import fingerprint
from scorestab._util.parallel import from_first_rank
from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import Splits, Truth
from scorestab.equations.base import by_field, channel_name
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.long_run import long_run
from scorestab.fitting.evaluation.methods import Method, summary
from scorestab.fitting.evaluation.speedup import measure_speedup
from scorestab.fitting.evaluation.sweep import sweep
from scorestab.fitting.evaluation.verdict import glance, verdict
from scorestab.fitting.experiment import Experiment
from scorestab.metrics.base import measure
from scorestab.metrics.errors import AboutOffset, FieldErrors
from scorestab.metrics.stability import drifts
from scorestab.metrics.structure import spectrum
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import cleaned, with_fixed
from scorestab.problem.scales import FAINT, Scales
from scorestab.problem.setting import Given
from scorestab.stabilizers import Projection

FORMAT = 1
CORRELATED = 0.95
# The search for the speed-up may take this share of the time that training took, or this long.
_SHARE_OF_SPEEDUP, _LEAST_SECONDS = 0.25, 30

Row = dict[str, Any]


class Findings(NamedTuple):
    """The results, and what the report draws.

    Attributes:
        results: What results.json holds.
        times: The time of each frame.
        traces: For each method that ran: `error` and `drift` against time, `spectrum` at the end,
            and `shown`, the observable of each case's first sample, or else of the test set's.
    """

    results: dict[str, Any]
    times: Tensor
    traces: dict[str, dict[str, Any]]


def compare(
    experiment: Experiment,
    methods: dict[str, Method],
    saved: Corrector,
    splits: Splits,
    bench: Bench,
    fit_seconds: float | None = None,
) -> Findings:
    problem, steps = bench.problem, splits.test.steps
    groups = [splits.test, *splits.cases.values()]
    # One batch, since a step costs little more with the cases than without.
    given = Given.joined(*(group.given for group in groups))
    everything = Truth(torch.cat([group.u for group in groups]), steps, given)
    sizes = [len(group.u) for group in groups]
    shown = list(accumulate(sizes[:-1])) or [0]
    scales = splits.test.scales(problem.equation).reported
    measures = [*_built_in_metrics(scales), *experiment.compare.metrics]
    # The saved correction is timed as its users run it, however short the test.
    compiler = Compiler(quiet=True, steps=False)

    def evaluate(name: str, scheme: Scheme) -> tuple[list[Row], dict[str, Any]]:
        with Progress(f"Testing {name}", len(steps)) as progress:
            compiled = compiler if name == saved.method else None
            outcome = bench.run(scheme, everything.u[:, 0], steps, progress, given, compiled)
        parts = zip(outcome.u.split(sizes), outcome.blowup_time.split(sizes), strict=True)
        outcomes = [Outcome(u, blowup_time, outcome.seconds) for u, blowup_time in parts]
        rows = [
            _row(bench, scheme, part, group, splits.reported, measures)
            for part, group in zip(outcomes, groups, strict=True)
        ]
        return rows, _trace(bench, outcomes[0].u, splits.test, outcome.u[shown], given[shown])

    tables: list[dict[str, Row]] = [{} for _ in groups]
    traces = {
        "reference": _trace(bench, splits.test.u, splits.test, everything.u[shown], given[shown])
    }
    traces["reference"]["fixed"] = {n: _slice(problem, x[shown[0]]) for n, x in given.fixed.items()}
    for name, method in methods.items():
        if isinstance(method, str):
            rows = [_not_applicable(method)] * len(groups)
        else:
            key = ("test", fingerprint(method))
            rows, traces[name] = bench.journal.remember(key, lambda: evaluate(name, method))  # noqa: B023
        for table, row in zip(tables, rows, strict=True):
            table[name] = row

    allowance = from_first_rank(lambda: max(_SHARE_OF_SPEEDUP * (fit_seconds or 0), _LEAST_SECONDS))
    speedup, tried, saving = bench.journal.remember(
        ("speed-up", fingerprint(saved.scheme)),
        lambda: [*measure_speedup(experiment, saved.scheme, splits, bench, compiler, allowance)],
    )
    results = {
        "format": FORMAT,
        "equation": registry.describe(problem.equation),
        "grid": asdict(problem.grid),
        "dt": problem.dt,
        "observable": problem.equation.observable_name,
        "fields": list(by_field(problem.equation, problem.equation.observable(everything.u[:, 0]))),
        "channels": [channel_name(problem.equation, c) for c in range(problem.equation.channels)],
        "offsets": scales.offsets,
        "faint_fields": _faint_fields(scales, splits.test),
        "times": {label: step * problem.dt for label, step in splits.reported.items()},
        "samples": sizes[0],
        "reference_error": splits.reference_error,
        "saved": saved.method,
        "speedup": speedup,
        "refinement": tried,
        "payback": {
            "fit_seconds": fit_seconds,
            "seconds_saved": saving,
            "runs": math.ceil(fit_seconds / saving) if fit_seconds and saving > 0 else None,
        },
        "ranges": {name: asdict(span) for name, span in experiment.ranges.items()},
        "sweep": bench.journal.remember(
            ("sweep", fingerprint(saved.scheme)),
            lambda: sweep(experiment, saved.scheme, splits, bench),
        ),
        "methods": tables[0],
        "cases": {
            name: {"samples": size, "methods": table}
            for name, size, table in zip(splits.cases, sizes[1:], tables[1:], strict=True)
        },
        "long_run": bench.journal.remember(
            ("long run", fingerprint(saved.scheme)),
            lambda: long_run(experiment.compare, saved, everything, splits.train, bench),
        ),
    }
    results |= {"verdict": verdict(results), "summary": glance(results)}
    return Findings(results, torch.tensor(steps, dtype=torch.float64) * problem.dt, traces)


def _built_in_metrics(scales: Scales) -> list[Metric]:
    return [
        FieldErrors(scales),
        metrics.L1(),
        metrics.LInfinity(),
        AboutOffset(metrics.Correlation(), scales),
        metrics.InvariantDrift(),
        metrics.Peak(),
        metrics.TotalVariation(),
        AboutOffset(metrics.SpectrumError(), scales),
    ]


def _faint_fields(scales: Scales, test: Truth) -> list[str]:
    """The fields that are so near zero in some frames that their errors have a floor under them."""
    observed = scales.equation.observable(test.u[:, 1:].flatten(0, 1))
    parts = by_field(scales.equation, scales.standardised(observed))
    return [
        name for name, u in parts.items() if u.abs().square().flatten(1).mean(1).min() < FAINT**2
    ]


def _not_applicable(reason: str) -> Row:
    blank: Row = {"diverged": 0, "blowup_time": None, "seconds": None, "metrics": {}}
    return {"status": "not_applicable", "reason": reason, **blank}


def _row(
    bench: Bench,
    scheme: Scheme,
    outcome: Outcome,
    truth: Truth,
    reported: dict[str, int],
    measures: list[Metric],
) -> Row:
    problem, initial = bench.problem, truth.u[:, 0]

    def measured(metric: Metric, frame: int) -> dict[str, float]:
        """The mean over the groups that share their values, by the samples that each has left."""
        found, weights = [], []
        for index, own in truth.given.groups():
            states = initial[index], outcome.u[index, frame], truth.u[index, frame]
            context = metrics.Context(problem._at(own), *states, outcome.blowup_time[index])
            found.append(measure(metric, context))
            weights.append(int(context.state.isfinite().flatten(1).all(1).sum()))
        if len(found) == 1 or not any(weights):
            return found[0]
        kept = [(part, weight) for part, weight in zip(found, weights, strict=True) if weight]
        return {
            n: sum(part[n] * weight for part, weight in kept) / sum(weights) for n in kept[0][0]
        }

    values: dict[str, dict[str, float]] = {}
    for label, step in reported.items():
        for metric in measures:
            for name, value in measured(metric, truth.steps.index(step)).items():
                values.setdefault(name, {})[label] = value
    last = metrics.Context(problem, initial, outcome.u[:, -1], truth.u[:, -1], outcome.blowup_time)
    conserved = list(problem.equation.invariants(initial, problem.grid))
    projections = [s for s in scheme.stabilizers if isinstance(s, Projection)]
    return {
        "status": "diverged" if outcome.diverged else "ok",
        "scheme": summary(scheme),
        "own_step": scheme.dt is not None or scheme.points is not None,
        "projected": [name for s in projections for name in s.invariants or conserved],
        "diverged": outcome.diverged,
        **measure(metrics.BlowupTime(), last),
        "seconds": outcome.seconds,
        "mean_error": bench.grade(outcome, truth)["error"],
        "correlated_until": correlated_until(bench, outcome.u, truth),
        "metrics": values,
    }


def correlated_until(bench: Bench, u: Tensor, truth: Truth) -> float:
    """When the mean correlation first falls to 0.95, or else the horizon. Diverged counts as 0."""
    equation = bench.problem.equation
    observed = (equation.observable(v.flatten(0, 1)) for v in (u, truth.u))
    each = metrics.correlation(*map(truth.scales(equation).reported.centred, observed))
    mean = each.view(u.shape[:2]).nan_to_num(0).mean(0).tolist()
    times = [step * bench.problem.dt for step in truth.steps]
    for n in range(1, len(mean)):
        if mean[n] < CORRELATED <= mean[n - 1]:
            part = (mean[n - 1] - CORRELATED) / (mean[n - 1] - mean[n])
            return times[n - 1] + part * (times[n] - times[n - 1])
    return times[-1] if mean[-1] >= CORRELATED else 0.0


def _trace(bench: Bench, u: Tensor, truth: Truth, shown: Tensor, given: Given) -> dict[str, Any]:
    by_frame = [
        truth.given.each(drifts, bench.problem, frame, truth.u[:, 0]) for frame in u.unbind(1)
    ]
    first_field, *_ = by_field(bench.problem.equation, u[:, -1]).values()
    return {
        "error": bench.errors(u, truth).nanmean(0),
        "drift": {name: torch.stack([d[name].nanmean() for d in by_frame]) for name in by_frame[0]},
        "spectrum": spectrum(bench.problem.grid, first_field).nanmean(0),
        "shown": [
            _pictured(bench.problem, sample, given[n, None]) for n, sample in enumerate(shown)
        ],
    }


def _pictured(problem: Problem, frames: Tensor, given: Given) -> Tensor:
    u = problem.equation.observable(frames)
    return _slice(problem, cleaned(with_fixed(problem, given.fixed), u, u.new_tensor(math.nan)))


def _slice(problem: Problem, u: Tensor) -> Tensor:
    """In 3D, the middle plane in z."""
    return (u[..., u.shape[-1] // 2] if problem.grid.ndim == 3 else u).clone()
