"""Reading what a file gives each sample besides its frames: fixed fields, and parameters."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from scorestab.data.reading.contents import Array, Contents, groups_of
from scorestab.data.reading.coordinates import named_axes
from scorestab.data.reading.layout import Layout, Part
from scorestab.data.reading.series import Series
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE, plain_name
from scorestab.grid.orientation import staggering_hint

_GROUPS_OF_THE_WELL = ("scalars", "t0_fields")
_SAME_POINTS = 0.1  # of the spacing: more than rounding, and less than a staggered grid's half
_SAME_VALUES = 1e-6  # of a field's largest value: rounding in single precision
_VALUES_AT_ONCE = 2**20  # 8 MB


def without(contents: Contents, names: Collection[str]) -> Contents:
    """Return the contents less the arrays of these names, lest one be taken for the solution."""
    unwanted = set(map(plain_name, names))
    arrays = {
        name: array for name, array in contents.arrays.items() if plain_name(name) not in unwanted
    }
    return replace(contents, arrays=arrays)


def parameter(layout: Layout, sample: int, name: str) -> float:
    """Return a sample's value of a parameter.

    The file may hold it as an array with a number for each sample or for all, or as an attribute.

    Raises:
        InputError: The file lacks the parameter, or holds something else under its name.
    """
    solution, array = layout.parts[0], _nearest_array(layout, name)
    stored = array.read() if array else layout.contents.inherited(solution.array, name)
    if stored is None:
        raise InputError(
            f"{name} has a range, but the file has no dataset or attribute of that name."
        )
    numbers = np.ravel(stored)
    axes = _axes_shared_with(solution, array) if array else None
    is_by_sample = len(numbers) in (1, layout.samples) if axes is None else set(axes) == {"sample"}
    if numbers.dtype.kind not in "fiu" or not (is_by_sample or (numbers == numbers[0]).all()):
        raise InputError(
            f"'{name}' must hold one number, or one for each of {layout.samples} sample(s)."
        )
    index = _sample_within(array, solution, sample) if array else sample
    return float(numbers[index % len(numbers)])


def fixed_field(layout: Layout, sample: int, name: str) -> np.ndarray:
    """Return a sample's fixed field as [1, 1, *space], in the file's order of points.

    Raises:
        InputError: The file lacks the field, or has it with several channels or on other points.
    """
    array = _nearest_array(layout, name)
    if array is None:
        raise InputError(f"it has no dataset for the fixed field '{name}'.")
    part, index = _locate_field(layout, array, sample, name)
    return _read_field(layout, part, index, slice(1))


def require_unchanging(series: Series, sample: int, name: str, frames: int) -> None:
    """Check that a fixed field is the same in a sample's first `frames`, if it is stored for each.

    It may have an axis of time, or be stored again in each file of a run.

    Raises:
        InputError: The field changes in time, by more than rounding.
    """
    first = fixed_field(series.layouts[0], sample, name)
    slack = _SAME_VALUES * np.abs(first[np.isfinite(first)]).max(initial=0)
    for layout, used in series.pieces(range(frames)):
        array = _nearest_array(layout, name)
        if array is None:
            continue
        part, index = _locate_field(layout, array, sample, name)
        count = used.stop if part.size("t") == layout.frames else part.size("t")
        at_once = max(_VALUES_AT_ONCE // first.size, 1)
        for start in range(0, count, at_once):
            values = _read_field(layout, part, index, slice(start, min(start + at_once, count)))
            differs = ~np.isclose(values, first, rtol=0, atol=slack, equal_nan=True)
            if differs.any():
                frame = start + np.argwhere(differs)[0, 0]
                raise InputError(
                    f"the fixed field '{name}' changes in time: at frame {frame} of {layout.label} "
                    "it differs from its first values. Store one frame of it. If it evolves with "
                    "the solution, make it a channel, and not a fixed field."
                )


def _locate_field(layout: Layout, array: Array, sample: int, name: str) -> tuple[Part, int]:
    """Return a fixed field with the meaning of its axes, and the sample's number within it."""
    solution = layout.parts[0]
    if axes := _axes_shared_with(solution, array):
        part, index = Part(array, axes), _sample_within(array, solution, sample)
    else:
        part, index = _fitted_to_solution(layout, array, name), sample
    if part.size("channel") > 1:
        raise InputError(
            f"the fixed field '{name}' has {part.size('channel')} channels, and must have one. "
            "Store each as a dataset of its own, and list each among the equation's fixed fields."
        )
    return part, index


