"""Signs that a file's values lie on a staggered grid or on a mesh, so that a message can say so."""

import math

import numpy as np

from scorestab.data.reading.contents import Array, Contents
from scorestab.grid.axis_names import is_placeholder, plain, role
from scorestab.problem import Problem

STAGGERED = (
    "lie on different points of a staggered grid, and all fields need the same points. Average "
    "them to the cells' centres."
)
MESH = "Data must be on a uniform grid, with an axis for each direction: reshape or interpolate it."
_POSITIONS = ("points", "nodes", "vertices", "coords", "coordinates", "xy", "xyz", "pos",
              "positions", "centres", "centers", "centroids")  # fmt: skip
_CONNECTIONS = ("cells", "elements", "triangles", "tri", "faces", "connectivity", "topology")


def are_staggered(contents: Contents, a: Array, b: Array) -> bool:
    """Whether, along some axis, one field lies on the faces of the other's cells."""
    if len(a.shape) != len(b.shape) or np.abs(np.subtract(a.shape, b.shape)).max(initial=0) > 1:
        return False
    frames = {max(x.shape, default=0) for name, x in contents.arrays.items() if role(name) == "t"}
    for position, sizes in enumerate(zip(a.shape, b.shape, strict=True)):
        scales = [scale for x in (a, b) if (scale := contents.scale(x, position))]
        names = [x.dims[position] for x in (a, b) if x.dims]
        if min(sizes) < 3:
            continue
        if len(scales) == 2 and scales[0] is not scales[1]:
            first, second = (scale.read((slice(2),)).real for scale in scales)
            if math.isclose(2 * abs(first[0] - second[0]), np.ptp(first), rel_tol=0.1):
                return True
        elif len(names) == 2 and not any(map(is_placeholder, names)):
            if names[0] not in b.dims:
                return True
        elif sizes[0] != sizes[1] and position and not frames & set(sizes):  # in space alone
            return True
    return False


def mesh_sign(contents: Contents, problem: Problem | None) -> str | None:
    """A few sentences, if the file seems to list its points along one axis."""
    sign = _listed_points(contents, problem)
    return sign and f"it looks like a flattened mesh, since {sign}. {MESH}"


def _listed_points(contents: Contents, problem: Problem | None) -> str | None:
    arrays = {plain(name): array for name, array in contents.arrays.items()}
    fields = [a for n, a in arrays.items() if not role(n) and n not in _POSITIONS + _CONNECTIONS]
    # Those of axes that could list points. A square grid has its size twice.
    sizes = {n for a in fields for n in a.shape if a.shape.count(n) == 1 and n > 4}
    xs, ys = ([a for name, a in arrays.items() if role(name) == axis] for axis in "xy")
    if len(xs) == len(ys) == 1 and xs[0].shape == ys[0].shape and _is_list(xs[0], sizes):
        x, y = xs[0], ys[0]
        steps = np.diff([x.read().real.ravel(), y.read().real.ravel()])
        if not ((steps > 0).all(1) | (steps < 0).all(1)).all():
            return f"'{x.name}' and '{y.name}' give a position for each of {max(x.shape)} points"
    for name, array in arrays.items():
        if len(array.shape) != 2:
            continue
        width, count = sorted(array.shape)
        if name in _POSITIONS and width in (2, 3) and count in sizes:
            return f"'{array.name}' gives a position for each of {count} points"
        if name in _CONNECTIONS and width in (3, 4, 6, 8) and fields:
            return f"'{array.name}' lists the corners of {count} cells"
    if problem and problem.grid.ndim > 1 and min(problem.grid.points) > 1:
        count = math.prod(problem.grid.points)
        if any(a.shape[-1:] == (count,) for a in fields) and count in sizes:
            return f"one axis has as many points as the whole grid of {list(problem.grid.points)}"
    return None


def _is_list(array: Array, sizes: set[int]) -> bool:
    """Whether it is a row or a column of one of these sizes."""
    return math.prod(array.shape) in sizes.intersection(array.shape)
