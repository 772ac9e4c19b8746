"""Pointwise distances from the reference."""

from torch import Tensor
from torch.linalg import vector_norm

from scorestab.metrics.base import Context, SampleMean


def relative_l2(prediction: Tensor, reference: Tensor) -> Tensor:
    """‖prediction - reference‖ / ‖reference‖ for each sample; absolute where the latter is 0."""
    size = vector_norm(reference.flatten(1), dim=1)
    return vector_norm((prediction - reference).flatten(1), dim=1) / size.where(size > 0, 1)


def correlation(prediction: Tensor, reference: Tensor) -> Tensor:
    """The cosine of the angle between the two fields, for each sample."""
    a, b = prediction.flatten(1), reference.flatten(1)
    return (a * b.conj()).real.sum(1) / (vector_norm(a, dim=1) * vector_norm(b, dim=1))


class L1(SampleMean):
    """The mean absolute error."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return (prediction - reference).abs().flatten(1).mean(1)


class RelativeL2(SampleMean):
    """The L2 error, relative to the reference."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return relative_l2(prediction, reference)


class StateL2(SampleMean):
    """The relative L2 error of the state itself: for NLS, of ψ with its phase."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return relative_l2(context.state, context.reference_state)


class LInfinity(SampleMean):
    """The largest absolute error."""

    name = "l_infinity"

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return (prediction - reference).abs().flatten(1).amax(1)


class Correlation(SampleMean):
    """The cosine of the angle between prediction and reference."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return correlation(prediction, reference)
