"""Working out which arrays of a file are the solution, and what their axes mean."""

import math
import re
from dataclasses import dataclass

import numpy as np

from scorestab.errors import InputError
from scorestab.problem import Problem
from scorestab.reading.axes import AXES, find_axes
from scorestab.reading.formats import Array, Contents
from scorestab.reading.settings import Reading
from scorestab.reading.store import FORMAT, RESTART

_FIELD_NAMES = (
    "u", "uu", "usol", "tensor", "data", "psi", "solution", "sol", "field", "snapshots",
    "trajectories", "vorticity", "omega", "w", "array",
)  # fmt: skip
_COORDINATE_NAMES = {
    "t": ("t", "tt", "ts", "time", "times", "tcoordinate", "tgrid", "tspan", "tvec", "tstar"),
    "x": ("x", "xx", "xs", "xcoordinate", "xgrid", "xspan", "xvec", "xstar", "grid", "space"),
    "y": ("y", "yy", "ys", "ycoordinate", "ygrid"),
}


@dataclass
class Part:
    """An array and the meaning of each of its axes. Some may be missing, or "_" and of size 1."""

    array: Array
    axes: tuple[str, ...]

    def size(self, axis: str) -> int:
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    def read(self, sample: int, frames: slice) -> np.ndarray:
        """[t, channel, *space]."""
        chosen = {"sample": sample, "t": frames}
        index = tuple(chosen.get(axis, slice(None) if axis in AXES else 0) for axis in self.axes)
        values = self.array.read(index)
        left = [axis for axis in self.axes if axis in AXES[1:]]
        values = values.transpose([left.index(axis) for axis in AXES if axis in left])
        return np.expand_dims(values, [n for n, axis in enumerate(AXES[1:3]) if axis not in left])


@dataclass
class Layout:
    """A file's solution.

    Attributes:
        groups: Each group holds one or more samples, and its parts are their channels.
        coordinates: `t`, `x` and `y`, where the file has them.
    """

    name: str
    groups: list[list[Part]]
    coordinates: dict[str, np.ndarray]


def find_layout(contents: Contents, reading: Reading, problem: Problem | None) -> Layout:
    arrays = contents.arrays
    if (version := contents.attributes.get("scorestab_format", 0)) > FORMAT:
        raise InputError(f"it has format {version}, from a newer scorestab. Upgrade scorestab.")
    if version:
        arrays = {name: a for name, a in arrays.items() if not name.startswith(RESTART)}
    if any(re.match(r"t[012]_fields/", name) for name in arrays):
        return _the_well(contents, reading)
    numbered = sorted(
        {name.partition("/")[0] for name in arrays if re.match(r"\d+/", name)}, key=int
    )
    if numbered:
        first = {
            n.partition("/")[2]: a for n, a in arrays.items() if n.startswith(f"{numbered[0]}/")
        }
        names = _fields(first, reading)
        coordinates = _coordinates(first, names)
        axes = [find_axes(first[name], coordinates, reading, problem, AXES[1:]) for name in names]
        groups = [
            [
                Part(_named(arrays, f"{group}/{name}"), a)
                for name, a in zip(names, axes, strict=True)
            ]
            for group in numbered
        ]
        return Layout("HDF5, a group for each sample", groups, coordinates)
    names = _fields(arrays, reading)
    coordinates = _coordinates(arrays, names)
    parts = [Part(arrays[n], find_axes(arrays[n], coordinates, reading, problem)) for n in names]
    return Layout(contents.kind, [parts], coordinates)


