import inspect
import math
import re
import warnings
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from scorestab.errors import InputError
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


def metric_name(metric: Metric) -> str:
    """Its attribute `name`, or else its class's name in snake case."""
    snake_case = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(metric).__name__).lower()
    return getattr(metric, "name", snake_case)


def feed(metric: Metric, context: Context, flat: bool = False) -> None:
    """Update any torchmetrics metric. One that takes no `context` sees finite samples only."""
    observe = context.problem.equation.observable
    prediction, reference = observe(context.state), observe(context.reference_state)
    if "context" in inspect.signature(metric.update).parameters:
        metric.update(prediction, reference, context=context)
    elif (finite := prediction.isfinite().flatten(1).all(1)).any():
        metric.update(
            *(u[finite].flatten() if flat else u[finite] for u in (prediction, reference))
        )


def measure(metric: Metric, context: Context) -> dict[str, float]:
    """A metric's values on one frame, by name. One that fails there does not cost the report."""
    try:
        return _measure(metric, context)
    except InputError as error:
        warnings.warn(str(error), RuntimeWarning, stacklevel=2)
        return {metric_name(metric): math.nan}


def require_measurable(metrics: Iterable[Metric], problem: Problem) -> None:
    """Try each metric on made-up states, before any long work."""
    generator = torch.Generator().manual_seed(0)
    u, v = 1 + torch.rand(2, 3, *problem.shape, dtype=problem.dtype, generator=generator)
    for metric in metrics:
        _measure(metric, Context(problem, v, u, v, torch.full((3,), math.nan)))


def _measure(metric: Metric, context: Context) -> dict[str, float]:
    """On whole fields or, for the many metrics that refuse those, on one vector of all values."""

    def attempt(flat: bool) -> dict[str, float]:
        fresh = metric.clone()
        fresh.distributed_available_fn = lambda: False  # every rank already holds every sample
        feed(fresh, context, flat)
        return _named(metric_name(metric), fresh.compute() if fresh.update_called else math.nan)

    try:
        return attempt(flat=False)
    except Exception as error:
        with suppress(Exception):
            return attempt(flat=True)
        raise InputError(
            f"The metric {type(metric).__name__} cannot compare two fields, whole or flattened: "
            f"{error}"
        ) from error


def _named(name: str, result: Any) -> dict[str, float]:
    if isinstance(result, tuple | list):
        result = {f"{name}_{n}": part for n, part in enumerate(result)}
    if isinstance(result, dict):
        return {k: v for key, part in result.items() for k, v in _named(key, part).items()}
    return {name: float(result)}
