"""Running one method on the test set and the cases, and measuring how it did."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torchmetrics import Metric

from scorestab import metrics
from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.data.splits import ReferenceSolutions, Splits
from scorestab.equations.base import by_field
from scorestab.errors import NotApplicableError
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.describe import describe_scheme
from scorestab.fitting.evaluation.results import MethodResult, Trace, median_of, worst_of
from scorestab.fitting.evaluation.trial import warm_up
from scorestab.metrics.base import applicable, measure
from scorestab.metrics.errors import AboutOffset, FieldErrors
from scorestab.metrics.stability import drifts
from scorestab.metrics.structure import spectrum
from scorestab.problem import with_values
from scorestab.problem.scales import Scales
from scorestab.problem.setting import Setting
from scorestab.stabilizers import Projection

# The threshold of `correlated_until`, whose meaning in results.json is a promise.
_CORRELATED = 0.95


@dataclass(frozen=True)
class MeasuredMethod:
    """One method's result on the test set and on each case, and what the report draws of it."""

    test: MethodResult
    cases: dict[str, MethodResult]
    trace: Trace


class HeldOutSets:
    """The test set and the cases, on which methods are measured.

    They run as one batch, since a step costs little more with the cases than without.

    Args:
        extra_metrics: Those to report after the built-in ones.

    Attributes:
        batch: The samples of the test set, and then those of each case.
    """

    def __init__(self, splits: Splits, bench: Bench, extra_metrics: Sequence[Metric]) -> None:
        self._splits, self._bench, self._problem = splits, bench, bench.problem
        sets = [splits.test, *splits.cases.values()]
        self.batch = ReferenceSolutions(
            torch.cat([references.u for references in sets]),
            splits.test.steps,
            Setting.joined(*(references.setting for references in sets)),
        )
        self._sizes = [len(references.u) for references in sets]
        first_of_each_case = list(accumulate(self._sizes[:-1]))
        self._pictured = first_of_each_case or [0]
        scales = splits.test.scales(self._problem.equation, self._problem.grid).reported
        self._metrics = [*applicable(_built_in_metrics(scales), self._problem), *extra_metrics]

    def measure(self, name: str, scheme: Scheme, compiler: Compiler | None) -> MeasuredMethod:
        """Run the method `name` on every sample, and measure it on each set."""
        with Progress(f"Testing {name}", len(self.batch.steps)) as progress:
            warm_up(self._bench, scheme, self.batch, compiler)
            outcome = self._bench.run_beside(scheme, self.batch, progress, compiler)
        on_test, *on_cases = self._by_set(outcome)
        cases = zip(self._splits.cases.items(), on_cases, strict=True)
        return MeasuredMethod(
            test=self._result(scheme, on_test, self._splits.test),
            cases={key: self._result(scheme, part, case) for (key, case), part in cases},
            trace=self.trace(outcome.u),
        )

    def trace(self, u: Tensor) -> Trace:
        """What the report draws of solutions `u`, which are of the whole batch."""
        problem, test = self._problem, self._splits.test
        on_test = u[: len(test.u)]
        u0 = test.u[:, 0]
        frames = [test.setting.each(drifts, problem, state, u0) for state in on_test.unbind(1)]
        drift = {}
        for invariant in frames[0]:
            drift[invariant] = torch.stack([frame[invariant].nanmean() for frame in frames])
        return Trace(
            error=self._bench.errors(on_test, test).nanmean(0),
            drift=drift,
            spectrum=self._mean_spectrum(on_test[:, -1]),
            pictured=[self._picture(u, sample) for sample in self._pictured],
        )

    def pictured_fixed_fields(self) -> dict[str, Tensor]:
        """The fixed fields of the first sample that the report pictures."""
        sample, fields = self._pictured[0], self.batch.setting.fixed
        return {name: self._drawable(field[sample]) for name, field in fields.items()}

    def _mean_spectrum(self, u: Tensor) -> Tensor | None:
        """The mean spectrum of the first field of the states `u`, if the domain has spectra."""
        first_field, *_ = by_field(self._problem.equation, u).values()
        try:
            return spectrum(self._problem.grid, first_field).nanmean(0)
        except NotApplicableError:
            return None

    def _by_set(self, outcome: Outcome) -> list[Outcome]:
        """The batch's outcome split among the sets. Each has the seconds of the whole."""
        sizes = self._sizes
        parts = zip(outcome.u.split(sizes), outcome.blowup_time.split(sizes), strict=True)
        return [Outcome(u, blowup_time, outcome.seconds) for u, blowup_time in parts]

    def _result(
        self, scheme: Scheme, outcome: Outcome, references: ReferenceSolutions
    ) -> MethodResult:
        u0, true = references.u[:, 0], references.u[:, -1]
        at_horizon = metrics.Context(self._problem, u0, outcome.u[:, -1], true, outcome.blowup_time)
        errors = self._bench.errors_by_sample(outcome, references)
        return MethodResult(
            status="diverged" if outcome.diverged else "ok",
            scheme=describe_scheme(scheme),
            own_step=has_own_step(scheme),
            projected=self._projected_invariants(scheme, u0),
            diverged=outcome.diverged,
            blowup_time=measure(metrics.BlowupTime(), at_horizon)["blowup_time"],
            seconds=outcome.seconds,
            mean_error=errors[outcome.survived].mean().item(),
            correlated_until=correlated_until(self._bench, outcome.u, references),
            metrics=self._metrics_by_time(outcome, references),
            errors=errors.tolist(),
            median_error=median_of(errors.tolist()),
            worst_error=worst_of(errors.tolist()),
        )

    def _projected_invariants(self, scheme: Scheme, u0: Tensor) -> list[str]:
        """The invariants that the scheme projects. A projection that names none takes them all."""
        every_invariant = self._problem.equation.invariants(u0, self._problem.grid)
        projected: list[str] = []
        for stabilizer in scheme.stabilizers:
            if isinstance(stabilizer, Projection):
                projected += stabilizer.invariants or every_invariant
        return projected

    def _metrics_by_time(
        self, outcome: Outcome, references: ReferenceSolutions
    ) -> dict[str, dict[str, float]]:
        """Each metric by its name, and then by the label of a reported time."""
        table: dict[str, dict[str, float]] = {}
        for label, step in self._splits.reported.items():
            contexts = self._contexts(outcome, references, references.steps.index(step))
            for metric in self._metrics:
                for name, value in _mean_over(contexts, metric).items():
                    table.setdefault(name, {})[label] = value
        return table

    def _contexts(
        self, outcome: Outcome, references: ReferenceSolutions, frame: int
    ) -> list[metrics.Context]:
        """What a metric sees at one frame, for each group of samples that share their values."""
        return [
            metrics.Context(
                with_values(self._problem, values),
                references.u[samples, 0],
                outcome.u[samples, frame],
                references.u[samples, frame],
                outcome.blowup_time[samples],
            )
            for samples, values in references.setting.groups()
        ]

    def _picture(self, u: Tensor, sample: int) -> Tensor:
        """One sample's observable at every frame, with NaN inside obstacles."""
        observed = self._problem.equation.observable(u[sample])
        setting = self.batch.setting[sample, None]
        return self._drawable(setting.restore(observed, observed.new_tensor(math.nan)))

    def _drawable(self, u: Tensor) -> Tensor:
        """The values, or the middle plane in z of those with three axes of space.

        It is a copy, since the journal would store a view with the whole batch behind it.
        """
        return (u[..., u.shape[-1] // 2] if len(self._problem.grid.shape) == 3 else u).clone()


def has_own_step(scheme: Scheme) -> bool:
    """Whether a scheme has a time step or a grid of its own, in place of the problem's."""
    return scheme.dt is not None or scheme.has_own_grid


def correlated_until(bench: Bench, u: Tensor, references: ReferenceSolutions) -> float:
    """The time at which the mean correlation first falls to 0.95, or else the horizon.

    The correlation is interpolated between frames, and is 0 for a sample that has blown up.
    """
    equation, grid = bench.problem.equation, bench.problem.grid
    centred = references.scales(equation, grid).reported.centred
    predicted = centred(equation.observable(u.flatten(0, 1)))
    true = centred(equation.observable(references.u.flatten(0, 1)))
    correlations = metrics.correlation(predicted, true, grid).view(u.shape[:2])
    means = correlations.nan_to_num(0).mean(0).tolist()
    times = [step * bench.problem.dt for step in references.steps]
    for (earlier, before), (later, after) in pairwise(zip(times, means, strict=True)):
        if after < _CORRELATED <= before:
            return earlier + (before - _CORRELATED) / (before - after) * (later - earlier)
    return times[-1] if means[-1] >= _CORRELATED else 0.0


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


def _mean_over(contexts: Sequence[metrics.Context], metric: Metric) -> dict[str, float]:
    """A metric's values over groups of samples, each weighted by the samples that it has left."""
    by_group = [measure(metric, context) for context in contexts]
    counts = [int(context.state.isfinite().flatten(1).all(1).sum()) for context in contexts]
    if len(contexts) == 1 or not any(counts):
        return by_group[0]
    totals: dict[str, float] = {}
    for values, count in zip(by_group, counts, strict=True):
        if count:  # a group with no sample left has only NaN
            for name, value in values.items():
                totals[name] = totals.get(name, 0) + value * count
    return {name: total / sum(counts) for name, total in totals.items()}
