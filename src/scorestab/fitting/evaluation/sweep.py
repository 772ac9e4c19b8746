"""Error against each value that has a range, beside a filter that is tuned for that value."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from scorestab.core.scheme import Scheme
from scorestab.data.splits import Splits, Truth
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.tune import tune_filter
from scorestab.fitting.experiment import Experiment

_MOST_POINTS = 8


def sweep(
    experiment: Experiment, saved: Scheme, splits: Splits, bench: Bench
) -> dict[str, list[dict[str, Any]]]:
    """For each range, a row for each value of the test set, or for each bin of many."""

    def at_the_horizon(scheme: Scheme, truth: Truth) -> dict[str, float]:
        outcome = bench.run(scheme, truth.u[:, 0], truth.steps, given=truth.given)
        error = bench.errors(outcome.u, truth)[:, -1].nanmean().item()
        return {"error": error, "diverged": outcome.diverged}

    def row(name: str, samples: Tensor) -> dict[str, Any]:
        test = splits.test.take(samples)
        validation = _validation_like(test, name, experiment, splits.validation, bench)
        return {
            "value": test.given.values[name].mean().item(),
            "samples": len(samples),
            "corrector": at_the_horizon(saved, test),
            "tuned_filter": at_the_horizon(tune_filter(experiment, validation, bench), test),
        }

    return {
        name: [row(name, samples) for samples in _bins(values)]
        for name, values in splits.test.given.values.items()
    }


def _bins(values: Tensor) -> list[Tensor]:
    distinct = values.unique()
    parts = distinct.tensor_split(min(len(distinct), _MOST_POINTS))
    return [torch.isin(values, part).nonzero()[:, 0] for part in parts]


def _validation_like(
    test: Truth, name: str, experiment: Experiment, validation: Truth, bench: Bench
) -> Truth:
    """Validation starts at the test samples' values or, of files, those with the nearest ones."""
    count = min(experiment.search.samples, len(validation.u))
    if experiment.data.supplied:
        distance = (validation.given.values[name] - test.given.values[name].mean()).abs()
        few = max(count // _MOST_POINTS, int((distance == distance.min()).sum()))
        return validation.take(distance.argsort(stable=True)[:few])
    turns = torch.arange(count) % len(test.u)
    first = validation.first(count)
    given = replace(first.given, values=test.given[turns].values)
    u = experiment.generator().solved(
        first.u[:, 0], first.steps, given, "Solving at that value", bench.device
    )
    return Truth(u, first.steps, given)
