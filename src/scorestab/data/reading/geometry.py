"""Finding the grid on which a file's values lie."""

import math
from typing import NamedTuple

import numpy as np

from scorestab.data.reading.boundary_checks import has_kink
from scorestab.data.reading.layout import Layout
from scorestab.data.reading.unsupported_grids import UNEVEN_ADVICE
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.grid.axis_names import SPACE
from scorestab.grid.orientation import staggering_hint

_SINGLE_PRECISION = 1e-7  # coordinates are often stored in it, so seven digits are kept
# How far a coordinate may lie from a uniform grid: a share of the spacing, for text with few
# digits, plus a share of the largest coordinate, for the rounding of its type.
_SPACING_SLACK, _SINGLE_ROUNDING, _HALF_ROUNDING = 0.02, 2e-7, 1e-3
_LARGEST_HALF = 6e4  # half precision overflows a little above this
_MOST_EXACT_HALVES = 64  # a shorter grid may have round coordinates in any precision
_SAME_POINT = 1e-3  # two values are one if they differ by this share of what neighbours do
_ROUND_DIGITS = 3  # a length with no more digits than this was probably chosen by someone


class Geometry(NamedTuple):
    """The grid of a file's values.

    Attributes:
        points: The points on each axis, without a repeated end point.
        periodic: Whether each axis is periodic.
        descending: The axes of an array [frame, channel, *space] whose coordinates fall.
        grid: The whole grid, if the file has coordinates for every axis.
    """

    points: tuple[int, ...]
    periodic: tuple[bool, ...]
    descending: tuple[int, ...]
    grid: Grid | None


def find_geometry(
    layout: Layout, frames: np.ndarray, endpoint: bool | None, declared: Grid | None
) -> Geometry:
    """Find a layout's grid. Its boundary is the file's own, or else the declared one.

    Args:
        layout: The solution and its coordinates.
        frames: A few of its frames, as stored, which may show a repeated end point.
        endpoint: Whether the last point of a periodic axis repeats the first, if the user has said.
        declared: The problem's grid, if there is one.

    Raises:
        InputError: The coordinates are uneven, or do not match the field's points.
    """
    stored_points = frames.shape[2:]
    if declared and declared.ndim != len(stored_points):
        declared = None
    boundary = layout.boundary or (declared.boundary if declared else "periodic")
    template = Grid([4] * len(stored_points), boundary=boundary)  # to read the boundary: any size
    if declared and declared.periodic == template.periodic:
        centring = declared.centring
    else:
        centring = layout.clues.centring or template.centring

    points, lengths, origins, descending = [], [], [], []
    for axis, (stored, periodic) in enumerate(zip(stored_points, template.periodic, strict=True)):
        x = _coordinates(layout, SPACE[axis], stored)
        dx = None if x is None or stored == 1 else _spacing(SPACE[axis], x)
        is_repeated = periodic and _is_repeated(frames, axis, dx, endpoint, declared)
        count = stored - 1 if is_repeated else stored
        points.append(count)
        if x is not None and dx is not None:
            length, origin = _length_and_origin(x[:count], abs(dx), centring, periodic)
            lengths.append(length)
            origins.append(origin)
            if dx < 0:
                descending.append(2 + axis)
    is_located = len(lengths) == len(points)
    grid = Grid(points, lengths, origins, boundary, centring) if is_located else None
    return Geometry(tuple(points), template.periodic, tuple(descending), grid)


def _coordinates(layout: Layout, axis: str, points: int) -> np.ndarray | None:
    """Return an axis's coordinates. One that has none borrows those of x."""
    x = layout.clues.values.get(axis, layout.clues.values.get("x"))
    if x is not None and len(x) != points:
        raise InputError(
            f"{axis} has {len(x)} values, but the field has {points} points there."
            + staggering_hint([len(x)], [points])
        )
    return x


def _spacing(axis: str, x: np.ndarray) -> float:
    """Return the step between even coordinates, which is negative if they fall."""
    dx, largest = (x[-1] - x[0]) / (len(x) - 1), np.abs(x).max()
    is_half_precision = (
        len(x) > _MOST_EXACT_HALVES and largest < _LARGEST_HALF and (x.astype("f2") == x).all()
    )
    rounding = _HALF_ROUNDING if is_half_precision else _SINGLE_ROUNDING
    slack = _SPACING_SLACK * abs(dx) + largest * rounding
    if dx == 0 or np.abs(x - np.linspace(x[0], x[-1], len(x))).max() > slack:
        steps = np.diff(x)
        raise InputError(
            f"the grid is uneven: the spacing of {axis} runs from {steps.min():.4g} to "
            f"{steps.max():.4g}. {UNEVEN_ADVICE}"
        )
    return float(dx)


def _length_and_origin(
    x: np.ndarray, spacing: float, centring: str, periodic: bool
) -> tuple[float, float]:
    """Return an axis's length and origin, without the noise of single precision."""
    has_both_ends = centring == "node" and not periodic
    cells = len(x) - 1 if has_both_ends else len(x)
    length = float(f"{spacing * cells:.7g}")
    origin = x.min() - spacing / 2 if centring == "cell" else x.min()
    return length, float(f"{origin:.7g}") if abs(origin) > _SINGLE_PRECISION * length else 0.0


def _is_repeated(
    frames: np.ndarray, axis: int, dx: float | None, endpoint: bool | None, declared: Grid | None
) -> bool:
    """Whether the last point of a periodic axis is its first one again."""
    if endpoint is not None:
        return endpoint
    lines = np.moveaxis(frames, 2 + axis, -1)
    if declared:
        return _ends_meet(lines, dx, declared.length[axis])
    # Periodic is then only the default. Two walls at one value look like one point, but for a kink.
    return _ends_meet(lines, dx, None) and not has_kink(lines[..., :-1])


def _ends_meet(lines: np.ndarray, dx: float | None, period: float | None) -> bool:
    """Whether lines end where they begin: by the period if it is known, or else by their values."""
    count = lines.shape[-1]
    if count < 4:
        return False
    if dx and period:
        for points in (count, count - 1):
            if abs(abs(dx) * points - period) < abs(dx) / 4:
                return points < count

    def largest_difference(a: int, b: int) -> float:
        return np.abs(lines[..., a] - lines[..., b]).max()

    between_ends = largest_difference(-1, 0)
    between_neighbours = min(largest_difference(1, 0), largest_difference(-1, -2))
    values_meet = bool(between_ends < _SAME_POINT * between_neighbours)
    if dx is None:
        return values_meet
    # Values can mislead where the field is flat or symmetric at the ends. People choose round
    # periods, so the coordinates have a say too.
    digits_if_distinct, digits_if_repeated = (_digits(abs(dx) * n) for n in (count, count - 1))
    is_flat = between_ends == 0 and between_neighbours <= 1e-9 * np.abs(lines).max()
    if is_flat:
        return digits_if_repeated < digits_if_distinct
    is_rounder_if_distinct = digits_if_distinct < digits_if_repeated
    return values_meet and not (is_rounder_if_distinct and digits_if_distinct <= _ROUND_DIGITS)


def _digits(length: float) -> int:
    """Return the significant digits that a length needs, as it is or as a multiple of π."""

    def needed(value: float) -> int:
        return next(
            n for n in range(1, 18) if math.isclose(float(f"{value:.{n}g}"), value, rel_tol=1e-6)
        )

    return min(needed(length), needed(length / math.pi))
