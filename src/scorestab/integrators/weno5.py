"""The WENO scheme of fifth order, and its reconstruction."""

import torch
from torch import Tensor

from scorestab.equations import ConservationLaw
from scorestab.grid import Grid
from scorestab.integrators.base import Compilable
from scorestab.integrators.method_of_lines import MethodOfLines, flux_balance, ssp_rk3

_EPSILON = 1e-6  # Jiang and Shu's, which keeps the weights finite where the field is flat


class WENO5(MethodOfLines, Compilable):
    """Jiang and Shu's fifth-order WENO, with global Lax–Friedrichs splitting and SSP-RK3."""

    form = ConservationLaw
    order = 3
    step = staticmethod(ssp_rk3)

    def tendency(self, equation: ConservationLaw, u: Tensor, grid: Grid) -> Tensor:
        flux = equation.flux(u)
        spread = equation.wave_speed(u).abs().amax(dim=(1, 2), keepdim=True) * u
        # The leftward flux is mirrored, so that one reconstruction serves both winds.
        winds = torch.stack([flux + spread, (flux - spread).flip(-1)]) / 2
        rightward, leftward = reconstruct(grid.pad(winds, 2, 0))
        face_flux = rightward + grid.neighbour(leftward.flip(-1), 1)
        return flux_balance(face_flux, grid) + equation.source(u, grid)


def reconstruct(padded: Tensor) -> Tensor:
    """Reconstruct f at each face j + ½ of the last axis, from the cells j - 2 to j + 2.

    Two cells at each end are lost. The formulas are written in the four jumps a, b, c and d between
    those five cells, which the three stencils share.
    """
    f, jumps = padded[..., 2:-2], padded.diff()
    n = f.shape[-1]
    a, b, c, d = (jumps[..., start : start + n] for start in range(4))
    bends = jumps.diff()
    curvature = (13 / 12 * bends).mul_(bends).add_(_EPSILON)

    def weight(stencil: int, slope: Tensor) -> Tensor:
        """The inverse square of ε plus the stencil's smoothness indicator."""
        return curvature[..., stencil : stencil + n].addcmul(slope, slope, value=0.25).pow(-2)

    left = weight(0, a.sub(b, alpha=3))
    middle = 6 * weight(1, b + c)
    right = 3 * weight(2, d.sub(c, alpha=3))
    blend = (
        (left * b.mul(5).sub_(a, alpha=2))
        .addcmul(middle, b.add(c, alpha=2))
        .addcmul(right, c.mul(4).sub_(d))
    )
    return f.addcdiv(blend, left + middle + right, value=1 / 6)
