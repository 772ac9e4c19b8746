"""The Well's layout, by docs/data_format.md of PolymathicAI/the_well."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from scorestab.data.reading.axes import given_axes
from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.coordinates import Clues
from scorestab.data.reading.fields import listed_fields, named
from scorestab.data.reading.layout import Layout, Part
from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE, name_axes, text

_FIELD = re.compile(r"t[012]_fields/")
_BOUNDARIES = {"periodic": "periodic", "wall": "wall", "open": "outflow"}


def with_dimensions(contents: Contents) -> Contents:
    """The contents, in which The Well's scalars and fields have names for their axes."""
    arrays = dict(contents.arrays)
    for name, array in arrays.items():
        if _FIELD.match(name) or name.startswith("scalars/"):
            arrays[name] = replace(array, dims=_axes(array, list(_space(contents).values())))
    return replace(contents, arrays=arrays)


def is_of_the_well(contents: Contents) -> bool:
    return any(map(_FIELD.match, contents.arrays))


def _space(contents: Contents) -> dict[str, str]:
    """The axis that each of the file's dimensions of space is, in the file's order."""
    stored = [a.short_name for n, a in contents.arrays.items() if n.startswith("dimensions/")]
    names = _words(contents, "dimensions", "spatial_dims") or sorted(set(stored) - {"time"})
    if not 0 < len(names) <= len(SPACE):
        raise InputError(f"it has {len(names)} space dimensions, and 1 to 3 are handled.")
    axes = name_axes(names, [{}] * len(names), [2] * len(names), len(names))
    if set(axes.values()) != set(SPACE[: len(names)]):
        return dict(zip(names, SPACE, strict=False))
    return {name: axes[position] for position, name in enumerate(names)}


def _axes(array: Array, space: list[str]) -> tuple[str, ...]:
    """The axes that an array's flags give it, or none if its shape contradicts them."""
    about, is_field = array.attributes, bool(_FIELD.match(array.name))
    flags = {"sample": "sample_varying", "t": "time_varying"}
    first = [axis for axis, flag in flags.items() if about.get(flag, is_field)]
    varies = np.broadcast_to(about.get("dim_varying", True), len(space))
    # An axis along which a field does not vary is left out, or has one point.
    kept = [[axis for axis, flag in zip(space, varies, strict=True) if flag], space]
    rank = int(array.name[1]) if is_field else 0
    for channels in (rank, min(rank, 1)):  # a tensor's components may share one axis
        for along in kept if is_field else [[]]:
            if len(first) + len(along) + channels == len(array.shape):
                return (*first, *along, *["channel"] * channels)
    return ()


def well_layout(contents: Contents, reading: Reading) -> Layout:
    """The layout of contents that have been through `with_dimensions`."""
    space, clues = _space(contents), Clues(sources={"axes": "The Well's layout"})
    dimensions = {n: a for n, a in contents.arrays.items() if n.startswith("dimensions/")}
    for name, axis in ({"time": "t"} | space).items():
        clues.take(
            axis, dimensions[named(dimensions, name)], axis == "t" and bool(reading.frame_dt)
        )
        if axis in SPACE and axis not in clues.values:
            raise InputError(f"the coordinates of its axis {axis} do not lie along a line.")
    parts = [_part(array, list(space.values())) for array in _fields(contents, reading)]
    if reading.axes and given_axes(reading.axes, parts[0].array) != parts[0].axes:
        raise InputError("The Well's layout gives the axes. Leave --axes (data.axes) out.")
    points = [clues.counts[axis] for axis in SPACE[: len(space)]]
    layout = Layout("The Well", contents, parts, clues, points)
    root = contents.attributes[""]
    for name in _words(contents, "", "simulation_parameters"):
        layout.parameters[name] = np.ravel(root.get(name, []))
    for name, array in contents.arrays.items():
        if name.startswith("scalars/") and "t" not in array.dims:
            layout.parameters[array.short_name] = array.read().ravel()
    if (grid_type := text(root.get("grid_type", "cartesian"))).lower() != "cartesian":
        layout.warnings.append(
            f"its grid_type is {grid_type}, but {', '.join(space)} are read as Cartesian axes, so "
            "areas, totals and derivatives will not be those of its geometry."
        )
    return layout


