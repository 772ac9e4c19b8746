"""The denoiser that gives an increment for each site of a mesh."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, Self, cast

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.equations import Equation
from scorestab.equations.fixed import Fixed
from scorestab.errors import InputError
from scorestab.grid import Domain, Mesh
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseFunction
from scorestab.networks.bounded import BoundedDenoiser
from scorestab.networks.increments import share_of_increment
from scorestab.networks.local import largest_nearby
from scorestab.networks.meshes import raster
from scorestab.networks.meshes.layout import Layout, Raster, layout_of
from scorestab.networks.meshes.network import MeshNetwork, as_image, as_list
from scorestab.networks.meshes.spacing import raster_spacing
from scorestab.problem import Problem
from scorestab.problem.ranges import Ranges

_TINY = 1e-30  # makes 0 / 0 equal 1 in `_balanced`
# In a channel's size. It is far above any sound answer, and keeps a wild one out of the mean.
_LARGEST_ANSWER = 10


class MeshDenoiser(BoundedDenoiser):
    """A denoiser for any mesh of like spacing, whose network gives each site's increment.

    It sees what an `IncrementDenoiser` sees. It also keeps the total of each conserved channel, on
    each connected part of the mesh.

    Attributes:
        spacings: Three spacings: the raster's, the finest training mesh's and the coarsest one's.
        raster: The grid on which the local network runs.
        given_layout: Takes the place of the mesh's own, if `with_layout` has set it.
    """

    local = True
    grid: Mesh
    spacings: Tensor
    given_layout: Layout | None = None

    def __init__(
        self,
        equation: Equation,
        grid: Mesh,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__(equation, grid, architecture, ranges)
        if equation.complex:
            raise InputError("A mesh needs a real field. Give a complex one as two channels.")
        if architecture.predicts != "increment":
            raise InputError(
                "A mesh needs a local network that gives increments. Set model.network.kind to "
                "local or front and model.network.predicts to increment, or leave both out."
            )
        states_seen = 2 if architecture.previous else 1
        self.network = MeshNetwork(
            architecture,
            inputs=states_seen * equation.channels + len(equation.fixed),
            outputs=equation.channels,
            conditions=1 + len(self.ranges),
            ndim=grid.ndim,
        )
        self.register_buffer("spacings", torch.full((3,), grid.spacing[0], dtype=torch.float64))
        self.raster = self._raster_of_spacings()

    def calibrate(
        self,
        surveys: list[Tensor],
        scale: float | None,
        fixed: Sequence[Fixed] = (),
        grids: Sequence[Domain] = (),
    ) -> None:
        """Take the units from training data, and each channel's range and the spacings too."""
        super().calibrate(surveys, scale, fixed, grids)
        meshes = cast(Sequence[Mesh], grids or [self.grid])
        mesh_spacings = [mesh.spacing[0] for mesh in meshes]
        spacing = raster_spacing(meshes, [self.scales().standardised(u) for u in surveys])
        self.spacings.copy_(
            self.spacings.new_tensor([spacing, min(mesh_spacings), max(mesh_spacings)])
        )
        self.raster = self._raster_of_spacings()
        for mesh in (self.grid, *meshes):
            self._require_small_raster(mesh)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state, prefix, *others)
        if not (self.spacings > 0).all():
            raise ValueError("its spacings are not positive")
        self.raster = self._raster_of_spacings()

    def _raster_of_spacings(self) -> Raster:
        """The raster, which is kept on the host so that asking for it never waits for a device."""
        ghosts = cast(int, self.network.on_raster.reach)  # a local network always states it
        return Raster(self.spacings[0].item(), ghosts, self.patch)

    def on(self, problem: Problem, interval: int) -> Self:
        other = super().on(problem, interval)
        other.grid = cast(Mesh, problem.grid)
        self._require_small_raster(other.grid)
        return other

    def with_layout(self, layout: Layout) -> Self:
        """A denoiser that uses this layout, so that traced code takes its tensors as inputs."""
        other = copy(self)
        other.given_layout = layout
        return other

    def _require_small_raster(self, mesh: Mesh) -> None:
        """Refuse a mesh whose raster would be too large."""
        shape = raster.raster_shape(mesh.length, self.raster.spacing, self.patch)
        if complaint := raster.size_complaint(shape, self.raster.spacing):
            raise InputError(complaint)

    def doubts_about(self, grid: Domain) -> list[str]:
        spacing, finest, coarsest = self.spacings.tolist()
        doubts = [raster.spacing_doubt(grid.spacing[0], finest, coarsest)]
        doubts += [raster.gap_doubt(place, spacing) for place in cast(Mesh, grid).gaps(spacing)[:1]]
        return [doubt for doubt in doubts if doubt]

    def shape_noise(self, u: Tensor, sigma: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """Make noise with rare spikes, so that the network learns to calm a site that strays."""
        return super().shape_noise(u, sigma, white**3 / math.sqrt(15))  # which has unit variance

    def at(self, sigma: Tensor | float) -> NoiseFunction:
        conditions = self._conditions((sigma / self.scale).reshape(-1).float())
        level = sigma.view(-1, 1, 1) if isinstance(sigma, Tensor) else sigma
        size = self.scale * self.relative
        fixed = [field.float() for field in self._fixed_inputs()]

        def noise(u: Tensor, previous: Tensor) -> Tensor:
            layout = self.given_layout or layout_of(self.grid, self.raster, u.device)
            if self.sees_previous:
                change = ((u - previous) / size).float()
                inputs = [((previous - self.offset) / size).float(), change]
            else:
                inputs = [((u - self.offset) / size).float()]
            with self.network_precision():
                x = torch.cat([*inputs, *fixed], 1).mT
                increment = self.network(x, conditions, layout).float()
            increment = increment.clamp(-_LARGEST_ANSWER, _LARGEST_ANSWER)
            if self.equation.conserved:
                increment = self._where_conserved(_less_mean(increment, layout), increment)
            if self.architecture.keeps_still:
                increment = increment * share_of_increment(self._moved_nearby(change.mT, layout))
            increment = self._within_range(u, size * increment.mT.to(u.dtype))
            if self.equation.conserved:
                increment = self._where_conserved(_balanced(increment.mT, layout), increment.mT).mT
            return -increment / level

        return noise

    def _where_conserved(self, conserved: Tensor, others: Tensor) -> Tensor:
        """Take the conserved channels from one of two tensors [sample, site, channel]."""
        flags = [channel in self.equation.conserved for channel in range(self.equation.channels)]
        return (
            conserved
            if all(flags)
            else conserved.where(constant(flags, others, torch.bool), others)
        )

    def _moved_nearby(self, change: Tensor, layout: Layout) -> Tensor:
        """The largest `change` [sample, site, channel] that the network sees from each site."""
        moved = change.abs().amax(-1, keepdim=True)
        nearby = largest_nearby(as_image(layout.to_raster(moved), layout), self.raster.ghosts)
        return torch.maximum(moved, layout.from_raster(as_list(nearby)))


def _less_mean(increment: Tensor, layout: Layout) -> Tensor:
    """Take off the mean over each part of the mesh, so that gains and losses nearly match."""
    return increment - layout.from_pieces(layout.to_pieces(increment)).to(increment.dtype)


def _balanced(increment: Tensor, layout: Layout) -> Tensor:
    """Shrink the gains to the losses, or the losses to the gains, on each part of the mesh.

    No increment grows or changes its sign, so each stays within range, and at 0 if it was.
    """
    gains, losses = (layout.to_pieces(x.clamp(min=0)) + _TINY for x in (increment, -increment))
    smaller = torch.minimum(gains, losses)
    of_gains, of_losses = (layout.from_pieces(smaller / x) for x in (gains, losses))
    return (increment * of_gains.where(increment > 0, of_losses)).to(increment.dtype)
