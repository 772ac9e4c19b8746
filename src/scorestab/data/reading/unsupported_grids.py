"""Recognising values on a staggered grid, or on a mesh that is not given, so as to say so."""

import math

import numpy as np

from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.meshes import CONNECTIONS, POSITIONS
from scorestab.grid.axis_names import axis_of, is_placeholder, plain_name
from scorestab.problem import Problem

STAGGERED_ADVICE = (
    "lie on different points of a staggered grid, and all fields need the same points. Average "
    "them to the cells' centres."
)
MESH_ADVICE = (
    "Give that mesh as the grid (problem.grid.mesh). Or, if the points form a uniform grid, give "
    "the data an axis for each direction."
)
UNEVEN_ADVICE = (
    "A stretched or curvilinear grid is a mesh of intervals, quadrilaterals or hexahedra: give it "
    "as a scorestab.Mesh, with the data's axes of space flattened into one, as the guide 'Train on "
    "data files' shows."
)
_CORNERS_OF_A_CELL = (3, 4, 6, 8)  # from a triangle to a hexahedron
# Shorter axes than these more likely count components or channels.
_FEWEST_STAGGERED_POINTS, _FEWEST_MESH_POINTS = 3, 5


def are_staggered(contents: Contents, a: Array, b: Array) -> bool:
    """Whether, along some axis, one field lies on the faces of the other's cells."""
    if contents.mesh:
        return False
    if len(a.shape) != len(b.shape) or np.abs(np.subtract(a.shape, b.shape)).max(initial=0) > 1:
        return False
    return any(_are_staggered_along(contents, a, b, position) for position in range(len(a.shape)))


def _are_staggered_along(contents: Contents, a: Array, b: Array, position: int) -> bool:
    """Judge one axis by its coordinates, or else by its names, or else by its sizes."""
    sizes = {a.shape[position], b.shape[position]}
    if min(sizes) < _FEWEST_STAGGERED_POINTS:
        return False
    scale_a, scale_b = contents.scale(a, position), contents.scale(b, position)
    if scale_a and scale_b and scale_a is not scale_b:
        first_a, first_b = (scale.read((slice(2),)).real for scale in (scale_a, scale_b))
        shift, spacing = abs(first_a[0] - first_b[0]), np.ptp(first_a)
        return math.isclose(2 * shift, spacing, rel_tol=0.1)
    if a.dims and b.dims and not any(is_placeholder(x.dims[position]) for x in (a, b)):
        return a.dims[position] not in b.dims
    frame_counts = {
        max(array.shape, default=0)
        for name, array in contents.arrays.items()
        if axis_of(name) == "t"
    }
    may_be_time = position == 0 or bool(frame_counts & sizes)
    return len(sizes) > 1 and not may_be_time


def mesh_warning(contents: Contents, problem: Problem | None) -> str | None:
    """Return a few sentences, if the file seems to list the points of an unknown mesh."""
    if contents.mesh:
        return None
    arrays = {plain_name(name): array for name, array in contents.arrays.items()}
    fields = [
        array
        for name, array in arrays.items()
        if not axis_of(name) and name not in POSITIONS + CONNECTIONS
    ]
    counts = set[int]().union(*map(_possible_point_counts, fields))
    sign = (
        _paired_coordinates(arrays, counts)
        or _mesh_table(arrays, counts, has_fields=bool(fields))
        or _flattened_grid(fields, counts, problem)
    )
    return f"it looks like a flattened mesh, since {sign}. {MESH_ADVICE}" if sign else None


def _possible_point_counts(field: Array) -> set[int]:
    """Return the sizes of a field's axes that could list points. A square grid has a size twice."""
    return {n for n in field.shape if field.shape.count(n) == 1 and n >= _FEWEST_MESH_POINTS}


def _paired_coordinates(arrays: dict[str, Array], counts: set[int]) -> str | None:
    """Describe x and y, if they hold a position for each point and not the lines of a grid."""
    xs = [array for name, array in arrays.items() if axis_of(name) == "x"]
    ys = [array for name, array in arrays.items() if axis_of(name) == "y"]
    if not len(xs) == len(ys) == 1:
        return None
    (x,), (y,) = xs, ys
    is_row_or_column = math.prod(x.shape) in counts.intersection(x.shape)
    if x.shape != y.shape or not is_row_or_column:
        return None
    steps = np.diff([x.read().real.ravel(), y.read().real.ravel()])
    are_monotonic = (steps > 0).all(1) | (steps < 0).all(1)
    if are_monotonic.all():
        return None
    return f"'{x.name}' and '{y.name}' give a position for each of {max(x.shape)} points"


def _mesh_table(arrays: dict[str, Array], counts: set[int], has_fields: bool) -> str | None:
    """Describe a table of the points' positions or of the cells' corners, if there is one."""
    for name, array in arrays.items():
        if len(array.shape) != 2:
            continue
        width, count = sorted(array.shape)
        if name in POSITIONS and width in (2, 3) and count in counts:
            return f"'{array.name}' gives a position for each of {count} points"
        if name in CONNECTIONS and width in _CORNERS_OF_A_CELL and has_fields:
            return f"'{array.name}' lists the corners of {count} cells"
    return None


def _flattened_grid(fields: list[Array], counts: set[int], problem: Problem | None) -> str | None:
    """Describe a last axis that holds all the points of the problem's grid, if there is one."""
    if not problem or problem.grid.ndim == 1 or min(problem.grid.shape) == 1:
        return None
    count = problem.grid.size
    if count in counts and any(field.shape[-1:] == (count,) for field in fields):
        return f"one axis has as many points as the whole grid of {list(problem.grid.shape)}"
    return None
