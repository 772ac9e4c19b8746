"""Pointwise distances from the reference."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from scorestab.equations.base import Equation, by_field
from scorestab.grid import Domain
from scorestab.metrics.base import Context, SampleMean, domain_of, metric_name
from scorestab.problem import Problem
from scorestab.problem.scales import Scales, root_weighted


def relative_l2(prediction: Tensor, reference: Tensor, grid: Domain | None = None) -> Tensor:
    """Measure each sample's L2 error, relative to the size of its reference.

    Args:
        prediction: The fields [sample, …], real or complex.
        reference: The fields that they should be.
        grid: Their mesh, by whose volumes the values are weighted. By default all weigh alike.

    Returns:
        ‖prediction - reference‖ / ‖reference‖, as [sample]. Where the reference is zero, the
            error is absolute.
    """
    unit = _peaks(reference)
    miss, size = (
        vector_norm(root_weighted(u, grid).flatten(1) / unit, dim=1)
        for u in (prediction - reference, reference)
    )
    return miss / size.where(size > 0, 1)


def _peaks(u: Tensor) -> Tensor:
    """A unit [sample, 1] in which the values can be squared without leaving float32's range."""
    peaks = u.detach().flatten(1).abs().amax(1, keepdim=True)
    return peaks.where(peaks > 0, 1)


def field_error(
    equation: Equation, prediction: Tensor, reference: Tensor, grid: Domain | None = None
) -> Tensor:
    """The mean over fields of `relative_l2`, so that a large field does not hide a small one."""
    predicted, true = (by_field(equation, u) for u in (prediction, reference))
    return torch.stack([relative_l2(predicted[name], true[name], grid) for name in true]).mean(0)


def correlation(prediction: Tensor, reference: Tensor, grid: Domain | None = None) -> Tensor:
    """Measure how well each sample's shape agrees with its reference's, whatever their sizes.

    Args:
        prediction: The fields [sample, …], real or complex.
        reference: The fields that they should be.
        grid: Their mesh, by whose volumes the values are weighted. By default all weigh alike.

    Returns:
        The cosine of the angle between the two, as [sample]. No mean is subtracted first.
    """
    a, b = (root_weighted(u, grid).flatten(1) / _peaks(u) for u in (prediction, reference))
    return (a * b.conj()).real.sum(1) / (vector_norm(a, dim=1) * vector_norm(b, dim=1))


def _mean_magnitude(u: Tensor, grid: Domain | None) -> Tensor:
    """The mean of |u| over each sample, by volume."""
    return (u.abs() if grid is None else grid.weighted(u.abs())).flatten(1).mean(1)


class L1(SampleMean):
    """The mean absolute error."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return _mean_magnitude(prediction - reference, domain_of(context))


class RelativeL2(SampleMean):
    """The L2 error, relative to the reference. Of several fields, the mean of theirs."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        if context is None:
            return relative_l2(prediction, reference)
        return field_error(context.problem.equation, prediction, reference, context.problem.grid)


class FieldErrors(SampleMean):
    """The relative L2 error by the data's scales. Of several fields, also each one's L2 and L1."""

    def __init__(self, scales: Scales) -> None:
        super().__init__()
        self.scales = scales

    def per_sample(
        self, prediction: Tensor, reference: Tensor, context: Context
    ) -> dict[str, Tensor]:
        errors = self.scales.errors_by_field(prediction, reference, domain_of(context))
        values = {"relative_l2": torch.stack([*errors.values()]).mean(0)}
        if len(errors) > 1:
            for name, miss in by_field(context.problem.equation, prediction - reference).items():
                values[f"relative_l2_{name}"] = errors[name]
                values[f"l1_{name}"] = _mean_magnitude(miss, context.problem.grid)
        return values


class AboutOffset(SampleMean):
    """Applies another metric to the fields less their offset, under that metric's name."""

    def __init__(self, metric: SampleMean, scales: Scales) -> None:
        super().__init__()
        self.metric, self.scales, self.name = metric, scales, metric_name(metric)

    def applies_to(self, problem: Problem) -> bool:
        return self.metric.applies_to(problem)

    def per_sample(
        self, prediction: Tensor, reference: Tensor, context: Context
    ) -> Tensor | dict[str, Tensor]:
        centred = self.scales.centred
        return self.metric.per_sample(centred(prediction), centred(reference), context)


class StateL2(SampleMean):
    """The relative L2 error of the state itself: for NLS, of ψ with its phase."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        problem = context.problem
        return field_error(problem.equation, context.state, context.reference_state, problem.grid)


class LInfinity(SampleMean):
    """The largest absolute error."""

    name = "l_infinity"

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return (prediction - reference).abs().flatten(1).amax(1)


class Correlation(SampleMean):
    """The cosine of the angle between prediction and reference."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return correlation(prediction, reference, domain_of(context))
