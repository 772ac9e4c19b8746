"""Where a local correction gives way to the solver."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.equations.fixed import MASK
from scorestab.equations.fluid import Fluid
from scorestab.errors import InputError
from scorestab.networks.features import Features
from scorestab.networks.local import trim

# The cells on each side of a cell that decide its share. A wave crosses about three between two
# corrections, so four take in the solver's work on that cell.
RADIUS = 4
# Of the differences that measure roughness. A lower order mistakes a short wave for a jump.
_ORDER = 4
_RAMPS_OF_A_FLUID = ("entropy_roughness", "mach", "density_ratio")


@dataclass(kw_only=True)
class Fade:
    """Where a local correction fades out, and leaves the state to the solver.

    A network that was trained on jumps harms a wave that the solver already resolves, and a flow
    far more violent than its training data. Each pair of numbers says where a linear ramp begins
    and ends, for a measure of the nearby cells that has no unit.

    Args:
        roughness: No correction below the first number, and all of it above the second. The measure
            is the largest fourth difference of the variables that the network sees.
        entropy_roughness: The same for a fluid's entropy. Either ramp lets the correction in, so
            this one keeps it at a weak contact, which unlike a weak shock goes on smearing.
        mach: All of the correction below the first number, and none above the second. The measure
            is a fluid's largest Mach or Froude number along an axis.
        density_ratio: The same for a fluid's largest density or depth over its smallest.
        strength: The share of the correction that is applied where nothing fades it.
    """

    roughness: list[float] | None = None
    entropy_roughness: list[float] | None = None
    mach: list[float] | None = None
    density_ratio: list[float] | None = None
    strength: float = 1.0

    def __post_init__(self) -> None:
        for name in ("roughness", *_RAMPS_OF_A_FLUID):
            ends = getattr(self, name)
            if ends is not None and not (len(ends) == 2 and 0 < ends[0] < ends[1] < math.inf):
                raise InputError(f"fade.{name} takes two positive, rising numbers, not {ends}.")
        if not 0 < self.strength <= 1:
            raise InputError(f"fade.strength must be above 0 and at most 1, not {self.strength}.")

    def check(self, equation: Equation) -> None:
        """Refuse an equation whose states it cannot measure."""
        if MASK in equation.fixed:
            raise InputError("network.fade does not work with obstacles.")
        for name in _RAMPS_OF_A_FLUID:
            if getattr(self, name) and not isinstance(equation, Fluid):
                raise InputError(f"fade.{name} is for a fluid, not for {type(equation).__name__}.")

    def share(self, equation: Any, u: Tensor, previous: Tensor, seen: Features) -> Tensor:
        """The share of its correction that each cell gets, as [sample, 1, *space].

        `seen` is what the network sees of `u`. The state before the solver's steps counts as well,
        since those steps soften a violent start. The result lacks `RADIUS` cells at each end.
        """
        share = torch.full_like(trim(u[:, :1], RADIUS), self.strength)
        unresolved = []
        if self.roughness:
            unresolved.append(_ramp(_roughness(seen.variables, seen.units), *self.roughness))
        if self.entropy_roughness:
            entropy = equation._entropy(u)
            roughness = _roughness(entropy, torch.ones_like(entropy))
            unresolved.append(_ramp(roughness, *self.entropy_roughness))
        if unresolved:
            share = share * torch.stack(unresolved).amax(0)
        if self.mach:
            machs = [equation.velocity(x).abs() / equation.sound_speed(x) for x in (u, previous)]
            share = share * (1 - _ramp(_largest_nearby(torch.cat(machs, 1), RADIUS), *self.mach))
        if self.density_ratio:
            densities = torch.cat([u[:, :1], previous[:, :1]], 1)
            ratio = _largest_nearby(densities, RADIUS) / -_largest_nearby(-densities, RADIUS)
            share = share * (1 - _ramp(ratio, *self.density_ratio))
        return share


def _roughness(variables: Tensor, units: Tensor) -> Tensor:
    """The largest fourth difference nearby, of any variable and along any axis."""
    half = _ORDER // 2
    differences = [
        trim(variables.diff(n=_ORDER, dim=dim), half, but=dim).abs() / trim(units, half)
        for dim in range(2 - variables.ndim, 0)
    ]
    return _largest_nearby(torch.cat(differences, 1), RADIUS - half)


def _largest_nearby(x: Tensor, radius: int) -> Tensor:
    """The maximum over all channels and over a box of cells. Each end loses `radius` cells."""
    x = x.amax(1, keepdim=True)
    for dim in range(2, x.ndim):
        x = x.unfold(dim, 2 * radius + 1, 1).amax(-1)
    return x


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)
