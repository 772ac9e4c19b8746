"""The base of the built-in metrics, and how any torchmetrics metric is applied to a frame."""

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

from scorestab.errors import InputError, NotApplicableError
from scorestab.grid import Domain
from scorestab.problem import Problem


class Context(NamedTuple):
    """What a metric may need beside the two observables. Each tensor has one row a sample.

    Attributes:
        problem: What was solved, at these samples' values of any ranges.
        initial: The initial conditions [sample, channel, *space].
        state: The run's states at this frame, NaN where a sample has blown up.
        reference_state: The reference's states at this frame.
        blowup_time: [sample], when each blew up, or NaN.
    """

    problem: Problem
    initial: Tensor
    state: Tensor
    reference_state: Tensor
    blowup_time: Tensor


class SampleMean(Metric):
    """The mean over samples of `per_sample`. Diverged samples are left out, and counted elsewhere.

    `per_sample` may return several named values, in which case `compute` does too.

    Attributes:
        values: What `per_sample` has returned since the last reset.

    Example:
        >>> import torch
        >>> class Bias(SampleMean):
        ...     def per_sample(self, prediction, reference, context):
        ...         return (prediction - reference).flatten(1).mean(1)
        >>> bias = Bias()
        >>> bias.update(torch.ones(2, 1, 8), torch.zeros(2, 1, 8))
        >>> bias.compute().item()
        1.0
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
        """Measure each sample of one frame.

        Args:
            prediction: The run's observable, a real field [sample, channel, *space].
            reference: The reference's observable.
            context: The states and the problem. It is None if `update` was given none.

        Returns:
            The values [sample], or several such by name. NaN leaves a sample out of the mean.
        """

    def applies_to(self, problem: Problem) -> bool:
        """Say whether the metric has a meaning for a problem.

        Args:
            problem: What is solved.

        Returns:
            True, unless a subclass needs something of it, such as a uniform grid.
        """
        return True

    def update(self, prediction: Tensor, reference: Tensor, context: Any = None) -> None:
        """Add a batch of samples to the mean.

        Args:
            prediction: The run's observable [sample, channel, *space].
            reference: The reference's observable.
            context: A `Context`, for the metrics that need one.
        """
        values = self.per_sample(prediction, reference, context)
        if isinstance(values, dict):
            self._names = list(values)
            values = torch.stack([*values.values()], 1) if values else reference.new_empty(1, 0)
        self.values.append(values.double())

    def compute(self) -> Tensor | dict[str, Tensor]:
        """Average over all the samples so far.

        Returns:
            The mean, or each mean by name.
        """
        values = torch.cat(self.values) if isinstance(self.values, list) else self.values
        means = values.nanmean(0)
        return means if self._names is None else dict(zip(self._names, means, strict=True))


def metric_name(metric: Metric) -> str:
    """A metric's name in the results: its attribute `name`, or else its class in snake case."""
    snake_case = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(metric).__name__).lower()
    return getattr(metric, "name", snake_case)


def applicable(metrics: Iterable[Metric], problem: Problem) -> list[Metric]:
    """Those of the metrics that have a meaning for the problem."""
    return [x for x in metrics if not isinstance(x, SampleMean) or x.applies_to(problem)]


def domain_of(context: Context | None) -> Domain | None:
    """The grid or mesh whose volumes weight a metric, if the metric was given a context."""
    return None if context is None else context.problem.grid


def feed(metric: Metric, context: Context, flat: bool = False) -> None:
    """Update any torchmetrics metric. One that takes no `context` sees finite samples only.

    With `flat`, such a metric gets all their values as one vector.
    """
    observe = context.problem.equation.observable
    prediction, reference = observe(context.state), observe(context.reference_state)
    if "context" in inspect.signature(metric.update).parameters:
        metric.update(prediction, reference, context=context)
        return
    finite = prediction.isfinite().flatten(1).all(1)
    if not finite.any():
        return
    prediction, reference = prediction[finite], reference[finite]
    if flat:
        prediction, reference = prediction.flatten(), reference.flatten()
    metric.update(prediction, reference)


def measure(metric: Metric, context: Context) -> dict[str, float]:
    """Return a metric's values on one frame, by name. If it fails there, warn and give NaN."""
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
    """Apply a metric to whole fields or, as many metrics need, to one vector of all values."""

    def attempt(flat: bool) -> dict[str, float]:
        fresh = metric.clone()
        fresh.distributed_available_fn = lambda: False  # every rank already holds every sample
        feed(fresh, context, flat)
        return _named(metric_name(metric), fresh.compute() if fresh.update_called else math.nan)

    try:
        return attempt(flat=False)
    except NotApplicableError:
        raise
    except Exception as error:
        with suppress(Exception):
            return attempt(flat=True)
        raise InputError(
            f"The metric {type(metric).__name__} cannot compare two fields, whole or flattened: "
            f"{error}"
        ) from error


def _named(name: str, result: Any) -> dict[str, float]:
    """Flatten a metric's result, which may nest lists and mappings, into numbers by name."""
    if isinstance(result, tuple | list):
        result = {f"{name}_{n}": part for n, part in enumerate(result)}
    if not isinstance(result, dict):
        return {name: float(result)}
    numbers: dict[str, float] = {}
    for key, part in result.items():
        numbers |= _named(key, part)
    return numbers
