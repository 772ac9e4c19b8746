"""Riemann solvers, which give the flux through a face from the states on its two sides."""

import torch
from torch import Tensor

from scorestab.equations import Fluid, System


def rusanov(equation: System, left: Tensor, right: Tensor, axis: int) -> Tensor:
    """Rusanov's flux: the mean of the two sides', with diffusion at the fastest wave's speed."""
    slowest, fastest = _signal_speeds(equation, left, right, axis)
    fluxes = equation.flux_along(left, axis) + equation.flux_along(right, axis)
    return (fluxes - fastest.maximum(-slowest) * (right - left)) / 2


def hllc(equation: Fluid, left: Tensor, right: Tensor, axis: int) -> Tensor:
    """Toro, Spruce and Speares' flux, whose three waves keep a contact and a shear sharp."""
    slowest, fastest = _signal_speeds(equation, left, right, axis)
    v_left, v_right = (u[:, 1 + axis, None] / u[:, :1] for u in (left, right))
    p_left, p_right = equation.pressure(left), equation.pressure(right)
    # The mass that crosses each outer wave in a unit of time. It is counted in the two sides' own
    # density, or else it would underflow on a film of water.
    density = left[:, :1] + right[:, :1]
    m_left = left[:, :1] / density * (slowest - v_left)
    m_right = right[:, :1] / density * (fastest - v_right)
    push = (p_right - p_left) / density + (m_left * v_left - m_right * v_right)
    # In a flow so fast that rounding loses its speed of sound, all three waves move as one.
    crossing = m_left - m_right
    contact = (push / crossing.where(crossing != 0, 1)).where(crossing != 0, v_left)
    p_star = p_left + density * m_left * (contact - v_left)

    rightward = contact >= 0
    u, speed = left.where(rightward, right), v_left.where(rightward, v_right)
    wave = torch.where(rightward, slowest.clamp(max=0), fastest.clamp(min=0))
    flux = equation.pressure_flux(p_left.where(rightward, p_right), speed, axis).addcmul(u, speed)
    # Where the flow is supersonic, `wave` is 0 and this is the upwind flux.
    gap = (wave - contact).where(wave != 0, 1)
    # The speeds are divided first, so that no product is larger or smaller than a flux.
    carried = contact / gap * (wave * u - flux)
    star = carried + wave / gap * equation.pressure_flux(p_star, contact, axis)
    return torch.where(wave == 0, flux, star)


def _signal_speeds(
    equation: System, left: Tensor, right: Tensor, axis: int
) -> tuple[Tensor, Tensor]:
    """The slowest and the fastest wave speed on either side of each face."""
    slowest_left, fastest_left = equation.wave_speeds(left, axis)
    slowest_right, fastest_right = equation.wave_speeds(right, axis)
    return slowest_left.minimum(slowest_right), fastest_left.maximum(fastest_right)
