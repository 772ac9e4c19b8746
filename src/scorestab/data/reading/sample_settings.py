"""What a file gives each sample besides its frames: fields that do not evolve, and numbers."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from scorestab.data.reading.contents import Array, Contents, groups_of
from scorestab.data.reading.coordinates import named_axes
from scorestab.data.reading.layout import Layout, Part
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE, plain
from scorestab.grid.orientation import staggering

_GROUPS_OF_THE_WELL = ("scalars", "t0_fields")


def without(contents: Contents, names: Collection[str]) -> Contents:
    """The contents less the arrays of these names, so that none is taken for the solution."""
    unwanted = set(map(plain, names))
    return replace(
        contents, arrays={n: a for n, a in contents.arrays.items() if plain(n) not in unwanted}
    )


def _nearest(layout: Layout, name: str) -> Array | None:
    """The array of that name in the solution's own group, or else in the nearest above it."""
    namesakes = {
        groups_of(other)[0]: array
        for other, array in reversed(layout.contents.arrays.items())
        if plain(other) == plain(name)
    }
    groups = (*groups_of(layout.parts[0].array.name), *_GROUPS_OF_THE_WELL)
    return next((namesakes[group] for group in groups if group in namesakes), None)


def _own_sample(solution: Part, sample: int, array: Array) -> int:
    """The sample's number in an array that has some of the solution's dimensions of samples."""
    dims = solution.array.dims
    place = {dims[n]: index for n, index in solution.place_of(sample).items() if dims and dims[n]}
    shared = [n for n, name in enumerate(array.dims) if name in place]
    if not shared:
        return sample
    indices = [place[array.dims[n]] for n in shared]
    return int(np.ravel_multi_index(indices, [array.shape[n] for n in shared]))


def value(layout: Layout, sample: int, name: str) -> float:
    """A parameter, from an array with a number for each sample or for all, or an attribute."""
    solution, array = layout.parts[0], _nearest(layout, name)
    stored = array.read() if array else layout.contents.inherited(solution.array, name)
    if stored is None:
        raise InputError(
            f"{name} has a range, but the file has no dataset or attribute of that name."
        )
    numbers = np.ravel(stored)
    axes = _shared_axes(solution, array) if array else None
    fits = len(numbers) in (1, layout.samples) if axes is None else set(axes) == {"sample"}
    if numbers.dtype.kind not in "fiu" or not (fits or (numbers == numbers[0]).all()):
        raise InputError(
            f"'{name}' must hold one number, or one for each of {layout.samples} sample(s)."
        )
    number = _own_sample(solution, sample, array) if array else sample
    return float(numbers[number % len(numbers)])


def _shared_axes(solution: Part, array: Array) -> tuple[str, ...] | None:
    """The array's axes, if each of its dimensions is one of the solution's."""
    meanings = dict(zip(solution.array.dims, solution.axes, strict=False))
    if array.dims and all(name and name in meanings for name in array.dims):
        return tuple(meanings[name] for name in array.dims)
    return None


def field(layout: Layout, sample: int, name: str) -> np.ndarray:
    """A fixed field, as [1, 1, *space]. Axes that it does not name are in the solution's order."""
    solution, array, ndim = layout.parts[0], _nearest(layout, name), len(layout.points)
    if array is None:
        raise InputError(f"it has no dataset for the fixed field '{name}'.")
    if axes := _shared_axes(solution, array):
        values = Part(array, axes).read(_own_sample(solution, sample, array), slice(1), ndim)
        return np.broadcast_to(values[:, :1].real, (1, 1, *layout.points))
    orders = [
        tuple(axis for axis in solution.axes if axis in wanted)
        for wanted in (SPACE, ("sample", *SPACE), solution.axes)
    ]
    named = named_axes(layout.contents, array, ndim)
    if set(SPACE[:ndim]) <= set(named.values()):
        orders = [tuple(named.get(n, "sample") for n in range(len(array.shape)))]
    for part in (Part(array, axes) for axes in orders if len(axes) == len(array.shape)):
        points = [part.size(axis) for axis in SPACE[:ndim]]
        if points == layout.points and part.size("sample") in (1, layout.samples):
            _require_same_points(layout, part)
            return part.read(sample, slice(1), ndim)[:, :1].real
    raise InputError(
        f"the fixed field '{name}' has the shape {list(array.shape)}. It needs the solution's "
        f"{layout.points} points, for all samples or for each."
        + staggering(sorted(array.shape[-ndim:]), sorted(layout.points))
    )


def _require_same_points(layout: Layout, part: Part) -> None:
    for position, axis in enumerate(part.axes):
        scale, x = layout.contents.scale(part.array, position), layout.clues.values.get(axis)
        if axis not in SPACE or scale is None or x is None:
            continue
        if np.abs(scale.read() - x).max() > 0.1 * np.ptp(x) / len(x):
            raise InputError(
                f"the fixed field '{part.array.name}' has its own {axis}, as on a staggered grid. "
                "It needs the solution's points."
            )
