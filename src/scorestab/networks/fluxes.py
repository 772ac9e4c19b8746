"""A denoiser that moves each channel through the cells' faces, and so keeps its total."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.equations.base import fields
from scorestab.equations.fixed import MASK, Fixed, on_faces
from scorestab.equations.fluid import Fluid
from scorestab.equations.positivity import limited_change
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator
from scorestab.networks.fade import RADIUS, Fade
from scorestab.networks.features import Features, features
from scorestab.networks.local import LocalNetwork, trim
from scorestab.problem import Problem

_TYPICAL_JUMP = 0.1
_FLAT = 0.01  # of a typical jump
_AT_REST = 0.3  # of the nearby jumps
_PASSES = 7
_FADE = "fade."  # the prefix of its settings among the weights


class FluxDenoiser(NoiseEstimator):
    """On each face, a × (the nearby jumps) × (the channel's size) + b × (the channel's jump).

    The network gives a and b, and a source for each channel that is not conserved. All vanish
    where the state is uniform and at rest.

    Attributes:
        fade: Where a fluid's correction gives way to the solver. It is stored among the weights.
    """

    fade: Fade | None = None

    def _build(self, equation: Equation, grid: Grid, architecture: Architecture) -> None:
        if equation.complex or (grid.centring == "node" and not all(grid.periodic)):
            raise InputError("A local network needs a real field, on cells or on a periodic grid.")
        self.dt, self.interval, channels = 1.0, 1, equation.channels
        self.free = [c for c in range(channels) if c not in equation.conserved]
        levels = self._features(torch.ones(1, channels, *[1] * grid.ndim)).levels.shape[1]
        self.network = LocalNetwork(
            inputs=levels + channels * (grid.ndim + architecture.previous) + len(equation.fixed),
            outputs=2 * channels * grid.ndim + len(self.free),
            width=architecture.channels[0],
            blocks=len(architecture.channels),
            kernel=architecture.kernel,
            patch=architecture.patch,
            ndim=grid.ndim,
            conditions=1 + len(self.ranges),
        )

    def on(self, problem: Problem, interval: int) -> Self:
        other = super().on(problem, interval)
        other.grid, other.dt, other.interval = problem.grid, problem.dt, interval
        return other

    def calibrate(self, frames: Tensor, scale: float | None, fixed: Fixed | None = None) -> None:
        """A fluid also gets its fade, unless it has obstacles, whose cells would mislead that."""
        super().calibrate(frames, scale, fixed)
        if isinstance(self.equation, Fluid) and MASK not in self.equation.fixed:
            self.fade = Fade.beyond(self.equation, self._pad(frames, RADIUS))

    def doubts(self, starts: Tensor) -> dict[int, str]:
        """Why it may lose to the bare solver, for each of these starts that is of such a kind."""
        return self.fade.doubts(self.equation, starts) if self.fade else {}

    def _save_to_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        super()._save_to_state_dict(state, prefix, *others)
        if self.fade:
            state.update({prefix + _FADE + name: x for name, x in self.fade.as_tensors().items()})

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Weights that were stored with no fade go on without one."""
        keys = [key for key in state if key.startswith(prefix + _FADE)]
        settings = {key.removeprefix(prefix + _FADE): state.pop(key) for key in keys}
        self.fade = Fade.from_tensors(settings) if settings else None
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def reach(self) -> int:
        cells = self.network.reach + self.network.patch + 1
        if self.fade:
            cells = max(cells, RADIUS + 1)
        return cells + (_PASSES - 1) * bool(self.equation.positive)

    def guarded(self, u: Tensor) -> dict[str, Tensor]:
        if not isinstance(fluid := self.equation, Fluid):
            return super().guarded(u)
        speed = fluid.velocity(u).abs() + fluid.sound_speed(u)
        return {"Courant number": speed * (self.dt / self.grid.spacing[0])}

    def _shaped(self, u: Tensor) -> dict[str, tuple[Tensor, Tensor | float]]:
        if not isinstance(self.equation, Fluid):
            return super()._shaped(u)
        # It holds in any units, so no momentum is known to be faint.
        momentum = list(self.equation.vectors[0])
        scalars = {name: u[:, c] for name, c in fields(self.equation).items() if c != momentum}
        # Over its peak, a field's squares neither underflow nor overflow.
        dims = self.grid.dims
        return {name: (x / x.abs().amax(dims, keepdim=True), 0.0) for name, x in scalars.items()}

    def at(self, sigma: Tensor | float) -> Callable[[Tensor, Tensor], Tensor]:
        level = self._conditions((sigma / self.scale).reshape(-1).float())
        size = sigma if isinstance(sigma, Tensor) else level.new_tensor(sigma, dtype=torch.float64)
        size = size.view(-1, *[1] * (1 + self.grid.ndim))
        return lambda u, previous: -self._change(u, previous, level) / size.to(u.dtype)

    def shape_noise(self, u: Tensor, sigma: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """Noise from random fluxes, which keeps the totals as a solver's error does."""
        size, grid = sigma.view(-1, *[1] * (u.ndim - 1)), self.grid
        unit = self._features(u).sizes / self.scale
        fluxes = []
        for axis, dim in enumerate(grid.dims):
            noise = size * unit * white.roll(3 * axis, dim)  # another draw for each axis
            fluxes.append(grid._open.pad(noise, 1, axis).narrow(dim, 0, grid.points[axis] + 1))
        return self._limited(u, fluxes, torch.zeros_like(u)) / size, unit

    def _features(self, u: Tensor) -> Features:
        cells = self.interval * self.dt / self.grid.spacing[0]
        return features(self.equation, self.centred(u), self.scale * self.relative, cells)

    def _change(self, u: Tensor, previous: Tensor, level: Tensor) -> Tensor:
        grid, reach, channels = self.grid, self.network.reach, u.shape[1]
        padded = self._pad(u, reach + 2)  # one cell more for the outer faces, and one for jumps
        now = self._features(padded)
        jumps = [
            _squashed(now.variables.diff(dim=dim) / _on_faces(now.units, dim)) for dim in grid.dims
        ]
        if MASK in self.fixed:  # there is no jump across a wall
            fluid = self._mirrored(self.fixed[MASK], reach + 2)
            jumps = [
                x * (_on_faces(fluid, dim) == 1) for x, dim in zip(jumps, grid.dims, strict=True)
            ]
        inputs = [trim(now.levels, 1)]
        for dim, jump in zip(grid.dims, jumps, strict=True):
            inputs.append(trim(jump, 1, but=dim).narrow(dim, 1, jump.shape[dim] - 1))
        if self.architecture.previous:
            before = self._features(self._pad(previous, reach + 2)).variables
            change = _squashed((now.variables - before) / now.units)
            inputs.append(trim(change, 1))
        changing = slice(now.levels.shape[1], sum(part.shape[1] for part in inputs))
        x = torch.cat([*inputs, *(self._mirrored(f, reach + 1) for f in self._fixed_inputs())], 1)
        with self.network_precision():
            outputs = self.network(x.float(), level).to(u.dtype)

        near, sizes, fluxes = trim(padded, reach + 1), trim(now.sizes, reach + 1), []
        for axis, (dim, jump) in enumerate(zip(grid.dims, jumps, strict=True)):
            a, b = _on_faces(outputs.narrow(1, 2 * channels * axis, 2 * channels), dim).chunk(2, 1)
            activity = jumpiness = _nearby(jump, dim, reach)
            if not isinstance(self.equation, Fluid):
                # A smooth field needs smooth fluxes, so this only has to vanish where it is flat.
                activity = activity.square() / (activity.square() + _FLAT**2)
            push = trim(a * _on_faces(sizes, dim), 1, but=dim) * trim(activity, 2, but=dim)
            flux = _TYPICAL_JUMP * push + trim(b * near.diff(dim=dim), 1, but=dim)
            if self.architecture.keeps_still:
                moved = _nearby(_on_faces(change.abs(), dim), dim, reach)
                flux = flux * trim(moved / (moved + _AT_REST * jumpiness + 1e-12), 2, but=dim)
            fluxes.append(flux)
        source = torch.zeros_like(u)
        if self.free:
            activity = trim(x[:, changing].abs().mean(1, keepdim=True), reach)
            gains = outputs[:, -len(self.free) :] * activity * sizes[:, self.free]
            source[:, self.free] = _TYPICAL_JUMP * trim(gains, 1)
        if self.fade:
            fluxes, source = self._faded(self.fade, u, previous, fluxes, source)
        return self._limited(u, fluxes, source)

    def _faded(
        self, fade: Fade, u: Tensor, previous: Tensor, fluxes: list[Tensor], source: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """The fluxes and the source, cut to their share. A face has the lesser of its cells'."""
        now = self._pad(u, RADIUS + 1)  # one cell more for the outer faces
        before = self._pad(previous, RADIUS + 1) if self.architecture.previous else now
        share = fade.share(self.equation, now, before)
        faded = [
            _times(trim(share.unfold(dim, 2, 1).amin(-1), 1, but=dim), flux)
            for dim, flux in zip(self.grid.dims, fluxes, strict=True)
        ]
        return faded, _times(trim(share, 1), source)

    def _pad(self, u: Tensor, width: int) -> Tensor:
        filled = bool(self.equation.positive)  # a line through a fixed value may not stay positive
        for axis in range(self.grid.ndim):
            u = self.grid.pad(u, width, axis, self.equation.vectors, filled)
        return u

    def _mirrored(self, field: Tensor, width: int) -> Tensor:
        for axis in range(self.grid.ndim):
            field = self.grid._mirrored.pad(field, width, axis)
        return field

    def _limited(self, u: Tensor, fluxes: list[Tensor], source: Tensor) -> Tensor:
        allowed = {axis: self._at_the_ends(flux, axis) for axis, flux in enumerate(fluxes)}
        if (fluid := self.fixed.get(MASK)) is not None:
            source = source * fluid
            for axis in allowed:
                allowed[axis] = allowed[axis] * torch.mul(*on_faces(fluid, self.grid, axis))
        return limited_change(self.equation, self.grid, u, allowed, source, _PASSES)

    def _at_the_ends(self, flux: Tensor, axis: int) -> Tensor:
        """A period's two end faces are one, and a wall passes only a vector's normal component.

        At an open end, what reaches the last cell passes on.
        """
        dim, n = self.grid.dims[axis], self.grid.points[axis]
        if self.grid.periodic[axis]:
            return torch.cat([flux.narrow(dim, 0, n), flux.narrow(dim, 0, 1)], dim)
        normal = [vector[axis] for vector in self.equation.vectors]
        passed = flux.new_tensor([channel in normal for channel in range(flux.shape[1])])
        first, inner, last = flux.split([1, n - 1, 1], dim)
        ends = []
        for face, next_in, side in zip(
            (first, last), (1, n - 1), self.grid.sides[axis], strict=True
        ):
            if side.kind == "wall":
                face = face * passed.view(-1, *[1] * self.grid.ndim)
            ends.append(flux.narrow(dim, next_in, 1) if side.kind == "outflow" else face)
        return torch.cat([ends[0], inner, ends[1]], dim)


def _on_faces(x: Tensor, dim: int) -> Tensor:
    return (x.narrow(dim, 0, x.shape[dim] - 1) + x.narrow(dim, 1, x.shape[dim] - 1)) / 2


def _nearby(on_faces: Tensor, dim: int, cells: int) -> Tensor:
    """The mean size over channels and three faces, less that many cells at each end."""
    return trim(on_faces.abs().mean(1, keepdim=True).unfold(dim, 3, 1).mean(-1), cells)


def _times(share: Tensor, x: Tensor) -> Tensor:
    """Their product, which is 0 where the share is, even if the network has overflowed there."""
    return torch.where(share > 0, share * x, 0)


def _squashed(jump: Tensor) -> Tensor:
    return (jump / _TYPICAL_JUMP).asinh()
