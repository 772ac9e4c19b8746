"""Measures of shape, which a shift in position does not change."""

from functools import partial

import torch
from torch import Tensor

from scorestab.grid import Domain, Grid, Mesh, require_grid
from scorestab.metrics.base import Context, SampleMean, domain_of
from scorestab.metrics.errors import relative_l2
from scorestab.problem import Problem


def energy_spectrum(u: Tensor) -> Tensor:
    """Sum the energy of a periodic field's Fourier modes over shells of whole mode number.

    Args:
        u: The fields [sample, channel, *space].

    Returns:
        Σ|û|² over each shell and all channels, as [sample, mode], up to the Nyquist mode of the
            longest axis. û is normalised so that mode 0 holds the square of the mean.
    """
    space = u.shape[2:]
    power = torch.fft.fftn(u, dim=tuple(range(2, u.ndim)), norm="forward").abs().square().sum(1)
    axes = [torch.fft.fftfreq(n, 1 / n, device=u.device) for n in space]
    shells = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0).round().long()
    spectrum = power.new_zeros(len(u), max(space) + 1)
    return spectrum.index_add(1, shells.flatten(), power.flatten(1))[:, : max(space) // 2 + 1]


def spectrum(grid: Domain, u: Tensor) -> Tensor:
    """The energy spectrum on any grid. A bounded axis is mirrored, or its ends would be a jump."""
    grid = require_grid(grid, "A spectrum")
    for dim, periodic in zip(grid.dims, grid.periodic, strict=True):
        if not periodic:
            u = torch.cat([u, u.flip(dim)], dim)
    return energy_spectrum(u)


class Peak(SampleMean):
    """The largest magnitude, and its error relative to the reference's."""

    def per_sample(
        self, prediction: Tensor, reference: Tensor, context: Context
    ) -> dict[str, Tensor]:
        peak, true_peak = (u.abs().flatten(1).amax(1) for u in (prediction, reference))
        return {"peak": peak, "peak_error": (peak / true_peak - 1).abs()}


class TotalVariation(SampleMean):
    """The total variation of the prediction, Σ|u[j+1] - u[j]|.

    The sum goes round a periodic axis. With several axes, it is averaged over the lines along
    each, and added over the axes. On a mesh it goes over all pairs of neighbours, each weighted by
    the share of a cross-section that lies between them.
    """

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        if isinstance(mesh := domain_of(context), Mesh):
            return _variation_on_mesh(prediction, mesh)
        by_axis = []
        for axis, dim in enumerate(range(2, prediction.ndim)):
            periodic = context is None or context.problem.grid.periodic[axis]
            jumps = prediction.roll(1, dim) - prediction if periodic else prediction.diff(dim=dim)
            by_axis.append(jumps.abs().sum(dim).flatten(1).mean(1))
        return torch.stack(by_axis).sum(0)


def _variation_on_mesh(u: Tensor, mesh: Mesh) -> Tensor:
    """The total variation [sample]. On a cube of equal cells, it is that of the same grid."""
    shares_of_volume = mesh.volumes[mesh.edges].mean(1) / mesh.volumes.sum()
    shares_of_section = shares_of_volume ** (1 - 1 / mesh.ndim)
    jumps = torch.cat([u[..., :0], *mesh.differences(u)], -1).abs()  # one cell alone has none
    return (jumps @ jumps.new_tensor(shares_of_section)).mean(1)


class SpectrumError(SampleMean):
    """The relative L2 error of the amplitude spectrum, on a uniform grid."""

    def applies_to(self, problem: Problem) -> bool:
        return isinstance(problem.grid, Grid)

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        spectrum_of = (
            energy_spectrum if context is None else partial(spectrum, context.problem.grid)
        )
        return relative_l2(spectrum_of(prediction).sqrt(), spectrum_of(reference).sqrt())
