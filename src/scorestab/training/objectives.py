"""The two losses. Each field counts in its own unit."""

import torch
from torch import Tensor

from scorestab.equations.base import by_field
from scorestab.networks import NoiseEstimator

_KNEE = 0.01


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
    u = torch.where(u.isnan(), 0, u)  # a sample that blew up has an error of 1, and no gradient
    floor = (0.1 * denoiser.scale * denoiser.relative)[None]
    parts = (by_field(denoiser.equation, x).values() for x in (u - targets, targets, floor))
    errors = []
    for miss, true, least in zip(*parts, strict=True):
        if norm == 1:
            errors.append(
                miss.abs().flatten(1).mean(1) / (true.abs().flatten(1).mean(1) + least.max())
            )
        else:
            errors.append(
                (_mean_square(miss) / (_mean_square(true) + least.max() ** 2) + 1e-14).sqrt()
            )
    return _KNEE * (torch.cat(errors) / _KNEE).log1p().mean()


def _mean_square(u: Tensor) -> Tensor:
    return (u * u.conj()).real.flatten(1).mean(1)
