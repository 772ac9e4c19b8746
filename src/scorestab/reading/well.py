"""The Well's layout."""

import re
from itertools import product
from typing import Any

import numpy as np

from scorestab.errors import InputError
from scorestab.labels.names import SPACE
from scorestab.reading.contents import Array, Contents, text
from scorestab.reading.coordinates import Clues
from scorestab.reading.fields import choose_fields, named
from scorestab.reading.layout import Layout, Part
from scorestab.reading.settings import Reading

_FIELD = re.compile(r"t([012])_fields/")
_BOUNDARIES = {"periodic": "periodic", "wall": "wall", "open": "outflow"}


def is_of_the_well(contents: Contents) -> bool:
    return any(map(_FIELD.match, contents.arrays))


def well_layout(contents: Contents, reading: Reading) -> Layout:
    arrays = contents.arrays
    dimensions = {n.partition("/")[2]: a for n, a in arrays.items() if n.startswith("dimensions/")}
    listed = _words(contents.attributes.get("dimensions", {}).get("spatial_dims", ()))
    if not 0 < len(space := listed or sorted(set(dimensions) - {"time"})) <= len(SPACE):
        raise InputError(
            f"it has {len(space)} space dimensions, and 1 to {len(SPACE)} are handled."
        )
    fields = {name: array for name, array in arrays.items() if _FIELD.match(name)}
    if reading.field:
        chosen = [fields[name] for name in choose_fields(fields, reading, None)[0]]
    else:
        varying = [a for a in fields.values() if a.attributes.get("time_varying", True)]
        chosen = varying or list(fields.values())
    clues, axes = Clues(sources={"axes": "The Well's layout"}), SPACE[: len(space)]
    for axis, name in zip(("t", *axes), ("time", *space), strict=True):
        clues.take(
            axis, dimensions[named(dimensions, name)], axis == "t" and bool(reading.frame_dt)
        )
    if missing := set(axes) - set(clues.values):
        raise InputError(f"the coordinates of its axis {missing.pop()} do not lie along a line.")
    return Layout(
        "The Well",
        str(chosen[0].path),
        [_part(array, axes) for array in chosen],
        clues.values,
        clues.sources,
        boundary=_boundary(contents, space),
        stored_points=[len(clues.values[axis]) for axis in axes],
    )


def _part(array: Array, space: str) -> Part:
    about, rank = array.attributes, int(array.name[1])
    flags = {"sample": "sample_varying", "t": "time_varying"}
    first = [axis for axis, flag in flags.items() if about.get(flag, True)]
    varies = np.broadcast_to(about.get("dim_varying", True), len(space))
    components = tuple(map("".join, product(space, repeat=rank))) if rank else ()
    # An axis along which a field does not vary is left out, or has one point.
    for kept in ([axis for axis, flag in zip(space, varies, strict=True) if flag], list(space)):
        if len(axes := (*first, *kept, *["channel"] * rank)) == len(array.shape):
            fits = Part(array, axes).size("channel") == len(components)
            return Part(array, axes, components if fits else ())
    raise InputError(
        f"'{array.name}' has the shape {list(array.shape)}, not the axes {list(axes)}."
    )


def _boundary(contents: Contents, space: list[str]) -> dict[str, str] | None:
    sides = {}
    for group, about in contents.attributes.items():
        if "bc_type" not in about:
            continue
        if (kind := text(about["bc_type"]).lower()) not in _BOUNDARIES:
            raise InputError(f"its boundary '{kind}' is none of {', '.join(_BOUNDARIES)}.")
        in_name = [name for name in space if name in re.split(r"[/_]", group)]
        dims = _words(about.get("associated_dims", ())) or in_name or space
        mask = contents.arrays.get(f"{group}/mask")
        if kind != "periodic" and mask and (len(mask.shape) != 1 or mask.read()[1:-1].any()):
            raise InputError(f"'{group}' is a boundary inside the domain, which is not handled.")
        for name in dims:
            ends = mask.read()[[0, -1]] if mask and kind != "periodic" else (True, True)
            for end in (end for end, marked in zip("-+", ends, strict=True) if marked):
                sides[SPACE[space.index(name)] + end] = _BOUNDARIES[kind]
    return sides or None


def _words(value: Any) -> list[str]:
    return [text(word) for word in np.atleast_1d(value)]
