"""The denoiser round a local network. It moves each channel through faces, and so keeps totals."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from scorestab._util.devices import as_index, constant
from scorestab.equations import Equation, Fluid
from scorestab.equations.base import fields
from scorestab.equations.fixed import Fixed, fluid_mask, has_obstacles, on_faces, pad_fixed
from scorestab.equations.fluid import fastest_wave_speed
from scorestab.equations.positivity import limited_change
from scorestab.grid import Domain, Grid
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseFunction
from scorestab.networks.fade import RADIUS, Fade
from scorestab.networks.features import Features, features
from scorestab.networks.local import trim
from scorestab.networks.local_denoiser import LocalDenoiser
from scorestab.problem import Problem
from scorestab.problem.ranges import Ranges

# Trained weights depend on the next three numbers, so stored correctors need them as they are.
# The jump between cells, in the features' units, that the network sees as about 1.
_TYPICAL_JUMP = 0.1
# A field counts as flat where its jumps are below this share of a typical jump.
_FLAT = 0.01
# With `keeps_still`, a flux is halved where the solver's change is this share of the nearby jumps.
_AT_REST = 0.3
# The passes of the positivity limiter. Four drop one cell's fluxes altogether, and the rest let its
# neighbours settle. Each pass after the first widens the halo by a cell.
_LIMITER_PASSES = 7
_FADE_PREFIX = "fade."  # of the fade's settings among the stored weights


class _Inputs(NamedTuple):
    """What the network is shown, and what its answer is scaled by.

    All but `tensor` cover the grid with two more ghost cells than the network's reach.

    Attributes:
        padded: The state.
        features: The state's features.
        jumps: For each axis, the squashed jumps of the variables across its faces.
        change: The squashed change of the variables since the previous correction, if that is seen.
        tensor: The network's input, which has one ghost cell fewer.
        varying_channels: The channels of `tensor` that hold the jumps and the change.
    """

    padded: Tensor
    features: Features
    jumps: list[Tensor]
    change: Tensor | None
    tensor: Tensor
    varying_channels: slice


class FluxDenoiser(LocalDenoiser):
    """A denoiser for any extent and boundaries, whose network sets the flux through each face.

    The flux is a × (the nearby jumps) × (the channel's size) + b × (the channel's jump). The
    network gives a and b, and a source for each channel that is not conserved. All vanish where the
    state is uniform and at rest.

    Attributes:
        free: The channels that are not conserved.
        fade: Where a fluid's correction gives way to the solver. It is stored among the weights.
    """

    fade: Fade | None = None

    def __init__(
        self,
        equation: Equation,
        grid: Grid,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__(equation, grid, architecture, ranges)
        self.dt, self.interval = 1.0, 1  # until `on` gives the problem's
        channels = equation.channels
        self.free = [channel for channel in range(channels) if channel not in equation.conserved]
        levels = self._features(torch.ones(1, channels, *[1] * grid.ndim)).levels.shape[1]
        changes = channels if architecture.previous else 0
        self.network = architecture.build(
            inputs=levels + channels * grid.ndim + changes + len(equation.fixed),
            outputs=2 * channels * grid.ndim + len(self.free),
            conditions=1 + len(self.ranges),
            ndim=grid.ndim,
        )

    def on(self, problem: Problem, interval: int) -> Self:
        other = super().on(problem, interval)
        other.dt, other.interval = problem.dt, interval
        return other

    def calibrate(
        self,
        surveys: list[Tensor],
        scale: float | None,
        fixed: Sequence[Fixed] = (),
        grids: Sequence[Domain] = (),
    ) -> None:
        """Take the units from training data, and a fluid's fade too.

        A fluid with obstacles gets no fade, since the cells inside them would mislead it.
        """
        super().calibrate(surveys, scale, fixed, grids)
        if isinstance(self.equation, Fluid) and not has_obstacles(self.equation):
            self.fade = Fade.beyond(self.equation, [self.pad(u, RADIUS) for u in surveys])

    def doubts(self, u0: Tensor) -> dict[str, Tensor]:
        return self.fade.doubts(cast(Fluid, self.equation), u0) if self.fade else {}

    def _save_to_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Store the fade's settings beside the weights."""
        super()._save_to_state_dict(state, prefix, *others)
        if self.fade:
            for name, setting in self.fade.as_tensors().items():
                state[prefix + _FADE_PREFIX + name] = setting

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Load the fade with the weights. Weights that were stored with none go on without one."""
        keys = [key for key in state if key.startswith(prefix + _FADE_PREFIX)]
        settings = {key.removeprefix(prefix + _FADE_PREFIX): state.pop(key) for key in keys}
        self.fade = Fade.from_tensors(settings) if settings else None
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def reach(self) -> int:
        cells = self._network_reach + self.patch + 1
        if self.fade:
            cells = max(cells, RADIUS + 1)
        if self.equation.positive:
            cells += _LIMITER_PASSES - 1
        return cells

    def guarded(self, u: Tensor) -> dict[str, Tensor]:
        """The quantities that must stay in range. For a fluid that is its Courant number alone."""
        if not isinstance(self.equation, Fluid):
            return super().guarded(u)
        speed = fastest_wave_speed(self.equation, u)
        return {"Courant number": speed * (self.dt / self.grid.spacing[0])}

    def _fields_with_a_shape(self, u: Tensor) -> dict[str, tuple[Tensor, float]]:
        if not isinstance(self.equation, Fluid):
            return super()._fields_with_a_shape(u)
        # A fluid's corrector holds in any units, so no momentum is known to be faint.
        momentum = list(self.equation.vectors[0])
        scalars = {
            name: u[:, channels]
            for name, channels in fields(self.equation).items()
            if channels != momentum
        }
        # Over its peak, a field's squares neither underflow nor overflow.
        dims = self.grid.dims
        return {name: (x / x.abs().amax(dims, keepdim=True), 0.0) for name, x in scalars.items()}

    def at(self, sigma: Tensor | float) -> NoiseFunction:
        conditions = self._conditions((sigma / self.scale).reshape(-1).float())
        network = self.network.conditioned(conditions)
        if not isinstance(sigma, Tensor):
            sigma = conditions.new_full((), sigma, dtype=torch.float64)
        size = sigma.view(-1, *[1] * (1 + self.grid.ndim))

        def noise(u: Tensor, previous: Tensor) -> Tensor:
            inputs = self._inputs(u, previous)
            with self.network_precision():
                outputs = network(inputs.tensor.float()).to(u.dtype)
            return -self._correction(u, previous, inputs, outputs) / size.to(u.dtype)

        return noise

    def shape_noise(self, u: Tensor, sigma: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """Make noise from random fluxes, which keeps the totals as a solver's error does."""
        size, grid = sigma.view(-1, *[1] * (u.ndim - 1)), self.grid
        unit = self._features(u).sizes / self.scale
        fluxes = []
        for axis, dim in enumerate(grid.dims):
            noise = size * unit * white.roll(3 * axis, dim)  # the shift gives each axis its own
            padded = grid.with_boundary("outflow").pad(noise, 1, axis)
            fluxes.append(padded.narrow(dim, 0, grid.points[axis] + 1))
        return self._limited(u, fluxes, torch.zeros_like(u)) / size, unit

    def _features(self, u: Tensor) -> Features:
        cells_at_unit_speed = self.interval * self.dt / self.grid.spacing[0]
        sizes = self.scale * self.relative
        return features(self.equation, self.centred(u), sizes, cells_at_unit_speed)

    def _inputs(self, u: Tensor, previous: Tensor) -> _Inputs:
        """Gather the network's input: levels, jumps, the change in time, and the fixed fields."""
        ghosts = self._network_reach + 2  # one cell more for the outer faces, and one for jumps
        padded = self.pad(u, ghosts)
        now = self._features(padded)
        jumps = self._jumps(now, ghosts)
        parts = [trim(now.levels, 1)]
        for dim, jump in zip(self.grid.dims, jumps, strict=True):
            parts.append(trim(jump, 1, but=dim).narrow(dim, 1, jump.shape[dim] - 1))
        change = None
        if self.sees_previous:
            before = self._features(self.pad(previous, ghosts))
            change = _squashed((now.variables - before.variables) / now.units)
            parts.append(trim(change, 1))
        varying_channels = slice(now.levels.shape[1], sum(part.shape[1] for part in parts))
        parts += [pad_fixed(field, self.grid, ghosts - 1) for field in self._fixed_inputs()]
        return _Inputs(padded, now, jumps, change, torch.cat(parts, 1), varying_channels)

    def _jumps(self, now: Features, ghosts: int) -> list[Tensor]:
        """The variables' squashed jumps along each axis. There is none into an obstacle."""
        dims = self.grid.dims
        jumps = [_squashed(now.variables.diff(dim=d) / _face_means(now.units, d)) for d in dims]
        mask = fluid_mask(self.fixed)
        if mask is None:
            return jumps
        mask = pad_fixed(mask, self.grid, ghosts)
        return [x * (_face_means(mask, dim) == 1) for x, dim in zip(jumps, dims, strict=True)]

    def _correction(self, u: Tensor, previous: Tensor, inputs: _Inputs, outputs: Tensor) -> Tensor:
        """Turn the network's outputs, which have one ghost cell, into the change of the state."""
        reach = self._network_reach
        state, sizes = trim(inputs.padded, reach + 1), trim(inputs.features.sizes, reach + 1)
        fluxes = [self._flux(axis, inputs, outputs, state, sizes) for axis in range(self.grid.ndim)]
        source = torch.zeros_like(u)
        if self.free:
            varying = inputs.tensor[:, inputs.varying_channels]
            activity = trim(varying.abs().mean(1, keepdim=True), reach)
            free = as_index(self.free, u)
            gains = outputs[:, -len(self.free) :] * activity * sizes[:, free]
            source[:, free] = _TYPICAL_JUMP * trim(gains, 1)
        if self.fade:
            fluxes, source = self._faded(self.fade, u, previous, fluxes, source)
        return self._limited(u, fluxes, source)

    def _flux(
        self, axis: int, inputs: _Inputs, outputs: Tensor, state: Tensor, sizes: Tensor
    ) -> Tensor:
        """The flux through each face along an axis. `state` and `sizes` have one ghost cell."""
        dim, reach, per_axis = self.grid.dims[axis], self._network_reach, 2 * state.shape[1]
        a, b = _face_means(outputs.narrow(1, per_axis * axis, per_axis), dim).chunk(2, 1)
        nearby_jumps = _nearby_size(inputs.jumps[axis], dim, reach)
        activity = nearby_jumps
        if not isinstance(self.equation, Fluid):
            # A smooth field needs smooth fluxes, so this only has to vanish where it is flat.
            activity = activity.square() / (activity.square() + _FLAT**2)
        push = trim(a * _face_means(sizes, dim), 1, but=dim) * trim(activity, 2, but=dim)
        flux = _TYPICAL_JUMP * push + trim(b * state.diff(dim=dim), 1, but=dim)
        if self.architecture.keeps_still:
            assert inputs.change is not None
            moved = _nearby_size(_face_means(inputs.change.abs(), dim), dim, reach)
            flux = flux * trim(moved / (moved + _AT_REST * nearby_jumps + 1e-12), 2, but=dim)
        return flux

    def _faded(
        self, fade: Fade, u: Tensor, previous: Tensor, fluxes: list[Tensor], source: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Cut the fluxes and the source to their share. A face has the lesser of its cells'."""
        now = self.pad(u, RADIUS + 1)  # one cell more for the outer faces
        before = self.pad(previous, RADIUS + 1) if self.sees_previous else now
        share = fade.share(cast(Fluid, self.equation), now, before)
        faded = [
            _share_of(trim(share.unfold(dim, 2, 1).amin(-1), 1, but=dim), flux)
            for dim, flux in zip(self.grid.dims, fluxes, strict=True)
        ]
        return faded, _share_of(trim(share, 1), source)

    def _limited(self, u: Tensor, fluxes: list[Tensor], source: Tensor) -> Tensor:
        """The change that fluxes and a source make, within boundaries, obstacles and positivity."""
        allowed = {axis: self._at_the_ends(flux, axis) for axis, flux in enumerate(fluxes)}
        mask = fluid_mask(self.fixed)
        if mask is not None:
            source = source * mask
            for axis in allowed:
                behind, ahead = on_faces(mask, self.grid, axis)
                allowed[axis] = allowed[axis] * (behind * ahead)
        return limited_change(self.equation, self.grid, u, allowed, source, _LIMITER_PASSES)

    def _at_the_ends(self, flux: Tensor, axis: int) -> Tensor:
        """Make the fluxes through the two end faces of an axis obey its boundaries.

        A period's two end faces are one. A wall passes only a vector's normal component. At an open
        end, what reaches the last cell passes on.
        """
        dim, n = self.grid.dims[axis], self.grid.points[axis]
        if self.grid.periodic[axis]:
            return torch.cat([flux.narrow(dim, 0, n), flux.narrow(dim, 0, 1)], dim)
        normal = [vector[axis] for vector in self.equation.vectors]
        is_normal = constant([channel in normal for channel in range(flux.shape[1])], flux)

        def through(kind: str, face: Tensor, next_face: int) -> Tensor:
            if kind == "wall":
                return face * is_normal.view(-1, *[1] * self.grid.ndim)
            return flux.narrow(dim, next_face, 1) if kind == "outflow" else face

        first, inner, last = flux.split([1, n - 1, 1], dim)
        lower, upper = self.grid.sides[axis]
        faces = [through(lower.kind, first, 1), inner, through(upper.kind, last, n - 1)]
        return torch.cat(faces, dim)


def _face_means(x: Tensor, dim: int) -> Tensor:
    """The mean of each two neighbours along `dim`."""
    return (x.narrow(dim, 0, x.shape[dim] - 1) + x.narrow(dim, 1, x.shape[dim] - 1)) / 2


def _nearby_size(face_values: Tensor, dim: int, cells: int) -> Tensor:
    """The mean magnitude over channels and three faces, less that many cells at each end."""
    return trim(face_values.abs().mean(1, keepdim=True).unfold(dim, 3, 1).mean(-1), cells)


def _share_of(share: Tensor, x: Tensor) -> Tensor:
    """share × x, which is 0 where the share is, even if the network has overflowed there."""
    return torch.where(share > 0, share * x, 0)


def _squashed(jump: Tensor) -> Tensor:
    """A jump as the network sees it: in proportion if it is small, and else by its logarithm."""
    return (jump / _TYPICAL_JUMP).asinh()
