"""Where a fluid's local correction gives way to the solver, and when it may still do harm."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Self

import torch
from torch import Tensor

from scorestab.equations import Fluid
from scorestab.networks.features import fluid_features
from scorestab.networks.local import largest_nearby, trim
from scorestab.networks.outline import outline

# The cells on each side of a cell that decide its share. A wave crosses about three between two
# corrections, so four take in the solver's work on that cell.
RADIUS = 4
# The order of the differences that measure roughness. A lower one mistakes a short wave for a jump.
_ORDER = 4
# The ramps of a new fade, as multiples of what its training data show. They leave the correction
# whole on that data, apart from its smoothest cells.
_OF_THE_USUAL_ROUGHNESS = (0.01, 0.03)
_OF_THE_MOST_VIOLENT = (1.0, 1.5)

Ramp = tuple[float, float]
"""Where a linear ramp begins and ends."""


@dataclass(frozen=True, kw_only=True)
class Fade:
    """The limits beyond which a fluid's correction fades out, and leaves the state to the solver.

    A network that was trained on jumps harms a wave that the solver already resolves, and a flow
    far more violent than its training data. Each ramp is for a measure of the nearby cells that has
    no unit. A setting of None has no effect.

    Attributes:
        roughness: No correction before this ramp, and all of it after. The measure is the largest
            fourth difference of the variables that the network sees.
        entropy_roughness: The same for the entropy. Either ramp lets the correction in, so this one
            keeps it at a weak contact, which unlike a weak shock goes on smearing.
        mach: All of the correction before this ramp, and none after. The measure is the largest
            Mach or Froude number along an axis.
        density_ratio: The same for the largest density or depth over the smallest.
        expansion: The same for the rise of the velocity over four cells, in speeds of sound.
        strength: The share of the correction that is applied where nothing fades it.
        fastest_collision: An initial condition gets a warning if two of its cells meet faster
            than this, in speeds of sound.
        fastest_parting: The same for two cells that move apart.
        largest_smooth_start: An initial condition with no jump gets a warning if its variables
            span more than this.
    """

    roughness: Ramp | None = None
    entropy_roughness: Ramp | None = None
    mach: Ramp | None = None
    density_ratio: Ramp | None = None
    expansion: Ramp | None = None
    strength: float = 1.0
    fastest_collision: float | None = None
    fastest_parting: float | None = None
    largest_smooth_start: float | None = None

    @classmethod
    def beyond(cls, fluid: Fluid, surveys: list[Tensor]) -> Self:
        """Make the fade for states that are far smoother, or more violent, than those surveyed.

        Each survey has the frames of one domain, with `RADIUS` ghost cells at each end.
        """

        def peaks(measure: Callable[[Tensor], Tensor]) -> Tensor:
            """The largest value of a measure in each frame of every survey."""
            return torch.cat([measure(frames).flatten(1).amax(1) for frames in surveys])

        def roughness(frames: Tensor) -> Tensor:
            seen = fluid_features(fluid, frames)
            return _roughness(seen.variables, seen.units)

        def ramp(measured: Tensor, factors: Ramp) -> Ramp | None:
            most = measured.max().item()
            return (factors[0] * most, factors[1] * most) if most > 0 else None

        return cls(
            roughness=ramp(peaks(roughness).median(), _OF_THE_USUAL_ROUGHNESS),
            mach=ramp(peaks(lambda u: _mach(fluid, [u])), _OF_THE_MOST_VIOLENT),
            density_ratio=ramp(peaks(lambda u: _density_ratio([u])), _OF_THE_MOST_VIOLENT),
            expansion=ramp(peaks(lambda u: _expansion(fluid, u)), _OF_THE_MOST_VIOLENT),
        )

    def as_tensors(self) -> dict[str, Tensor]:
        """The settings, to be stored among a network's weights."""
        settings = {name: x for name, x in asdict(self).items() if x is not None}
        return {name: torch.tensor(x, dtype=torch.float64) for name, x in settings.items()}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        """Undo `as_tensors`."""
        settings: dict[str, Any] = {
            name: tuple(x.tolist()) if x.ndim else x.item() for name, x in tensors.items()
        }
        return cls(**settings)

    def share(self, fluid: Fluid, u: Tensor, previous: Tensor) -> Tensor:
        """The share of its correction that each cell gets, as [sample, 1, *space].

        The state before the solver's steps counts as well, since those steps soften a violent
        initial condition. The result lacks `RADIUS` cells at each end.
        """
        share = torch.full_like(trim(u[:, :1], RADIUS), self.strength)
        unresolved = []
        if self.roughness:
            seen = fluid_features(fluid, u)
            unresolved.append(_ramp(_roughness(seen.variables, seen.units), *self.roughness))
        if self.entropy_roughness:
            entropy = fluid.contact_indicator(u)
            roughness = _roughness(entropy, torch.ones_like(entropy))
            unresolved.append(_ramp(roughness, *self.entropy_roughness))
        if unresolved:
            share = share * torch.stack(unresolved).amax(0)
        if self.mach:
            share = share * (1 - _ramp(_mach(fluid, [u, previous]), *self.mach))
        if self.density_ratio:
            share = share * (1 - _ramp(_density_ratio([u, previous]), *self.density_ratio))
        if self.expansion:
            share = share * (1 - _ramp(_expansion(fluid, u), *self.expansion))
        return share

    def doubts(self, fluid: Fluid, u0: Tensor) -> dict[str, Tensor]:
        """Why the correction may lose to the bare solver, as `NoiseEstimator.doubts` gives it."""
        if not (self.fastest_collision or self.fastest_parting or self.largest_smooth_start):
            return {}
        doubts, measures = {}, outline(fluid, u0)
        if self.largest_smooth_start:
            large = ~measures.has_jump & (measures.span > self.largest_smooth_start)
            cause = "the initial condition has large waves and, unlike those in training, no jump"
            doubts[cause] = measures.span.where(large, torch.nan)
        for verb, speeds, fastest in (
            ("collide", measures.collision, self.fastest_collision),
            ("part", measures.parting, self.fastest_parting),
        ):
            if fastest:
                cause = (
                    f"two streams {verb} at {{:.3g}} times the speed of their waves, and few in "
                    f"training exceeded {fastest:.3g}"
                )
                doubts[cause] = speeds.where(speeds > fastest, torch.nan)
        return {
            f"{cause}, so the corrector may be less accurate than the bare solver": numbers
            for cause, numbers in doubts.items()
        }


