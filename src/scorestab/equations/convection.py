"""The nonlinear term that Burgers' equation and KdV share."""

from functools import lru_cache

import torch
from torch import Tensor

from scorestab.grid import Fourier


def convection_term(u_hat: Tensor, fourier: Fourier, strength: float) -> Tensor:
    """Compute -strength u u_x, from spectrum to spectrum."""
    u = fourier.inverse(u_hat)
    return fourier.forward(u * u).mul_(_symbol(fourier, strength))


@lru_cache(maxsize=16)
def _symbol(fourier: Fourier, strength: float) -> Tensor:
    """The factor that turns the spectrum of u² into that of the term."""
    with torch.inference_mode(False):  # it may later meet autograd
        return -strength / 2 * fourier.ik[0]
