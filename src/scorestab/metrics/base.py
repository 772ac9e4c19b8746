import inspect
import re
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from scorestab.problem import Problem


class Context(NamedTuple):
    """What a metric may need beside the two observables. Each tensor has one row a sample."""

    problem: Problem
    initial: Tensor
    state: Tensor
    reference_state: Tensor
    blowup_time: Tensor


class SampleMean(Metric):
    """The mean over samples of `per_sample`. Diverged samples are left out, and counted elsewhere.

    `per_sample` may return several named values, in which case `compute` does too.
    """

    full_state_update = False
    values: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("values", default=[], dist_reduce_fx="cat")
        self._names: list[str] | None = None

    @abstractmethod
    def per_sample(
        self, prediction: Tensor, reference: Tensor, context: Context
    ) -> Tensor | dict[str, Tensor]:
        """[sample], from two real fields [sample, channel, *space]."""

    def update(self, prediction: Tensor, reference: Tensor, context: Any = None) -> None:
        values = self.per_sample(prediction, reference, context)
        if isinstance(values, dict):
            self._names = list(values)
            values = torch.stack([*values.values()], 1) if values else reference.new_empty(1, 0)
        self.values.append(values.double())

    def compute(self) -> Tensor | dict[str, Tensor]:
        values = torch.cat(self.values) if isinstance(self.values, list) else self.values
        means = values.nanmean(0)
        return means if self._names is None else dict(zip(self._names, means, strict=True))


def _name(metric: Metric) -> str:
    """Its attribute `name`, or else its class's name in snake case."""
    snake_case = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(metric).__name__).lower()
    return getattr(metric, "name", snake_case)


def feed(metric: Metric, context: Context) -> None:
    """Update any torchmetrics metric. One that takes no `context` sees finite samples only."""
    observe = context.problem.equation.observable
    prediction, reference = observe(context.state), observe(context.reference_state)
    if "context" in inspect.signature(metric.update).parameters:
        metric.update(prediction, reference, context=context)
    elif (finite := prediction.isfinite().flatten(1).all(1)).any():
        metric.update(prediction[finite], reference[finite])


def measure(metric: Metric, context: Context) -> dict[str, float]:
    """A metric's values on one frame, by name."""
    metric = metric.clone()
    metric.distributed_available_fn = lambda: False  # every rank already holds every sample
    feed(metric, context)
    result = metric.compute() if metric.update_called else float("nan")
    named = result if isinstance(result, dict) else {_name(metric): result}
    return {name: float(value) for name, value in named.items()}
