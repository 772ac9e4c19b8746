"""The two losses."""

import torch
from torch import Tensor

from scorestab.networks import Denoiser
from scorestab.problem import Problem
from scorestab.rollout import Scheme, rollout

_KNEE = 0.01


def score_matching_loss(
    denoiser: Denoiser,
    clean: Tensor,
    sigma: Tensor,
    noise: Tensor,
    previous: Tensor | None = None,
    weight: Tensor | float = 1.0,
) -> Tensor:
    """E |σ s(u + σ z, σ) + z|², where σ s = -ε."""
    noisy = clean + sigma.view(-1, *[1] * (clean.ndim - 1)) * noise
    return (weight * _mean_square(denoiser(noisy, sigma, previous) - noise)).mean()


def rollout_loss(
    problem: Problem,
    scheme: Scheme,
    start: Tensor,
    targets: Tensor,
    steps: int,
    scale: Tensor,
    time: float = 0.0,
) -> Tensor:
    """The mean relative L2 error against `targets` [sample, frame, ...], `steps` steps apart.

    Above 1% the error counts by its logarithm, so that one bad sample does not own the gradient.
    """
    count = targets.shape[1]
    frames = rollout(problem, scheme, start, range(steps, count * steps + 1, steps), start=time)
    u = torch.stack([frame.u for frame in frames], dim=1).flatten(0, 1)
    targets = targets.flatten(0, 1)
    u = torch.where(u.isnan(), 0, u)  # a sample that blew up has an error of 1, and no gradient
    size = _mean_square(targets) + (0.1 * scale) ** 2
    error = (_mean_square(u - targets) / size + 1e-14).sqrt()
    return _KNEE * (error / _KNEE).log1p().mean()


def _mean_square(u: Tensor) -> Tensor:
    return (u * u.conj()).real.flatten(1).mean(1)