def _read_field(layout: Layout, part: Part, sample: int, frames: slice) -> np.ndarray:
    """Return frames of a fixed field as [frame, 1, *space]. With no axis of time, it has one."""
    values = part.read(sample, frames, len(layout.points))
    if np.nan_to_num(values.imag).any():
        raise InputError(f"the fixed field '{part.array.name}' is complex, and must be real.")
    return np.broadcast_to(values.real, (len(values), 1, *layout.points))


def _nearest_array(layout: Layout, name: str) -> Array | None:
    """Return the array of that name in the solution's own group, or else in the nearest above."""
    namesakes = {
        other: array
        for other, array in layout.contents.arrays.items()
        if plain_name(other) == plain_name(name)
    }
    for group in (*groups_of(layout.parts[0].array.name), *_GROUPS_OF_THE_WELL):
        for other, array in namesakes.items():
            if groups_of(other)[0] == group:
                return array
    return None


def _axes_shared_with(solution: Part, array: Array) -> tuple[str, ...] | None:
    """Return the array's axes, if each of its dimensions is one of the solution's."""
    meanings = dict(zip(solution.array.dims, solution.axes, strict=False))
    if array.dims and all(name and name in meanings for name in array.dims):
        return tuple(meanings[name] for name in array.dims)
    return None


def _sample_within(array: Array, solution: Part, sample: int) -> int:
    """Return a sample's number in an array that has only some of a sweep's dimensions."""
    dims = solution.array.dims
    index_by_dim = {
        dims[position]: index
        for position, index in solution.sample_indices(sample).items()
        if dims and dims[position]
    }
    shared = [position for position, name in enumerate(array.dims) if name in index_by_dim]
    if not shared:
        return sample
    indices = [index_by_dim[array.dims[position]] for position in shared]
    return int(np.ravel_multi_index(indices, [array.shape[position] for position in shared]))


def _fitted_to_solution(layout: Layout, array: Array, name: str) -> Part:
    """Find the axes of a fixed field that does not share the solution's dimensions."""
    ndim = len(layout.points)
    for axes in _possible_axes(layout, array):
        if len(axes) != len(array.shape):
            continue
        part = Part(array, axes)
        points = [part.size(axis) for axis in SPACE[:ndim]]
        if points == layout.points and part.size("sample") in (1, layout.samples):
            _require_same_points(layout, part)
            return part
    raise InputError(
        f"the fixed field '{name}' has the shape {list(array.shape)}. It needs the solution's "
        f"{layout.points} points, for all samples or for each."
        + staggering_hint(sorted(array.shape[-ndim:]), sorted(layout.points))
    )


def _possible_axes(layout: Layout, array: Array) -> list[tuple[str, ...]]:
    """Return the axes that a fixed field names, or else some of the solution's, in their order."""
    solution, ndim = layout.parts[0], len(layout.points)
    named = named_axes(layout.contents, array, ndim)
    if set(SPACE[:ndim]) <= set(named.values()):
        return [tuple(named.get(position, "sample") for position in range(len(array.shape)))]
    return [
        tuple(axis for axis in solution.axes if axis in SPACE),
        tuple(axis for axis in solution.axes if axis in ("sample", *SPACE)),
        solution.axes,
    ]


def _require_same_points(layout: Layout, part: Part) -> None:
    for position, axis in enumerate(part.axes):
        scale, x = layout.contents.scale(part.array, position), layout.clues.values.get(axis)
        if axis not in SPACE or scale is None or x is None:
            continue
        if np.abs(scale.read() - x).max() > _SAME_POINTS * np.ptp(x) / len(x):
            raise InputError(
                f"the fixed field '{part.array.name}' has its own {axis}, as on a staggered grid. "
                "It needs the solution's points."
            )
