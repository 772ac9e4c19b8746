"""The conformance check of metrics."""

import math

import torch
from torch import Tensor
from torchmetrics import Metric

from scorestab.metrics import Context
from scorestab.metrics.base import feed
from scorestab.problem import Problem
from scorestab.testing.common import double_precision_case, require


def check_metric(metric: Metric, problem: Problem, u0: Tensor) -> None:
    """Check that a metric gives the same on two uneven batches as on one of all the samples.

    Args:
        metric: The metric to check. It is left as it was.
        problem: A problem whose states it can measure.
        u0: Three or more states.

    Raises:
        AssertionError: The results differ.
    """
    problem, u0 = double_precision_case(problem, u0)
    require(len(u0) >= 3, "check_metric needs three samples or more.")
    factors = torch.linspace(1.1, 1.5, len(u0)).view(-1, *[1] * (u0.ndim - 1))
    prediction, no_blowup = factors * u0.roll(1, -1), torch.full((len(u0),), math.nan)

    def computed(*batches: slice) -> Tensor:
        fresh = metric.clone()
        fresh.reset()
        for batch in batches:
            feed(fresh, Context(problem, u0[batch], prediction[batch], u0[batch], no_blowup[batch]))
        result = fresh.compute()
        return torch.stack([*result.values()]) if isinstance(result, dict) else result

    whole, merged = computed(slice(None)), computed(slice(1), slice(1, None))
    require(
        torch.allclose(whole, merged, rtol=1e-5, equal_nan=True),
        f"{type(metric).__name__} gives {whole} on one batch, but {merged} on two.",
    )
