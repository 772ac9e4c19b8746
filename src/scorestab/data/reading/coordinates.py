"""Collecting a field's coordinates, and whatever else its file says of its axes."""

import math
import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import product
from typing import Any

import numpy as np

from scorestab.data.reading import cf
from scorestab.data.reading.contents import Array, Contents, InMemoryArray, groups_of
from scorestab.data.reading.meshes import MESH_AXES, require_on_mesh
from scorestab.data.reading.unsupported_grids import UNEVEN_ADVICE
from scorestab.errors import InputError
from scorestab.grid.axis_names import (
    COORDINATES,
    as_text,
    axis_of,
    is_coordinate,
    name_axes,
    plain_name,
)
from scorestab.problem import Problem

_ATTRIBUTES_THAT_LIST_AXES = ("axes", "dims", "dimensions", "axisLabels", "_ARRAY_DIMENSIONS")
# A coordinate is read whole, so a larger array is passed over, whatever its name.
_MOST_COORDINATE_VALUES = 2**26
_SAME_LINE = 1e-4  # of its span: what rounding may leave between the rows of a meshgrid


@dataclass
class Clues:
    """What is known of a field before any guess.

    Attributes:
        named: The meaning of each axis that the file names, by its position.
        scaled: The positions of unknown dimensions whose coordinates are more than a count.
        values: The coordinates `t`, `x`, `y` and `z`, where the file has them.
        order: Pairs of axes, of which a meshgrid puts the first ahead of the second.
        sources: Where each coordinate and the order of the axes came from, in words.
        epoch: How long after 1970 the times begin to count.
        time_unit: The unit of the times, if they could not be converted to seconds.
        centring: "cell" or "node", if the file says where in a cell its values lie.
        warnings: Doubts about the order of the axes.
    """

    named: dict[int, str] = field(default_factory=dict)
    scaled: list[int] = field(default_factory=list)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    order: list[tuple[str, str]] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)
    epoch: timedelta | None = None
    time_unit: str | None = None
    centring: Any = None
    warnings: list[str] = field(default_factory=list)

    @property
    def counts(self) -> dict[str, int]:
        """The number of values of each coordinate."""
        return {axis: len(values) for axis, values in self.values.items()}

    def add_coordinate(self, axis: str, array: Array, may_differ: bool = False) -> int | None:
        """Note `array` as the coordinate of that axis, unless its values lie along no line.

        Args:
            axis: "t", "x", "y" or "z". Times are converted to seconds.
            array: A row, a column, a meshgrid, or a row for each sample.
            may_differ: Pass over rows that differ by sample, rather than refuse them.

        Returns:
            The axis of `array` along which the coordinate runs, if the array has several.
        """
        values, along = _line_of(array, may_differ)
        if values is None:
            return None
        self.sources[axis] = f"'{array.name}'"
        if axis == "t":
            unit = cf.time_unit(array.attributes)
            self.epoch, self.time_unit = unit.epoch, None if unit.seconds else unit.name
            if unit.seconds and unit.seconds != 1:
                self.sources[axis] += f", from {unit.name} to seconds"
                values = unit.seconds * values
        self.centring = array.attributes.get("centring", self.centring)
        self.values[axis] = values
        return along


def find_clues(
    contents: Contents, array: Array, fields: list[str], has_frame_dt: bool, problem: Problem | None
) -> Clues:
    """Collect all that a file says of the axes of one of its fields.

    Args:
        contents: The file.
        array: The field.
        fields: The names of all the solution's fields, none of which can be a coordinate.
        has_frame_dt: Whether the user has given the frames' times, so that the file's may differ.
        problem: What the data is meant for, if that is known.
    """
    if array.is_of_dedalus and not np.all(array.attributes["grid_space"]):
        raise InputError(
            f"'{array.name}' holds Dedalus's coefficients, and not values on a grid. Write it with "
            "layout='g'."
        )
    ndim, parameters = (len(problem.grid.shape), problem.values) if problem else (None, {})
    clues = Clues(named_axes(contents, array, ndim, parameters))
    _add_attached_coordinates(clues, contents, array)
    if contents.mesh:
        require_on_mesh(array, None, contents.mesh)
        clues.values["x"] = np.arange(contents.mesh.size, dtype=float)  # tells the axis by its size
    if array.is_of_mesh_file:
        return clues
    _add_coordinates_by_name(clues, contents, array, fields, has_frame_dt, ndim)
    if "t" not in clues.values:
        _add_time_attribute(clues, contents, array)
    return clues


