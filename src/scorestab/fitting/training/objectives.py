"""The two losses. Each field counts in its own unit."""

import torch
from torch import Tensor

from scorestab.equations.base import by_field
from scorestab.grid import Domain
from scorestab.networks import NoiseEstimator

# Above this relative error a sample counts by its logarithm, so that one bad sample does not own
# the gradient.
_KNEE = 0.01
_SIZE_FLOOR = 0.1  # in a field's unit, so that a faint sample does not own the gradient either
_LEAST_SQUARE = 1e-14  # keeps the gradient of a square root finite where the error is zero


def score_matching_loss(
    denoiser: NoiseEstimator,
    clean: Tensor,
    sigma: Tensor,
    noise: Tensor,
    previous: Tensor | None = None,
    weight: Tensor | float = 1.0,
) -> Tensor:
    """The loss of denoising score matching: E |ε(u + σ z, σ) − z|².

    The denoiser's estimate ε of the noise gives the score, as s = −ε / σ.

    Args:
        denoiser: The model ε.
        clean: The states u, [sample, channel, *space].
        sigma: The noise levels σ, [sample].
        noise: Noise like `clean`, which the denoiser shapes into z.
        previous: The states one frame earlier, for a network that sees those.
        weight: The weight of each sample.
    """
    z, unit = denoiser.shape_noise(clean, sigma, noise)
    noisy = clean + sigma.view(-1, *[1] * (clean.ndim - 1)) * z
    miss = (denoiser(noisy, sigma, previous) - z) / unit
    return (weight * _mean_square(miss, denoiser.grid)).mean()


def rollout_loss(
    denoiser: NoiseEstimator, grid: Domain, u: Tensor, targets: Tensor, norm: int
) -> Tensor:
    """The loss of fine-tuning: the relative error of states [sample, channel, *space] on `grid`.

    Each sample and field has one, in the L1 or L2 `norm`. Large ones are softened before the mean.
    """
    unit, centred = denoiser.scale * denoiser.relative, denoiser.centred(targets)
    # A sample that blew up has an error of 1, and no gradient.
    miss = torch.where(u.isnan(), -centred, u - targets)
    misses = by_field(denoiser.equation, miss / unit)
    references = by_field(denoiser.equation, centred / unit)
    errors = [_relative_error(misses[name], references[name], grid, norm) for name in misses]
    return _KNEE * (torch.cat(errors) / _KNEE).log1p().mean()


def _relative_error(miss: Tensor, reference: Tensor, grid: Domain, norm: int) -> Tensor:
    """The size of `miss` over that of `reference`, for each sample of one field."""
    if norm == 1:
        return _mean_size(miss, grid) / (_mean_size(reference, grid) + _SIZE_FLOOR)
    square = _mean_square(miss, grid) / (_mean_square(reference, grid) + _SIZE_FLOOR**2)
    return (square + _LEAST_SQUARE).sqrt()


def _mean_size(u: Tensor, grid: Domain) -> Tensor:
    return grid.weighted(u.abs()).flatten(1).mean(1)


def _mean_square(u: Tensor, grid: Domain) -> Tensor:
    return grid.weighted((u * u.conj()).real).flatten(1).mean(1)