def _the_well(contents: Contents, reading: Reading) -> Layout:
    arrays = contents.arrays
    if walls := {kind.lower() for kind in contents.attributes.get("bc_types", [])} - {"periodic"}:
        raise InputError(f"its boundaries are '{walls.pop()}', and only periodic data is handled.")
    dimensions = {n.partition("/")[2]: a for n, a in arrays.items() if n.startswith("dimensions/")}
    space = contents.attributes.get("spatial_dims") or sorted(set(dimensions) - {"time"})
    if len(space) not in (1, 2):
        raise InputError(f"it has {len(space)} space dimensions, and only 1 or 2 are handled.")
    fields = {name: array for name, array in arrays.items() if re.match(r"t[01]_fields/", name)}
    if reading.field:
        chosen = [fields[name] for name in _fields(fields, reading)]
    else:
        varying = [a for a in fields.values() if a.attributes.get("time_varying", True)]
        chosen = varying or list(fields.values())

    def part(array: Array) -> Part:
        varies = {"sample": "sample_varying", "t": "time_varying"}
        axes = [axis for axis, flag in varies.items() if array.attributes.get(flag, True)]
        axes += [*"xy"[: len(space)], *["channel"] * array.name.startswith("t1")]
        if len(axes) != len(array.shape):
            raise InputError(
                f"'{array.name}' has the shape {list(array.shape)}, not the axes {axes}."
            )
        return Part(array, tuple(axes))

    def first_row(name: str) -> np.ndarray:
        array = _named(dimensions, name)
        return array.read((0,) * (len(array.shape) - 1))

    coordinates = {
        axis: first_row(name) for axis, name in zip("txy", ["time", *space], strict=False)
    }
    return Layout("The Well", [[part(array) for array in chosen]], coordinates)


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.rpartition("/")[2].lower())


def _listing(arrays: dict[str, Array]) -> str:
    shown = [f"{name} {list(array.shape)}" for name, array in list(arrays.items())[:20]]
    return ", ".join(shown) + (", …" if len(arrays) > 20 else "") if shown else "no numeric array"


def _named(arrays: dict[str, Array], name: str) -> Array:
    if name in arrays:
        return arrays[name]
    matches = [array for other, array in arrays.items() if _plain(other) == _plain(name)]
    if len(matches) != 1 or "/" in name:
        raise InputError(f"there is no dataset '{name}'. It holds {_listing(arrays)}.")
    return matches[0]


def _fields(arrays: dict[str, Array], reading: Reading) -> list[str]:
    if reading.field:
        wanted = [_named(arrays, name.strip().strip("/")) for name in reading.field.split(",")]
        return [next(name for name, array in arrays.items() if array is w) for w in wanted]
    coordinate_names = {name for names in _COORDINATE_NAMES.values() for name in names}
    others = [n for n, a in arrays.items() if a.shape and _plain(n) not in coordinate_names]
    tables = [name for name in others if sum(size > 1 for size in arrays[name].shape) > 1]
    usual = [name for name in others if _plain(name) in _FIELD_NAMES]
    for candidates in (others, tables, [n for n in usual if n in tables] if tables else usual):
        if len(candidates) == 1:
            return candidates
    trouble = (
        "several datasets could be the solution" if tables else "no dataset looks like a solution"
    )
    raise InputError(f"{trouble}. It holds {_listing(arrays)}. Name one with --field (data.field).")


def _coordinates(arrays: dict[str, Array], fields: list[str]) -> dict[str, np.ndarray]:
    found = {}
    longest = max(arrays[fields[0]].shape, default=0) + 1
    for axis, usual in _COORDINATE_NAMES.items():
        for name, array in arrays.items():
            plausible = len(array.shape) <= 2 and 0 < math.prod(array.shape) <= min(
                4 * longest**2, 2**26
            )
            if axis in found or name in fields or _plain(name) not in usual or not plausible:
                continue
            values = np.atleast_2d(array.read().real)
            # A row, a column, or the output of meshgrid.
            for lines in (values, values.T):
                if (lines == lines[0]).all() and (values.size == 1 or np.ptp(lines[0]) > 0):
                    found[axis] = lines[0]
            if axis not in found and not np.isfinite(values).all():
                raise InputError(f"the coordinate '{name}' holds NaN or Inf.")
    return found
