"""The error across each range of values, beside that of a filter which is tuned for each value."""

from dataclasses import replace

import torch
from torch import Tensor

from scorestab.core.scheme import Scheme
from scorestab.data.splits import ReferenceSolutions, Splits
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.results import FinalError, SweepPoint
from scorestab.fitting.evaluation.tune import tune_filter
from scorestab.fitting.experiment import Experiment

_MOST_POINTS = 8  # in a range, since a filter must be tuned for each


def sweep(
    experiment: Experiment, corrected: Scheme, splits: Splits, bench: Bench
) -> dict[str, list[SweepPoint]]:
    """For each range, a point at each value in the test set, or at each bin of many values."""

    def point(name: str, samples: Tensor) -> SweepPoint:
        test = splits.test.take(samples)
        if experiment.data.supplied:
            validation = _nearest_validation(test, name, experiment, splits.validation)
        else:
            validation = _validation_solved_again(test, experiment, splits.validation, bench)
        return SweepPoint(
            value=test.setting.values[name].mean().item(),
            samples=len(samples),
            corrector=_final_error(corrected, test, bench),
            tuned_filter=_final_error(tune_filter(experiment, validation, bench), test, bench),
        )

    points = {}
    for name, values in splits.test.setting.values.items():
        points[name] = [point(name, samples) for samples in _binned(values)]
    return points


def _final_error(scheme: Scheme, test: ReferenceSolutions, bench: Bench) -> FinalError:
    outcome = bench.run_beside(scheme, test)
    error = bench.errors(outcome.u, test)[:, -1].nanmean().item()
    return FinalError(error=error, diverged=outcome.diverged)


def _binned(values: Tensor) -> list[Tensor]:
    """The indices of the samples in each bin of neighbouring values, lowest first."""
    distinct = values.unique()
    bins = distinct.tensor_split(min(len(distinct), _MOST_POINTS))
    return [torch.isin(values, members).nonzero()[:, 0] for members in bins]


def _nearest_validation(
    test: ReferenceSolutions, name: str, experiment: Experiment, validation: ReferenceSolutions
) -> ReferenceSolutions:
    """The validation samples whose value of `name` is nearest to the test samples' mean.

    They are one bin's share of a search's samples, or all that tie for nearest if those are more.
    """
    distance = (validation.setting.values[name] - test.setting.values[name].mean()).abs()
    share = min(experiment.search.samples, len(validation.u)) // _MOST_POINTS
    tied = int((distance == distance.min()).sum())
    return validation.take(distance.argsort(stable=True)[: max(share, tied)])


def _validation_solved_again(
    test: ReferenceSolutions, experiment: Experiment, validation: ReferenceSolutions, bench: Bench
) -> ReferenceSolutions:
    """Reference solutions from validation's initial conditions, at the test samples' values."""
    first = validation.first(experiment.search.samples)
    in_turn = torch.arange(len(first.u)) % len(test.u)
    setting = replace(first.setting, values=test.setting[in_turn].values)
    label = "Solving at one value of a range"
    u = experiment.generator().solved(first.u[:, 0], first.steps, setting, label, bench.device)
    return ReferenceSolutions(u, first.steps, setting)
