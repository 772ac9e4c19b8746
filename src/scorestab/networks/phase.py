"""Equivariance under a constant change of phase, ψ → exp(iθ) ψ."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from scorestab.grid.tensors import wrap

# Trained weights depend on these numbers, so stored correctors need them as they are.
FIELDS = 6
"""How many filtered fields are made of each channel."""
_TAPS = 15  # of each kernel, along each axis
_GAUSSIAN_WIDTH = 1.2  # of the untrained kernels, in cells
_SOFTENING = 0.01  # is added to |f₀|², so that the phase fades out smoothly where the field does


class PhaseFrame(nn.Module):
    """A layer that hides the phase from a network, and puts it back on the network's output.

    Real, learnable kernels turn ψ into a few fields f. The network sees f conj(f₀), which has no
    phase, and answers with a complex gain for each field. So zero stays zero.

    Complex numbers are pairs of real channels, all real parts first, so that ONNX can hold them.
    """

    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim = ndim
        kernels = _untrained_kernels()
        # Each field's kernel is the product of one for each axis. A line is a plane of one row.
        product = kernels[:, None, :] if ndim == 1 else kernels
        for _ in range(ndim - 1):
            product = product[..., None] * kernels.view(FIELDS, *[1] * (product.ndim - 1), -1)
        self.kernels = nn.Parameter(product[:, None])

    def split(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Filter the state, and take the phase out of the result.

        Returns:
            The fields [sample, 2, channel × field, *space], and what the network may see of them.
        """
        space = u.shape[2:]
        x = u.reshape(-1, 1, *[1] * (2 - self.ndim), *space)
        for dim in range(-self.ndim, 0):
            x = wrap(x, _TAPS // 2, dim)
        convolve = functional.conv3d if self.ndim == 3 else functional.conv2d
        fields = convolve(x, self.kernels).reshape(u.shape[0], 2, -1, *space)
        real, imaginary = fields.unbind(1)
        a, b = real[:, :1], imaginary[:, :1]
        norm = (a * a + b * b + _SOFTENING).rsqrt()
        a, b = a * norm, b * norm
        return fields, torch.cat([real * a + imaginary * b, imaginary * a - real * b], dim=1)

    def combine(self, fields: Tensor, gains: Tensor, channels: int) -> Tensor:
        """Sum gain × field for each of the first `channels` complex channels."""
        real, imaginary = fields[:, :, : channels * FIELDS].unbind(1)
        a, b = gains.chunk(2, dim=1)
        products = torch.cat([a * real - b * imaginary, a * imaginary + b * real], dim=1)
        return products.unflatten(1, (2 * channels, FIELDS)).sum(2)


def _untrained_kernels() -> Tensor:
    """A Gaussian, its first four derivatives and the identity, as [field, tap]."""
    offsets = torch.arange(_TAPS) - _TAPS // 2
    z = offsets / _GAUSSIAN_WIDTH
    gaussian = (-(z**2) / 2).exp()
    derivatives = [torch.special.hermite_polynomial_he(z, n) * gaussian for n in range(FIELDS - 1)]
    kernels = torch.stack([*derivatives, offsets == 0])
    return kernels / kernels.abs().sum(1, keepdim=True)