def named_axes(
    contents: Contents, array: Array, ndim: int | None, parameters: Container[str] = ()
) -> dict[int, str]:
    """Return, by position, the axes that an array's dimensions name, or else an attribute.

    A dimension that is named after one of the `parameters` is a sweep, and so counts samples.
    """
    dims = ["sample" if name and name.split("/")[-1] in parameters else name for name in array.dims]
    if contents.mesh:
        dims = ["x" if plain_name(name or "") in MESH_AXES else name for name in dims]
    scales = [None if name == "sample" else contents.scale(array, n) for n, name in enumerate(dims)]
    attributes = [scale.attributes if scale else {} for scale in scales]
    by_dimensions = name_axes(dims, attributes, array.shape, ndim) if dims else {}
    return by_dimensions or _axes_in_attribute(contents, array, ndim)


def _axes_in_attribute(contents: Contents, array: Array, ndim: int | None) -> dict[int, str]:
    """Return the axes that an attribute such as `axes` lists. Too few names are the last axes'."""
    listings = (contents.inherited(array, key) for key in _ATTRIBUTES_THAT_LIST_AXES)
    listing = next((listing for listing in listings if listing is not None), "")
    words = re.findall(r"\w+", " ".join(map(as_text, np.atleast_1d(listing))))
    rank = len(array.shape)
    if not 0 < len(words) <= rank:
        return {}
    dims = [None] * (rank - len(words)) + words
    if not dims[0] and contents.inherited(array, "num_eqn") == array.shape[0]:  # PyClaw's
        dims[0] = "channel"
    return name_axes(dims, [{}] * rank, array.shape, ndim)


def _add_attached_coordinates(clues: Clues, contents: Contents, array: Array) -> None:
    """Note the coordinates that the file attaches to the field's dimensions."""
    for position in range(len(array.shape)):
        scale, axis = contents.scale(array, position), clues.named.get(position)
        if scale and axis in COORDINATES:
            clues.add_coordinate(axis, scale)
        elif scale and not axis and (np.diff(scale.read()) != 1).any():
            clues.scaled.append(position)


def _add_coordinates_by_name(
    clues: Clues,
    contents: Contents,
    array: Array,
    fields: list[str],
    has_frame_dt: bool,
    ndim: int | None,
) -> None:
    """Note the missing coordinates that other arrays are named for, and any meshgrids."""
    meshgrids = []
    axes = ["t"] if contents.mesh else COORDINATES
    for axis in [axis for axis in axes if axis not in clues.values]:
        coordinate = _nearest_coordinate(contents, array, axis, fields)
        if coordinate is None or (axis == "z" and not _has_depth(array, coordinate, clues, ndim)):
            continue
        along = clues.add_coordinate(axis, coordinate, may_differ=has_frame_dt and axis == "t")
        if along is not None:
            meshgrids.append((axis, coordinate.shape, along))
    for (a, shape_a, along_a), (b, shape_b, along_b) in product(meshgrids, repeat=2):
        if shape_a == shape_b and along_a < along_b:
            clues.order.append((a, b))


def _add_time_attribute(clues: Clues, contents: Contents, array: Array) -> None:
    """Note an attribute such as `time` as the time of a field's one frame.

    Where the field may hold a whole run, such an attribute may as well be that run's end.
    """
    shows_its_space = clues.named or clues.values or len(array.shape) == 1
    if "t" in clues.named.values() or not shows_its_space:
        return
    for key in COORDINATES["t"]:
        time = contents.inherited(array, key)
        if isinstance(time, int | float | np.number):
            clues.add_coordinate("t", InMemoryArray.of(array.path, key, time))
            clues.sources["t"] = f"the attribute '{key}'"
            return


def _has_depth(array: Array, z: Array, clues: Clues, ndim: int | None) -> bool:
    """Whether `z` is a third axis of the field, and not the place of a slice, or another field."""
    if ndim or "x" in clues.named.values():
        return ndim == 3 or "z" in clues.named.values()
    if "y" not in clues.values or len(z.shape) != 1:
        return False
    (depth,) = z.shape
    unexplained_sizes = Counter(array.shape) - Counter(clues.counts.values())
    return depth > 1 and depth in unexplained_sizes


