"""Pointwise distances from the reference."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from scorestab.equations.base import Equation, by_field
from scorestab.metrics.base import Context, SampleMean


def relative_l2(prediction: Tensor, reference: Tensor) -> Tensor:
    """‖prediction - reference‖ / ‖reference‖ for each sample; absolute where the latter is 0."""
    size = vector_norm(reference.flatten(1), dim=1)
    return vector_norm((prediction - reference).flatten(1), dim=1) / size.where(size > 0, 1)


def errors_by_field(equation: Equation, prediction: Tensor, reference: Tensor) -> dict[str, Tensor]:
    ours, true = (by_field(equation, u) for u in (prediction, reference))
    return {name: relative_l2(ours[name], true[name]) for name in ours}


def field_error(equation: Equation, prediction: Tensor, reference: Tensor) -> Tensor:
    """The mean over fields of `relative_l2`, so that a large field does not hide a small one."""
    return torch.stack([*errors_by_field(equation, prediction, reference).values()]).mean(0)


def correlation(prediction: Tensor, reference: Tensor) -> Tensor:
    """The cosine of the angle between the two fields, for each sample."""
    a, b = prediction.flatten(1), reference.flatten(1)
    return (a * b.conj()).real.sum(1) / (vector_norm(a, dim=1) * vector_norm(b, dim=1))


class L1(SampleMean):
    """The mean absolute error."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return (prediction - reference).abs().flatten(1).mean(1)


class RelativeL2(SampleMean):
    """The L2 error, relative to the reference. Of several fields, the mean of theirs."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        if context is None:
            return relative_l2(prediction, reference)
        return field_error(context.problem.equation, prediction, reference)


class FieldErrors(SampleMean):
    """`relative_l2_<field>` and `l1_<field>`, where there are several fields."""

    def per_sample(
        self, prediction: Tensor, reference: Tensor, context: Context
    ) -> dict[str, Tensor]:
        ours, true = (by_field(context.problem.equation, u) for u in (prediction, reference))
        found = {}
        for name in ours if len(ours) > 1 else ():
            found[f"relative_l2_{name}"] = relative_l2(ours[name], true[name])
            found[f"l1_{name}"] = L1().per_sample(ours[name], true[name], context)
        return found


class StateL2(SampleMean):
    """The relative L2 error of the state itself: for NLS, of ψ with its phase."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return field_error(context.problem.equation, context.state, context.reference_state)


class LInfinity(SampleMean):
    """The largest absolute error."""

    name = "l_infinity"

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return (prediction - reference).abs().flatten(1).amax(1)


class Correlation(SampleMean):
    """The cosine of the angle between prediction and reference."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return correlation(prediction, reference)
