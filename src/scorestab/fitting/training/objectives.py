"""The two losses. Each field counts in its own unit."""

import torch
from torch import Tensor

from scorestab.equations.base import by_field
from scorestab.networks import NoiseEstimator

_KNEE = 0.01
_FLOOR = 0.1  # of a field's size, so that a faint sample does not own the gradient either


def score_matching_loss(
    denoiser: NoiseEstimator,
    clean: Tensor,
    sigma: Tensor,
    noise: Tensor,
    previous: Tensor | None = None,
    weight: Tensor | float = 1.0,
) -> Tensor:
    """E |σ s(u + σ z, σ) + z|², where σ s = -ε."""
    z, unit = denoiser.shape_noise(clean, sigma, noise)
    noisy = clean + sigma.view(-1, *[1] * (clean.ndim - 1)) * z
    return (weight * _mean_square((denoiser(noisy, sigma, previous) - z) / unit)).mean()


def rollout_loss(denoiser: NoiseEstimator, u: Tensor, targets: Tensor, norm: int) -> Tensor:
    """The mean relative error of states [sample, channel, *space].

    Above 1% the error counts by its logarithm, so that one bad sample does not own the gradient.
    """
    unit, true = denoiser.scale * denoiser.relative, denoiser.centred(targets)
    # A sample that blew up has an error of 1, and no gradient.
    miss = torch.where(u.isnan(), -true, u - targets)
    misses, sizes = (by_field(denoiser.equation, x / unit).values() for x in (miss, true))
    errors = []
    for miss, size in zip(misses, sizes, strict=True):
        if norm == 1:
            errors.append(_mean_size(miss) / (_mean_size(size) + _FLOOR))
        else:
            errors.append((_mean_square(miss) / (_mean_square(size) + _FLOOR**2) + 1e-14).sqrt())
    return _KNEE * (torch.cat(errors) / _KNEE).log1p().mean()


def _mean_size(u: Tensor) -> Tensor:
    return u.abs().flatten(1).mean(1)


def _mean_square(u: Tensor) -> Tensor:
    return (u * u.conj()).real.flatten(1).mean(1)
