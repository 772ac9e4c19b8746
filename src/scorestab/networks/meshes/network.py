"""The trainable layers of a corrector for meshes."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from scorestab.codegen.hints import uneven_rounding
from scorestab.networks.architecture import Architecture
from scorestab.networks.meshes.layout import Layout, surrounding_features

# Trained weights depend on these. They are the features at each site, and those of them that are
# passed on to its neighbours, to the raster, and back from it.
_WIDTH, _TO_NEIGHBOURS, _TO_RASTER, _FROM_RASTER = 16, 8, 7, 8
# Without a limit each gate would square an unfamiliar input, and a few in a row would overflow.
_WIDEST_GATE = 4


class MeshNetwork(nn.Module):
    """A local network on a raster, between layers that work at the mesh's own sites.

    The raster gives it a fixed reach in space, however fine the mesh is in places. It blurs a front
    that is as thin as a cell, so the network for fronts also lets each site hear from its
    neighbours, before the raster and after it. A smooth field gains nothing by that.

    Args:
        architecture: The local network.

    Attributes:
        on_raster: That network.
    """

    def __init__(
        self, architecture: Architecture, inputs: int, outputs: int, conditions: int, ndim: int
    ) -> None:
        super().__init__()
        self.lift = nn.Linear(inputs, _WIDTH)
        self.surroundings = nn.Linear(surrounding_features(ndim), _WIDTH, bias=False)
        self.embed = nn.Linear(conditions, _WIDTH, bias=False)
        block = partial(_Exchange, ndim) if architecture.kind == "front" else _Alone
        self.before, self.after, self.last = block(), block(), _Alone()
        self.down = nn.Linear(_WIDTH, _TO_RASTER)
        self.on_raster = architecture.build(
            inputs=_TO_RASTER + 1, outputs=_FROM_RASTER, conditions=conditions, ndim=ndim
        )
        self.up = nn.Linear(_FROM_RASTER, _WIDTH, bias=False)
        self.head = nn.Linear(_WIDTH, outputs)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, conditions: Tensor, layout: Layout) -> Tensor:
        """Map [sample, site, inputs] to [sample, site, outputs]."""
        x = self.lift(x) + self.surroundings(layout.surroundings) + self.embed(conditions)[:, None]
        x = x + self.before(x, layout)
        x = x + self.up(self._through_raster(self.down(x), conditions, layout))
        x = x + self.after(x, layout)
        return self.head(x + self.last(x, layout))

    def _through_raster(self, x: Tensor, conditions: Tensor, layout: Layout) -> Tensor:
        inside = layout.inside.expand(len(x), -1, -1)
        image = as_image(torch.cat([layout.to_raster(x), inside], -1), layout)
        with uneven_rounding():
            image = self.on_raster(image, conditions)
        return layout.from_raster(as_list(image))


def as_image(x: Tensor, layout: Layout) -> Tensor:
    """Turn [sample, raster point with ghosts, feature] into [sample, feature, *space]."""
    return x.unflatten(1, layout.shape).movedim(-1, 1)


def as_list(image: Tensor) -> Tensor:
    """Turn [sample, feature, *space] into [sample, raster point, feature]."""
    return image.movedim(1, -1).flatten(1, -2)


class _Gated(nn.Module):
    """Two layers at each site, the first of which gives a gate and what it lets through."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.wide, self.narrow = nn.Linear(inputs, 2 * _WIDTH), nn.Linear(_WIDTH, _WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        gate, value = self.wide(x).chunk(2, -1)
        return self.narrow(functional.silu(gate.clamp(max=_WIDEST_GATE)) * value)


class _Alone(nn.Module):
    """One round in which each site keeps to itself."""

    def __init__(self) -> None:
        super().__init__()
        self.update = _Gated(_WIDTH)

    def forward(self, x: Tensor, layout: Layout) -> Tensor:
        return self.update(x)


class _Exchange(nn.Module):
    """One round in which each site hears from its neighbours."""

    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.message = nn.Linear(_WIDTH, _TO_NEIGHBOURS, bias=False)
        self.update = _Gated(_WIDTH + (1 + ndim) * _TO_NEIGHBOURS)

    def forward(self, x: Tensor, layout: Layout) -> Tensor:
        gathered = layout.stencils(self.message(x)).reshape(*x.shape[:2], -1)
        return self.update(torch.cat([x, gathered], -1))
