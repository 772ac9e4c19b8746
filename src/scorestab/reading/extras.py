"""What a file gives each sample besides its frames: fields that do not evolve, and numbers."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from scorestab.errors import InputError
from scorestab.labels.names import SPACE, plain
from scorestab.reading.contents import Array, Contents
from scorestab.reading.coordinates import groups_of, inherited
from scorestab.reading.layout import Layout, Part


def without(contents: Contents, names: Collection[str]) -> Contents:
    """So that none of these is taken for the solution."""
    unwanted = set(map(plain, names))
    return replace(
        contents, arrays={n: a for n, a in contents.arrays.items() if plain(n) not in unwanted}
    )


def nearest(layout: Layout, name: str) -> Array | None:
    """The array of that name in the solution's own group, or else in the nearest above it."""
    assert layout.contents
    arrays = layout.contents.arrays
    for group in groups_of(layout.parts[0].array.name):
        for other, array in arrays.items():
            if groups_of(other)[0] == group and plain(other) == plain(name):
                return array
    return None


def value(layout: Layout, sample: int, name: str) -> float:
    """From an array with one number for each sample or for all, or else from an attribute."""
    assert layout.contents
    array = nearest(layout, name)
    found = array.read() if array else inherited(layout.contents, layout.parts[0].array, name)
    if found is None:
        raise InputError(
            f"{name} has a range, but the file has no dataset or attribute of that name."
        )
    numbers = np.ravel(found)
    if numbers.dtype.kind not in "fiu" or len(numbers) not in (1, layout.samples):
        raise InputError(
            f"'{name}' must hold one number, or one for each of {layout.samples} sample(s)."
        )
    return float(numbers[sample % len(numbers)])


def field(layout: Layout, sample: int, name: str) -> np.ndarray:
    """[1, 1, *space]. Its axes are in the solution's order, unless the file names them."""
    if (array := nearest(layout, name)) is None:
        raise InputError(f"it has no dataset for the fixed field '{name}'.")
    solution = layout.parts[0]
    named = dict(zip(solution.array.dims, solution.axes, strict=False))
    orders = [
        tuple(axis for axis in solution.axes if axis in wanted)
        for wanted in (SPACE, ("sample", *SPACE), solution.axes)
    ]
    if array.dims and all(dim and dim in named for dim in array.dims):
        orders = [tuple(named[dim] for dim in array.dims)]
    for part in (Part(array, axes) for axes in orders if len(axes) == len(array.shape)):
        points = [part.size(axis) for axis in SPACE[: len(layout.points)]]
        if points == layout.points and part.size("sample") in (1, layout.samples):
            return part.read(sample, slice(1), len(points))[:, :1].real
    raise InputError(
        f"the fixed field '{name}' has the shape {list(array.shape)}. It needs the solution's "
        f"{layout.points} points, for all samples or for each."
    )
