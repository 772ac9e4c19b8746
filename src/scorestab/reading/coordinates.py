"""A field's own coordinates, and what its file says of its axes."""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scorestab.errors import InputError
from scorestab.labels.names import COORDINATES, SPACE, is_coordinate, plain, role
from scorestab.reading.contents import Array, Contents, Held, text

_LABELS = ("axes", "dims", "dimensions", "axisLabels", "_ARRAY_DIMENSIONS")
_SECONDS = {
    ("nanosecond", "ns"): 1e-9,
    ("microsecond", "us", "µs", "μs", "usec"): 1e-6,
    ("millisecond", "ms", "msec", "millisec"): 1e-3,
    ("second", "s", "sec"): 1.0,
    ("minute", "min"): 60.0,
    ("hour", "h", "hr"): 3600.0,
    ("day", "d"): 86400.0,
}


@dataclass
class Clues:
    """What is known of a field before any guess.

    Attributes:
        named: The position of each axis that the file names.
        order: Pairs of axes, of which a meshgrid puts the first ahead of the second.
        sources: Where each coordinate came from, in words.
        epoch: The date from which the times count.
    """

    named: dict[str, int] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    order: list[tuple[str, str]] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)
    epoch: np.datetime64 | None = None
    centring: Any = None

    def take(self, axis: str, array: Array, differing_is_fine: bool = False) -> int | None:
        """Note a coordinate, and return the axis of `array` along which it runs."""
        values, along = _line(array, differing_is_fine)
        if values is None:
            return None
        self.sources[axis] = f"'{array.name}'"
        if axis == "t":
            unit, _, date = text(array.attributes.get("units", "")).strip().partition(" since ")
            words = unit.lower(), unit.lower().removesuffix("s")
            factor = next(
                (f for word in words for names, f in _SECONDS.items() if word in names), 1
            )
            self.sources[axis] += f", from {unit} to seconds" * (factor != 1)
            values, self.epoch = factor * values, _date(date)
        self.centring = array.attributes.get("centring", self.centring)
        self.values[axis] = values
        return along


def find_clues(
    contents: Contents, array: Array, fields: list[str], timed: bool, ndim: int | None
) -> Clues:
    """With `timed`, the user has given the frames' times. `ndim` is any problem's."""
    clues = Clues(_named_axes(contents, array))
    for axis, position in clues.named.items():
        if axis in COORDINATES and (scale := scale_of(contents, array, position)):
            clues.take(axis, scale)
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
        time = inherited(contents, array, key)
        if "t" not in clues.values and isinstance(time, int | float | np.number):
            if "t" in clues.named or not (clues.named or clues.values or len(array.shape) == 1):
                break  # it may as well be the end of a whole run
            clues.take("t", Held.of(array.path, key, time))
            clues.sources["t"] = f"the attribute '{key}'"
    return clues


def _has_depth(array: Array, z: Array | None, clues: Clues, ndim: int | None) -> bool:
    """Whether `z` is a third axis of the field, and not the place of a slice, or another field."""
    if ndim or "x" in clues.named:
        return ndim == 3 or "z" in clues.named
    sizes = [len(values) for values in clues.values.values()]
    spare = Counter(array.shape) - Counter(sizes)
    return bool(
        z and "y" in clues.values and len(z.shape) == 1 and z.shape[0] > 1 and spare[z.shape[0]]
    )


def scale_of(contents: Contents, array: Array, position: int) -> Array | None:
    scale = contents.arrays.get(array.scales[position] or "") if array.scales else None
    return scale if scale and scale.shape == (array.shape[position],) else None


def _named_axes(contents: Contents, array: Array) -> dict[str, int]:
    roles: list[str | None] = []
    for position, name in enumerate(array.dims):
        scale = scale_of(contents, array, position)
        about = scale.attributes if scale else {}
        timelike = "t" if " since " in text(about.get("units", "")) else None
        by_attributes = (role(text(about.get(key, ""))) for key in ("axis", "standard_name"))
        roles.append(next(filter(None, (*by_attributes, role(name), timelike)), None))
    if not any(roles):
        labels = next(
            (x for key in _LABELS if (x := inherited(contents, array, key)) is not None), ""
        )
        words = re.findall(r"\w+", " ".join(map(text, np.atleast_1d(labels))))
        roles = [role(word) for word in [""] * (len(array.shape) - len(words)) + words]
        if len(roles) > len(array.shape):
            return {}
        if words and not roles[0] and inherited(contents, array, "num_eqn") == array.shape[0]:
            roles[0] = "channel"
    named = {axis: n for n, axis in enumerate(roles) if axis and roles.count(axis) == 1}
    # A slice has an axis of one point, and a plane may be that of x and z.
    space = [axis for axis in SPACE if axis in named]
    long = [axis for axis in space if array.shape[named[axis]] > 1] or space[:1]
    if "x" not in space and any(
        not axis and n > 1 for axis, n in zip(roles, array.shape, strict=True)
    ):
        return {axis: n for axis, n in named.items() if axis != "z"}  # x may be among the unnamed
    others = {axis: n for axis, n in named.items() if axis not in space}
    return others | {new: named[old] for new, old in zip(SPACE, long, strict=False)}


def inherited(contents: Contents, array: Array, key: str) -> Any:
    """The array's attribute, or else that of the nearest group that holds it."""
    holders = [array.attributes, *(contents.attributes.get(g, {}) for g in groups_of(array.name))]
    return next(
        (v for holder in holders for k, v in holder.items() if k.lower() == key.lower()), None
    )


def groups_of(name: str) -> list[str]:
    """Those that hold it, the nearest first."""
    parts = name.split("/")
    return ["/".join(parts[:n]) for n in reversed(range(len(parts)))]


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


def _date(words: str) -> np.datetime64 | None:
    if words:
        import pandas

        with suppress(ValueError):  # as in another calendar
            return pandas.Timestamp(words).to_datetime64()
    return None
