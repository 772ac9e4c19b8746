"""A local correction of a large state, a tile at a time, in little more memory than the result.

Each tile is read with a halo of its neighbours' cells, and is corrected as a small problem of its
own. The halo comes out wrong, and only the core within it is kept.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.correction.spec import CorrectionSpec
from scorestab.grid import Grid, require_grid
from scorestab.grid.boundaries import AXES
from scorestab.problem import Problem, State, applied
from scorestab.problem.setting import Setting

# Halos are computed twice, so tiles cost time. They are used only from this size on, where the
# network's hidden channels for a whole state begin to take gigabytes.
LEAST_POINTS = 2**22
# With its halo. This is about a training grid, so the guard's mean squares are comparable.
POINTS_OF_A_TILE = 2**16
_SIDE_OF_A_STAND_IN = 48  # wide enough for the usual stencils, and still small in three dimensions


class _Cut(NamedTuple):
    """The extent of a tile along one axis.

    Attributes:
        cells: The cells of the whole grid that are read, halo and all.
        core: The part of those cells whose result is kept.
        place: The core's place in the whole grid.
        sides: The tile's two boundary conditions.
    """

    cells: Tensor
    core: slice
    place: slice
    sides: dict[str, object]


class Tile(NamedTuple):
    """A part of the domain with its halo, as a problem of its own."""

    problem: Problem
    cuts: Sequence[_Cut]

    def of(self, whole: Tensor) -> Tensor:
        """A copy of this tile of a state or field, with its halo."""
        index = torch.meshgrid(*(cut.cells.to(whole.device) for cut in self.cuts), indexing="ij")
        return whole[:, :, *index]  # type: ignore[index]

    def write(self, part: Tensor, whole: Tensor) -> None:
        """Copy the core of `part` to its place in `whole`."""
        core = part[:, :, *(cut.core for cut in self.cuts)]
        whole[:, :, *(cut.place for cut in self.cuts)].copy_(core)


def is_tiled(spec: CorrectionSpec) -> bool:
    """Whether the correction can be cut into tiles, as none on a mesh can, and needs to be."""
    grid = spec.problem.grid
    if spec.halo is None or grid.size < LEAST_POINTS:
        return False
    # A halo that wraps round must meet the network's patches where they begin.
    axes = zip(grid.shape, grid.periodic, strict=True)
    return all(points % spec.patch == 0 for points, periodic in axes if periodic)


def tiles(spec: CorrectionSpec) -> Iterator[Tile]:
    """The tiles whose cores cover the grid."""
    grid, halo = require_grid(spec.problem.grid, "A tile"), spec.halo or 0
    side = round(POINTS_OF_A_TILE ** (1 / grid.ndim))
    core = max(side - 2 * halo, 2 * halo, 1)  # a narrower one would leave most work to the halos
    core = math.ceil(core / spec.patch) * spec.patch
    for cuts in product(*(_cuts(grid, axis, core, halo) for axis in range(grid.ndim))):
        points = [len(cut.cells) for cut in cuts]
        length = [n * dx for n, dx in zip(points, grid.spacing, strict=True)]
        sides = {name: side for cut in cuts for name, side in cut.sides.items()}
        yield Tile(replace(spec.problem, grid=Grid(points, length, boundary=sides)), cuts)


def _cuts(grid: Grid, axis: int, core: int, halo: int) -> Iterator[_Cut]:
    points, periodic = grid.points[axis], grid.periodic[axis]
    low_name, high_name = AXES[axis] + "-", AXES[axis] + "+"
    low_side, high_side = grid.sides[axis]
    for first in range(0, points, core):
        last = min(first + core, points)
        low, high = first - halo, last + halo
        # Any condition will do at a cut, since its effect reaches no further in than the halo.
        sides: dict[str, object] = {low_name: "outflow", high_name: "outflow"}
        if not periodic and low <= 0:
            low, sides[low_name] = 0, low_side.as_given()
        if not periodic and high >= points:
            high, sides[high_name] = points, high_side.as_given()
        cells = torch.arange(low, high) % points
        yield _Cut(cells, slice(first - low, last - low), slice(first, last), sides)


@torch.no_grad()
def corrected(
    spec: CorrectionSpec, u: Tensor, previous: Tensor, setting: Setting, step: int
) -> Tensor:
    """What the correction of the whole state would give after that step."""
    result = torch.empty_like(u, memory_format=torch.contiguous_format)
    for tile in tiles(spec):
        tile_setting = setting.map_fixed(tile.of)
        problem = tile_setting.attach(tile.problem)
        part = tile.of(u).to(previous.dtype)
        state = State(
            tile_setting.prepare(problem, part), tile_setting.prepare(problem, tile.of(previous))
        )
        state = applied(spec.bind(problem, state.u), state, step)
        tile.write(tile_setting.restore(state.u, part), result)
    return result


def split(spec: CorrectionSpec, u: Tensor, setting: Setting) -> Iterator[Tensor]:
    """Each tile of `u` in turn, with harmless values in any obstacles."""
    for tile in tiles(spec):
        yield setting.map_fixed(tile.of).prepare(tile.problem, tile.of(u))


def stand_in(problem: Problem) -> Problem:
    """A problem on which to try a scheme out: this one or, if it is large, a part of it."""
    grid = require_grid(problem.grid, "A part of a problem")
    if grid.size < LEAST_POINTS:
        return problem
    points = [min(n, _SIDE_OF_A_STAND_IN) for n in grid.points]
    return replace(problem, grid=grid.with_points(points, same_spacing=True))