def _fields(contents: Contents, reading: Reading) -> list[Array]:
    """Those that the user lists, or else those that vary in time, in the order of `field_names`."""
    listed = [
        f"t{rank}_fields/{name}"
        for rank in range(3)
        for name in _words(contents, f"t{rank}_fields", "field_names")
    ]
    stored = [name for name in (*listed, *contents.arrays) if name in contents.arrays]
    fields = {n: contents.arrays[n] for n in sorted(stored, key=lambda n: n[:2]) if _FIELD.match(n)}
    if reading.field:
        return [fields[name] for name in listed_fields(fields, reading.field)]
    varying = [array for array in fields.values() if array.attributes.get("time_varying", True)]
    return varying or list(fields.values())


def _part(array: Array, space: list[str]) -> Part:
    if not array.dims and array.shape:
        raise InputError(f"'{array.name}' has the shape {list(array.shape)}, against its flags.")
    return Part.of_tensor(array, tuple(map(str, array.dims)), int(array.name[1]), space)


def read_boundary(layout: Layout) -> None:
    """Give a layout the boundary that its file states, once its channels are in order."""
    contents, space = layout.contents, _space(layout.contents)
    kinds, values = dict[str, str](), dict[str, dict[int, float]]()
    for group, about in contents.attributes.items():
        if "bc_type" not in about:
            continue
        if (kind := text(about["bc_type"]).lower()) not in _BOUNDARIES:
            raise InputError(f"its boundary '{kind}' is none of {', '.join(_BOUNDARIES)}.")
        mask = contents.arrays.get(f"{group}/mask") if kind != "periodic" else None
        if mask and (len(mask.shape) != 1 or mask.read()[1:-1].any()):
            raise InputError(f"'{group}' is a boundary inside the domain, which is not handled.")
        ends = [end for end, n in (("-", 0), ("+", -1)) if not mask or mask.read()[n]]
        in_name = [name for name in space if name in re.split(r"[/_]", group)]
        for name in _words(contents, group, "associated_dims") or in_name or space:
            for number, end in enumerate(ends):
                kinds[space[name] + end] = _BOUNDARIES[kind]
                if kind != "periodic":
                    held = _held_values(layout, group, number, len(ends))
                    values.setdefault(space[name] + end, {}).update(held)
    boundary: dict[str, Any] = dict(kinds)
    for side, held in values.items():
        numbers = [held.get(channel, np.nan) for channel in range(len(layout.order))]
        if np.isfinite(numbers).all():
            boundary[side] = {"value": numbers}
        elif held:
            layout.warnings.append(
                f"its boundary values at {side} are not one number for each channel, so that side "
                f"is read as {kinds[side]}. Set problem.grid.boundary to hold them."
            )
    layout.boundary = boundary or None


def _held_values(layout: Layout, group: str, end: int, ends: int) -> dict[int, float]:
    """By channel, the value that a boundary's group holds at one of its ends. NaN is unclear."""
    array = layout.contents.arrays.get(f"{group}/values")
    fields = _words(layout.contents, group, "associated_fields")
    values = array.read().ravel() if array else np.zeros(0)
    if not values.size or not (fields or values.any()):  # zeros for no field only fill a place
        return {}
    channels = [
        n for n, (_, a) in enumerate(layout.channels) if not fields or a.short_name in fields
    ]
    is_clear = (fields or len(channels) == 1) and (len(values) == ends or not np.ptp(values))
    return dict.fromkeys(channels, float(values[end % len(values)]) if is_clear else np.nan)


def _words(contents: Contents, group: str, key: str) -> list[str]:
    """A group's attribute that lists names."""
    return [text(word) for word in np.atleast_1d(contents.attributes.get(group, {}).get(key, ()))]
