"""The grid on which a file's values lie."""

import math
from typing import NamedTuple

import numpy as np

from scorestab.data.reading.boundary_checks import has_kink
from scorestab.data.reading.layout import Layout
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.grid.axis_names import SPACE
from scorestab.grid.orientation import staggering


class Geometry(NamedTuple):
    """`points` leave out a repeated end point. `descending` are axes of an array of frames."""

    points: tuple[int, ...]
    periodic: tuple[bool, ...]
    descending: tuple[int, ...]
    grid: Grid | None


def find_geometry(
    layout: Layout, probe: np.ndarray, endpoint: bool | None, declared: Grid | None
) -> Geometry:
    """`probe` holds some frames. The boundaries are the file's own, or else the `declared` ones."""
    stored = probe.shape[2:]
    declared = declared if declared and declared.ndim == len(stored) else None
    boundary = layout.boundary or (declared.boundary if declared else "periodic")
    model = Grid([4] * len(stored), boundary=boundary)
    agrees = declared and declared.periodic == model.periodic
    centring = declared.centring if declared and agrees else layout.clues.centring or model.centring
    points, lengths, origins, descending = [], [], [], []
    for axis, (name, periodic) in enumerate(zip(SPACE, model.periodic, strict=False)):
        x = layout.clues.values.get(name, layout.clues.values.get("x"))
        if x is not None and len(x) != stored[axis]:
            raise InputError(
                f"{name} has {len(x)} values, but the field has {stored[axis]} points there."
                + staggering([len(x)], [stored[axis]])
            )
        dx = None if x is None or stored[axis] == 1 else _spacing(name, x)
        repeated = endpoint if periodic else False
        if repeated is None:
            line = np.moveaxis(probe, 2 + axis, -1)
            repeated = _repeats_end_point(line, dx, declared.length[axis] if declared else None)
            # Two walls at one value are not one point.
            repeated = repeated and not (not declared and has_kink(line[..., :-1]))
        points.append(stored[axis] - repeated)
        if x is not None and dx is not None:
            gaps = points[-1] - (centring == "node" and not periodic)
            first = x[: points[-1]].min() - abs(dx) / 2 * (centring == "cell")
            lengths.append(float(f"{abs(dx) * gaps:.7g}"))
            origins.append(float(f"{first:.7g}") * (abs(first) > 1e-7 * lengths[-1]))
            descending += [2 + axis] * (dx < 0)
    located = len(lengths) == len(points)
    grid = Grid(points, lengths, origins, boundary, centring) if located else None
    return Geometry(tuple(points), model.periodic, tuple(descending), grid)


def _spacing(name: str, x: np.ndarray) -> float:
    dx = (x[-1] - x[0]) / (len(x) - 1)
    # Coordinates are often stored in a narrower type, or to a few digits.
    half_precision = (x.astype(np.float16) == x).all() if np.abs(x).max() < 6e4 else False
    slack = 0.02 * abs(dx) + np.abs(x).max() * (1e-3 if half_precision and len(x) > 64 else 2e-7)
    if dx == 0 or np.abs(x - np.linspace(x[0], x[-1], len(x))).max() > slack:
        gaps = np.diff(x)
        raise InputError(
            f"the grid is uneven: the spacing of {name} runs from {gaps.min():.4g} to "
            f"{gaps.max():.4g}. Interpolate the data to a uniform grid."
        )
    return float(dx)


def _repeats_end_point(u: np.ndarray, dx: float | None, length: float | None) -> bool:
    """Whether the last point of the last axis is the first one again."""
    n = u.shape[-1]
    if n < 4:
        return False
    if dx and length:
        for points in (n, n - 1):
            if abs(abs(dx) * points - length) < abs(dx) / 4:
                return points < n
    seam = np.abs(u[..., -1] - u[..., 0]).max()
    beside = min(np.abs(u[..., 1] - u[..., 0]).max(), np.abs(u[..., -1] - u[..., -2]).max())
    if dx is None:
        return bool(seam < 1e-3 * beside)
    # Values can mislead where the field is flat or symmetric at the seam. People choose round
    # periods, so the coordinates have a say too.
    with_last, without_last = _digits(abs(dx) * n), _digits(abs(dx) * (n - 1))
    if seam == 0 and beside <= 1e-9 * np.abs(u).max():
        return without_last < with_last
    return bool(seam < 1e-3 * beside) and not with_last < min(without_last, 4)


def _digits(length: float) -> int:
    """The significant digits that `length` needs, as it is or as a multiple of π."""
    return min(
        next(d for d in range(1, 18) if math.isclose(float(f"{v:.{d}g}"), v, rel_tol=1e-6))
        for v in (length, length / math.pi)
    )
