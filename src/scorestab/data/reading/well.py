"""Reading the layout of The Well, by docs/data_format.md of PolymathicAI/the_well.

Its files keep scalar, vector and tensor fields in the groups t0_fields, t1_fields and t2_fields.
Flags on each field say which axes it has, so nothing needs to be guessed.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from scorestab.data.reading.axes import listed_axes
from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.coordinates import Clues
from scorestab.data.reading.fields import full_name, listed_fields
from scorestab.data.reading.layout import Layout, Part
from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE, as_text, name_axes

_FIELD_GROUPS = ("t0_fields", "t1_fields", "t2_fields")
_BOUNDARY_KINDS = {"periodic": "periodic", "wall": "wall", "open": "outflow"}


def is_of_the_well(contents: Contents) -> bool:
    return any(_tensor_rank(name) is not None for name in contents.arrays)


def _tensor_rank(name: str) -> int | None:
    """Return 0, 1 or 2 for a scalar, a vector or a tensor field, and None for any other array."""
    for rank, group in enumerate(_FIELD_GROUPS):
        if name.startswith(f"{group}/"):
            return rank
    return None


def with_dimensions(contents: Contents) -> Contents:
    """Return the contents with names for the axes of each field and scalar, by their flags."""
    space, arrays = list(_axes_of_space(contents).values()), dict(contents.arrays)
    for name, array in contents.arrays.items():
        if _tensor_rank(name) is not None or name.startswith("scalars/"):
            arrays[name] = replace(array, dims=_axes_by_flags(array, space))
    return replace(contents, arrays=arrays)


def _axes_of_space(contents: Contents) -> dict[str, str]:
    """Return the axis that each of the file's dimensions of space is, in the file's order."""
    stored = {array.short_name for array in _dimensions(contents).values()}
    names = _listed(contents, "dimensions", "spatial_dims") or sorted(stored - {"time"})
    ndim = len(names)
    if not 0 < ndim <= len(SPACE):
        raise InputError(f"it has {ndim} space dimensions, and 1 to 3 are handled.")
    axes = name_axes(names, attributes=[{}] * ndim, shape=[2] * ndim, ndim=ndim)
    if set(axes.values()) != set(SPACE[:ndim]):  # names such as r and theta go by position
        return dict(zip(names, SPACE, strict=False))
    return {name: axes[position] for position, name in enumerate(names)}


def _dimensions(contents: Contents) -> dict[str, Array]:
    return {
        name: array for name, array in contents.arrays.items() if name.startswith("dimensions/")
    }


def _axes_by_flags(array: Array, space: list[str]) -> tuple[str, ...]:
    """Return the axes that an array's flags give it, or none if its shape contradicts them."""
    flags, rank = array.attributes, _tensor_rank(array.name)
    is_field = rank is not None
    leading = [
        axis
        for axis, flag in (("sample", "sample_varying"), ("t", "time_varying"))
        if flags.get(flag, is_field)
    ]
    if rank is None:
        return tuple(leading) if len(leading) == len(array.shape) else ()
    varies = np.broadcast_to(flags.get("dim_varying", True), len(space))
    varying = [axis for axis, flag in zip(space, varies, strict=True) if flag]
    # A tensor's components may share one axis. An axis along which a field does not vary is left
    # out, or has one point.
    for component_axes in (rank, min(rank, 1)):
        for stored_space in (varying, space):
            axes = (*leading, *stored_space, *["channel"] * component_axes)
            if len(axes) == len(array.shape):
                return axes
    return ()


def find_layout(contents: Contents, reading: Reading) -> Layout:
    """Return the layout of contents that have been through `with_dimensions`."""
    space = _axes_of_space(contents)
    clues = _coordinates(contents, space, has_frame_dt=bool(reading.frame_dt))
    parts = [_part(array, list(space.values())) for array in _chosen_fields(contents, reading)]
    if reading.axes and listed_axes(reading.axes, parts[0].array) != parts[0].axes:
        raise InputError("The Well's layout gives the axes. Leave --axes (data.axes) out.")
    points = [clues.counts[axis] for axis in SPACE[: len(space)]]
    layout = Layout("The Well", contents, parts, clues, points, parameters=_parameters(contents))
    grid_type = as_text(contents.attributes[""].get("grid_type", "cartesian"))
    if grid_type.lower() != "cartesian":
        layout.warnings.append(
            f"its grid_type is {grid_type}, but {', '.join(space)} are read as Cartesian axes, so "
            "areas, totals and derivatives will not be those of its geometry."
        )
    return layout


def _coordinates(contents: Contents, space: dict[str, str], has_frame_dt: bool) -> Clues:
    clues, dimensions = Clues(sources={"axes": "The Well's layout"}), _dimensions(contents)
    for name, axis in ({"time": "t"} | space).items():
        coordinate = dimensions[full_name(dimensions, name)]
        clues.add_coordinate(axis, coordinate, may_differ=axis == "t" and has_frame_dt)
        if axis in SPACE and axis not in clues.values:
            raise InputError(f"the coordinates of its axis {axis} do not lie along a line.")
    return clues