def _nearest_coordinate(
    contents: Contents, array: Array, axis: str, fields: list[str]
) -> Array | None:
    """Return the array nearest to the field that is named like that axis's coordinate.

    It may lie in the field's group, above it, or in a group that has no solution of its own.

    Raises:
        InputError: Two groups at the same distance have different coordinates.
    """
    home, occupied = groups_of(array.name), _groups_with_solutions(contents, array)
    distances = {}
    for name, other in contents.arrays.items():
        is_named_so = name not in fields and plain_name(name) in COORDINATES[axis]
        if not is_named_so or not _has_size_of_coordinate(other, array):
            continue
        groups = groups_of(name)
        detour = [group for group in groups if group not in home]
        if not occupied.intersection(detour):
            levels_up = home.index(groups[len(detour)])
            is_vague = plain_name(name) == "grid"
            distances[name] = (levels_up, len(detour), is_vague)
    if not distances:
        return None
    least = min(distances.values())
    nearest, *ties = (contents.arrays[name] for name in distances if distances[name] == least)
    for other in ties:
        is_elsewhere = groups_of(other.name) != groups_of(nearest.name)
        if is_elsewhere and not np.array_equal(other.read(), nearest.read()):
            raise InputError(
                f"both '{nearest.name}' and '{other.name}' could be {axis} of '{array.name}', "
                "and they differ. Put the right one in the field's own group."
            )
    return nearest


def _groups_with_solutions(contents: Contents, array: Array) -> set[str]:
    """Return the groups that hold, at any depth, an array with the field's name or as many axes."""
    groups = set()
    for name, other in contents.arrays.items():
        is_as_large = len(other.shape) >= max(len(array.shape), 2)
        if not is_coordinate(name) and (is_as_large or plain_name(name) == plain_name(array.name)):
            groups.update(groups_of(name))
    return groups


def _has_size_of_coordinate(candidate: Array, array: Array) -> bool:
    """Whether `candidate` is at most a few times as large as a meshgrid for `array` could be."""
    longest, rank = max(array.shape, default=0) + 1, len(candidate.shape)
    most = min(4 * longest ** max(rank, 2), _MOST_COORDINATE_VALUES)
    return rank <= 3 and 0 < math.prod(candidate.shape) <= most


def _line_of(array: Array, may_differ: bool) -> tuple[np.ndarray | None, int | None]:
    """Return a coordinate's values and, if it has several axes, the one along which they run.

    Returns None for the values if they rise or fall along no axis.
    """
    values = np.atleast_1d(array.read().real)
    if sum(size > 1 for size in values.shape) <= 1:
        return values.ravel(), None
    if not np.isfinite(values).all():
        raise InputError(f"the coordinate '{array.name}' holds NaN or Inf.")
    differing_spans = []
    for along in reversed(range(values.ndim)):
        lines = _monotonic_lines(values, along)
        if lines is None:
            continue
        spans = np.abs(lines[:, -1] - lines[:, 0])
        if np.abs(lines - lines[:, :1] - lines[0] + lines[0, 0]).max() <= _SAME_LINE * spans.max():
            return lines[0], along
        differing_spans.append(spans)
    if differing_spans and not may_differ:
        spans = differing_spans[0]
        raise InputError(
            f"'{array.name}' differs by sample: it spans from {spans.min():.4g} to "
            f"{spans.max():.4g}. All samples need one grid and one time between frames, so choose "
            "those that share them, or interpolate."
            + ("" if axis_of(array.name) == "t" else f" {UNEVEN_ADVICE}")
        )
    return None, None


def _monotonic_lines(values: np.ndarray, along: int) -> np.ndarray | None:
    """Return the lines along an axis as [line, point], if they all rise or all fall."""
    if values.shape[along] <= 1:
        return None
    lines = np.moveaxis(values, along, -1).reshape(-1, values.shape[along])
    lines = lines[lines.any(1)]  # a sample whose solve failed has zeros
    steps = np.diff(lines)
    return lines if len(lines) and ((steps > 0).all() or (steps < 0).all()) else None
