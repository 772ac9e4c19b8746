"""A field's own coordinates, and what its file says of its axes."""

import math
import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import numpy as np

from scorestab.data.reading import cf
from scorestab.data.reading.contents import Array, Contents, Held, groups_of
from scorestab.errors import InputError
from scorestab.grid.axis_names import COORDINATES, is_coordinate, name_axes, plain, text
from scorestab.problem import Problem

_LABELS = ("axes", "dims", "dimensions", "axisLabels", "_ARRAY_DIMENSIONS")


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
        time_unit: That of the times, if they could not be converted to seconds.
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
        return {axis: len(values) for axis, values in self.values.items()}

    def take(self, axis: str, array: Array, differing_is_fine: bool = False) -> int | None:
        """Note a coordinate, and return the axis of `array` along which it runs."""
        values, along = _line(array, differing_is_fine)
        if values is None:
            return None
        self.sources[axis] = f"'{array.name}'"
        if axis == "t":
            unit, seconds, self.epoch = cf.time_unit(array.attributes)
            self.time_unit = None if seconds else unit
            if seconds and seconds != 1:
                self.sources[axis] += f", from {unit} to seconds"
                values = seconds * values
        self.centring = array.attributes.get("centring", self.centring)
        self.values[axis] = values
        return along


def find_clues(
    contents: Contents, array: Array, fields: list[str], timed: bool, problem: Problem | None
) -> Clues:
    """All that the file says of the axes of `array`, which is one of the solution's `fields`.

    With `timed`, the user has given the frames' times.
    """
    if array.is_of_dedalus and not np.all(array.attributes["grid_space"]):
        raise InputError(
            f"'{array.name}' holds Dedalus's coefficients, and not values on a grid. Write it with "
            "layout='g'."
        )
    ndim, ranges = (problem.grid.ndim, problem._arguments) if problem else (None, {})
    clues = Clues(named_axes(contents, array, ndim, ranges))
    for position in range(len(array.shape)):
        scale, axis = contents.scale(array, position), clues.named.get(position)
        if scale and axis in COORDINATES:
            clues.take(axis, scale)
        elif scale and not axis and (np.diff(scale.read()) != 1).any():
            clues.scaled.append(position)
    grids = {}
    for axis in [axis for axis in COORDINATES if axis not in clues.values]:
        found = _nearest(contents, array, axis, fields)
        if axis == "z" and not _has_depth(array, found, clues, ndim):
            continue
        if found and (along := clues.take(axis, found, timed and axis == "t")) is not None:
            grids[axis] = found.shape, along
    clues.order = [
        (a, b)
        for a, (shape, i) in grids.items()
        for b, (other, j) in grids.items()
        if shape == other and i < j
    ]
    for key in COORDINATES["t"]:
        time = contents.inherited(array, key)
        if "t" not in clues.values and isinstance(time, int | float | np.number):
            if "t" in clues.named.values() or not (
                clues.named or clues.values or len(array.shape) == 1
            ):
                break  # it may as well be the end of a whole run
            clues.take("t", Held.of(array.path, key, time))
            clues.sources["t"] = f"the attribute '{key}'"
    return clues


def _has_depth(array: Array, z: Array | None, clues: Clues, ndim: int | None) -> bool:
    """Whether `z` is a third axis of the field, and not the place of a slice, or another field."""
    if ndim or "x" in clues.named.values():
        return ndim == 3 or "z" in clues.named.values()
    sizes = [len(values) for values in clues.values.values()]
    spare = Counter(array.shape) - Counter(sizes)
    return bool(
        z and "y" in clues.values and len(z.shape) == 1 and z.shape[0] > 1 and spare[z.shape[0]]
    )


def named_axes(
    contents: Contents, array: Array, ndim: int | None, ranges: Container[str] = ()
) -> dict[int, str]:
    """By position, the axes that the array's dimensions name, or else an attribute."""
    rank = len(array.shape)
    # A dimension that is named after a parameter with a range is that of a sweep.
    dims = ["sample" if name and name.split("/")[-1] in ranges else name for name in array.dims]
    scales = [None if name == "sample" else contents.scale(array, n) for n, name in enumerate(dims)]
    attributes = [scale.attributes if scale else {} for scale in scales]
    if dims and (named := name_axes(dims, attributes, array.shape, ndim)):
        return named
    labels = next((x for key in _LABELS if (x := contents.inherited(array, key)) is not None), "")
    words = re.findall(r"\w+", " ".join(map(text, np.atleast_1d(labels))))
    if not 0 < len(words) <= rank:
        return {}
    dims = [*[None] * (rank - len(words)), *words]
    if not dims[0] and contents.inherited(array, "num_eqn") == array.shape[0]:  # PyClaw's
        dims[0] = "channel"
    return name_axes(dims, [{}] * rank, array.shape, ndim)


def _nearest(contents: Contents, array: Array, axis: str, fields: list[str]) -> Array | None:
    """By name, in the field's group or above it, or in a group that has no solution of its own."""
    ours, longest = groups_of(array.name), max(array.shape, default=0) + 1
    occupied = {
        group
        for name, other in contents.arrays.items()
        if not is_coordinate(name)
        and (len(other.shape) >= max(len(array.shape), 2) or plain(name) == plain(array.name))
        for group in groups_of(name)
    }
    ranked = []
    for name, other in contents.arrays.items():
        small = 0 < math.prod(other.shape) <= min(4 * longest ** max(len(other.shape), 2), 2**26)
        if (
            name in fields
            or plain(name) not in COORDINATES[axis]
            or not small
            or len(other.shape) > 3
        ):
            continue
        apart = [group for group in groups_of(name) if group not in ours]
        if not occupied & set(apart):
            shared = groups_of(name)[len(apart)]
            ranked.append(((ours.index(shared), len(apart), plain(name) == "grid"), other))
    nearest = [other for rank, other in ranked if rank == min(rank for rank, _ in ranked)]
    for other in nearest[1:]:
        elsewhere = groups_of(other.name) != groups_of(nearest[0].name)
        if elsewhere and not np.array_equal(other.read(), nearest[0].read()):
            raise InputError(
                f"both '{nearest[0].name}' and '{other.name}' could be {axis} of '{array.name}', "
                "and they differ. Put the right one in the field's own group."
            )
    return nearest[0] if nearest else None


def _line(array: Array, differing_is_fine: bool) -> tuple[np.ndarray | None, int | None]:
    """The values of a row, a column, a meshgrid, or a row for each sample."""
    values = np.atleast_1d(array.read().real)
    if sum(n > 1 for n in values.shape) <= 1:
        return values.ravel(), None
    if not np.isfinite(values).all():
        raise InputError(f"the coordinate '{array.name}' holds NaN or Inf.")
    candidates = []
    for along in reversed(range(values.ndim)):
        lines = np.moveaxis(values, along, -1).reshape(-1, values.shape[along])
        lines = lines[lines.any(1)] if lines.shape[1] > 1 else lines[:0]  # a failed solve has zeros
        steps = np.diff(lines)
        if len(lines) and ((steps > 0).all() or (steps < 0).all()):
            spans = np.abs(lines[:, -1] - lines[:, 0])
            if np.abs(lines - lines[:, :1] - lines[0] + lines[0, 0]).max() <= 1e-4 * spans.max():
                return lines[0], along
            candidates.append(spans)
    if candidates and not differing_is_fine:
        spans = candidates[0]
        raise InputError(
            f"'{array.name}' differs by sample: it spans from {spans.min():.4g} to "
            f"{spans.max():.4g}. All samples need one grid and one time between frames, so choose "
            "those that share them, or interpolate."
        )
    return None, None