def _parameters(contents: Contents) -> dict[str, np.ndarray]:
    """Return the simulation's parameters, and the scalars that do not vary in time."""
    root = contents.attributes[""]
    names = _listed(contents, "", "simulation_parameters")
    parameters = {name: np.ravel(root.get(name, [])) for name in names}
    for name, array in contents.arrays.items():
        if name.startswith("scalars/") and "t" not in array.dims:
            parameters[array.short_name] = array.read().ravel()
    return parameters


def _chosen_fields(contents: Contents, reading: Reading) -> list[Array]:
    """Return the fields that the user lists, or else those that vary in time.

    Their order is then by rank, and within a rank that of the group's `field_names`.
    """
    fields = {}
    for rank, group in enumerate(_FIELD_GROUPS):
        listed = [f"{group}/{name}" for name in _listed(contents, group, "field_names")]
        for name in (*listed, *contents.arrays):
            if name in contents.arrays and _tensor_rank(name) == rank:
                fields[name] = contents.arrays[name]
    if reading.field:
        return [fields[name] for name in listed_fields(fields, reading.field)]
    varying = [array for array in fields.values() if array.attributes.get("time_varying", True)]
    return varying or list(fields.values())


def _part(array: Array, space: list[str]) -> Part:
    if not array.dims and array.shape:
        raise InputError(f"'{array.name}' has the shape {list(array.shape)}, against its flags.")
    rank = _tensor_rank(array.name) or 0
    return Part.of_tensor(array, tuple(map(str, array.dims)), rank, space)


def read_boundary(layout: Layout) -> None:
    """Give a layout the boundary that its file states, once its channels are in order."""
    contents, space = layout.contents, _axes_of_space(layout.contents)
    boundary: dict[str, Any] = {}
    values_by_side: dict[str, dict[int, float]] = {}
    for group in (name for name, about in contents.attributes.items() if "bc_type" in about):
        kind = _boundary_kind(contents, group)
        ends = "-+" if kind == "periodic" else _masked_ends(contents, group)
        for axis in _bounded_axes(contents, group, space):
            for number, end in enumerate(ends):
                boundary[axis + end] = kind
                if kind != "periodic":
                    values = _held_values(layout, group, number, len(ends))
                    values_by_side.setdefault(axis + end, {}).update(values)
    for side, values in values_by_side.items():
        numbers = [values.get(channel, np.nan) for channel in range(len(layout.order))]
        if np.isfinite(numbers).all():
            boundary[side] = {"value": numbers}
        elif values:
            layout.warnings.append(
                f"its boundary values at {side} are not one number for each channel, so that side "
                f"is read as {boundary[side]}. Set problem.grid.boundary to hold them."
            )
    layout.boundary = boundary or None


def _boundary_kind(contents: Contents, group: str) -> str:
    """Return scorestab's name for the kind of a boundary's group."""
    kind = as_text(contents.attributes[group]["bc_type"]).lower()
    if kind not in _BOUNDARY_KINDS:
        raise InputError(f"its boundary '{kind}' is none of {', '.join(_BOUNDARY_KINDS)}.")
    return _BOUNDARY_KINDS[kind]


def _masked_ends(contents: Contents, group: str) -> str:
    """Return the ends, "-" and "+", that a boundary's mask marks. With no mask, it has both."""
    array = contents.arrays.get(f"{group}/mask")
    if array is None:
        return "-+"
    mask = array.read()
    if mask.ndim != 1 or mask[1:-1].any():
        raise InputError(f"'{group}' is a boundary inside the domain, which is not handled.")
    return ("-" if mask[0] else "") + ("+" if mask[-1] else "")


def _bounded_axes(contents: Contents, group: str, space: dict[str, str]) -> list[str]:
    """Return the axes that a boundary's group lists, or else has in its name, or else all."""
    in_name = [name for name in space if name in re.split(r"[/_]", group)]
    names = _listed(contents, group, "associated_dims") or in_name or list(space)
    return [space[name] for name in names]


def _held_values(layout: Layout, group: str, end: int, ends: int) -> dict[int, float]:
    """Return, by channel, the value that a boundary holds at one of its ends. NaN is unclear."""
    array = layout.contents.arrays.get(f"{group}/values")
    fields = _listed(layout.contents, group, "associated_fields")
    values = array.read().ravel() if array else np.zeros(0)
    if not values.size or not (fields or values.any()):  # zeros for no field only fill a place
        return {}
    channels = [
        channel
        for channel, (_, holder) in enumerate(layout.channels)
        if not fields or holder.short_name in fields
    ]
    knows_channels = bool(fields) or len(channels) == 1
    is_one_for_each_end = len(values) == ends or not np.ptp(values)
    value = float(values[end % len(values)]) if knows_channels and is_one_for_each_end else np.nan
    return dict.fromkeys(channels, value)


def _listed(contents: Contents, group: str, key: str) -> list[str]:
    """Return the names that a group's attribute lists."""
    attribute = contents.attributes.get(group, {}).get(key, ())
    return [as_text(word) for word in np.atleast_1d(attribute)]