def _roughness(variables: Tensor, units: Tensor) -> Tensor:
    """The largest fourth difference nearby, of any variable and along any axis."""
    half = _ORDER // 2
    differences = [
        trim(variables.diff(n=_ORDER, dim=dim), half, but=dim).abs() / trim(units, half)
        for dim in range(2 - variables.ndim, 0)
    ]
    return largest_nearby(torch.cat(differences, 1), RADIUS - half)


def _mach(fluid: Fluid, states: list[Tensor]) -> Tensor:
    """The largest Mach or Froude number nearby, along any axis and in any of the states."""
    machs = [fluid.velocity(u).abs() / fluid.sound_speed(u) for u in states]
    return largest_nearby(torch.cat(machs, 1), RADIUS)


def _density_ratio(states: list[Tensor]) -> Tensor:
    """The largest density nearby over the smallest, in any of the states."""
    densities = torch.cat([u[:, :1] for u in states], 1)
    return largest_nearby(densities, RADIUS) / -largest_nearby(-densities, RADIUS)


def _expansion(fluid: Fluid, u: Tensor) -> Tensor:
    """The largest rise nearby of a velocity along its own axis, over the largest speed of sound."""
    velocity, half, rises = fluid.velocity(u), RADIUS // 2, []
    for axis, dim in enumerate(range(2 - u.ndim, 0)):
        along, cells = velocity.narrow(1, axis, 1), u.shape[dim] - RADIUS
        rise = along.narrow(dim, RADIUS, cells) - along.narrow(dim, 0, cells)
        rises.append(trim(rise, half, but=dim))
    sound = largest_nearby(fluid.sound_speed(u), RADIUS)
    return largest_nearby(torch.cat(rises, 1), half) / sound


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    """A function of `x` that rises linearly from 0 at `start` to 1 at `end`."""
    return ((x - start) / (end - start)).clamp(0, 1)
