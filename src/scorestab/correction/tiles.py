"""A local correction of a large state, a tile at a time, in little more memory than the result."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.positivity import require_admissible
from scorestab.grid import Grid
from scorestab.grid.boundaries import AXES
from scorestab.problem import Problem, State, applied
from scorestab.problem.fixed_fields import cleaned, with_fixed

LEAST_POINTS = 2**22
POINTS_OF_A_TILE = 2**16  # with its halo
_SIDE_OF_A_STAND_IN = 48


class _Cut(NamedTuple):
    """Along one axis: the cells that are read, the core among those, and its place in the whole."""

    cells: Tensor
    core: slice
    place: slice
    sides: dict[str, object]


class Tile(NamedTuple):
    problem: Problem
    cuts: Sequence[_Cut]

    def of(self, u: Tensor) -> Tensor:
        index = torch.meshgrid(*(cut.cells.to(u.device) for cut in self.cuts), indexing="ij")
        return u[:, :, *index]  # type: ignore[index]

    def core(self, part: Tensor) -> Tensor:
        return part[:, :, *(cut.core for cut in self.cuts)]

    def place(self, u: Tensor) -> Tensor:
        return u[:, :, *(cut.place for cut in self.cuts)]


def is_tiled(rule: CorrectionSpec) -> bool:
    grid = rule.problem.grid
    if rule.halo is None or math.prod(grid.points) < LEAST_POINTS:
        return False
    return not any(
        periodic and n % rule.unit for n, periodic in zip(grid.points, grid.periodic, strict=True)
    )


def tiles(rule: CorrectionSpec) -> Iterator[Tile]:
    grid, halo = rule.problem.grid, rule.halo or 0
    core = max(round(POINTS_OF_A_TILE ** (1 / grid.ndim)) - 2 * halo, 2 * halo, 1)
    core = math.ceil(core / rule.unit) * rule.unit
    for cuts in product(*(_cuts(grid, axis, core, halo) for axis in range(grid.ndim))):
        points = [len(cut.cells) for cut in cuts]
        length = [n * dx for n, dx in zip(points, grid.spacing, strict=True)]
        sides = {name: side for cut in cuts for name, side in cut.sides.items()}
        yield Tile(replace(rule.problem, grid=Grid(points, length, boundary=sides)), cuts)


def _cuts(grid: Grid, axis: int, core: int, halo: int) -> Iterator[_Cut]:
    n, periodic = grid.points[axis], grid.periodic[axis]
    for first in range(0, n, core):
        last = min(first + core, n)
        low, high = first - halo, last + halo
        low, high = (low, high) if periodic else (max(low, 0), min(high, n))
        # What a cut side does reaches no further in than the halo.
        sides: dict[str, object] = {
            AXES[axis] + sign: side.as_given() if end and not periodic else "outflow"
            for sign, side, end in zip("-+", grid.sides[axis], (low == 0, high == n), strict=True)
        }
        cells = torch.arange(low, high) % n
        yield _Cut(cells, slice(first - low, last - low), slice(first, last), sides)


@torch.no_grad()
def corrected(
    rule: CorrectionSpec,
    u: Tensor,
    previous: Tensor,
    fixed: dict[str, Tensor],
    step: int,
    out: Tensor,
) -> None:
    """Write into `out` what the whole state would become at that step."""
    for tile in tiles(rule):
        problem = with_fixed(tile.problem, {name: tile.of(x) for name, x in fixed.items()})
        given = tile.of(u).to(previous.dtype)
        state = State(cleaned(problem, given), cleaned(problem, tile.of(previous)))
        updates = rule.bound(problem, state.u)
        tile.place(out).copy_(tile.core(cleaned(problem, applied(updates, state, step).u, given)))


def causes(
    rule: CorrectionSpec, u: Tensor, fixed: dict[str, Tensor], admissible: bool = False
) -> dict[int, str]:
    """The guard's, of the first tile that has any. A tile is about as large as a training grid."""
    found: dict[int, str] = {}
    for tile in tiles(rule):
        problem = with_fixed(tile.problem, {name: tile.of(x) for name, x in fixed.items()})
        part = cleaned(problem, tile.of(u))
        if admissible:
            require_admissible(problem.equation, part)
        found = found or rule.guard.causes(part)
    return found


def stand_in(problem: Problem) -> Problem:
    """To try a scheme out on: the problem or, if that is large, a part of it."""
    if math.prod(points := problem.grid.points) < LEAST_POINTS:
        return problem
    part = [min(n, _SIDE_OF_A_STAND_IN) for n in points]
    return replace(problem, grid=problem.grid.with_points(part, same_spacing=True))
