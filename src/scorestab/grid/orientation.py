"""Turning a labelled array into [sample, channel, *space], and turning a result back."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays
from scorestab.errors import InputError
from scorestab.grid import Domain, Grid
from scorestab.grid.axis_names import (
    SPACE,
    as_text,
    axis_of,
    channel_order,
    is_placeholder,
    name_axes,
)

# As a share of the spacing. Coordinates are often stored in single precision, or to a few digits.
_COORDINATE_SLACK = 0.02


class Channels(Protocol):
    """What an equation says of its states."""

    channels: int
    channel_names: Sequence[str]
    symmetries: Collection[str]


@dataclass
class Orientation:
    """How an array's axes and entries relate to [sample, channel, *space].

    An array without labels has the default, which changes nothing.

    Attributes:
        samples: The positions of the axes that count samples.
        channel: The position of the axis of channels, if there is one.
        space: The positions of x, y and z.
        indices: For each axis whose entries are out of order, by position, those to take in turn.
        doubts: What was guessed, and where the coordinates are not the grid's.
    """

    samples: list[int] = field(default_factory=list)
    channel: int | None = None
    space: list[int] = field(default_factory=list)
    indices: dict[int, np.ndarray] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    @property
    def moves_points(self) -> bool:
        """Whether the same values without their labels would land on other points."""
        return self.space != sorted(self.space) or any(n in self.indices for n in self.space)

    def doubt_about_bare(self, subject: str) -> list[str]:
        """Give the warning, if one is due, for an array with no labels that goes with this one."""
        if not self.moves_points:
            return []
        return [
            f"{subject} has no labels, so it is taken with x first and its coordinates ascending, "
            "though the labelled state is not in that order. Give it labels too."
        ]

    @property
    def _order(self) -> list[int]:
        """The array's axes in the order sample, channel, space."""
        channel = [] if self.channel is None else [self.channel]
        return [*self.samples, *channel, *self.space]

    def apply(self, values: Tensor) -> Tensor:
        """Arrange the array's values as [sample, channel, *space]."""
        if not self.space:
            return values
        for position, index in self.indices.items():
            values = values.index_select(position, torch.from_numpy(index))
        channels = 1 if self.channel is None else values.shape[self.channel]
        points = [values.shape[position] for position in self.space]
        return values.permute(self._order).reshape(-1, channels, *points).contiguous()

    def undo(self, batch: Tensor, shape: Sequence[int]) -> Tensor:
        """Put values [sample, channel, *space] back in the order of the array of that shape."""
        if not self.space:
            return batch
        values = batch.reshape([shape[position] for position in self._order])
        values = values.permute(np.argsort(self._order).tolist())
        for position, index in self.indices.items():
            values = values.index_select(position, torch.from_numpy(np.argsort(index)))
        return values


def orient(
    u: Any, grid: Domain, equation: Channels | None = None, subject: str = "The state"
) -> Orientation:
    """Find how `u` lies on `grid`. Names and coordinates decide, and positions where those do not.

    Args:
        u: Any array. Only an xarray DataArray has labels.
        grid: The grid or mesh that it is meant for.
        equation: Names the channels, and says along which axes any origin will do.
        subject: What messages call the array.

    Raises:
        InputError: The labels rule out every way for `u` to lie on the grid.
    """
    if not arrays.is_labelled(u):
        return Orientation()
    has_channels = not equation or equation.channels > 1
    if isinstance(grid, Grid):
        orientation = _find_positions(u, grid, has_channels, subject)
        _order_points(orientation, u, grid, equation.symmetries if equation else (), subject)
    else:
        orientation = _find_positions_on_mesh(u, grid, has_channels, subject)
        orientation.doubts += _doubts_about_order(u, orientation.space[0], grid, subject)
    if equation:
        _order_channels(orientation, u, equation.channel_names, subject)
    return orientation


def _order_points(
    orientation: Orientation, u: Any, grid: Grid, symmetries: Collection[str], subject: str
) -> None:
    """Note in `orientation` how to make the coordinates ascend, and if they are not the grid's."""
    for axis, position in enumerate(orientation.space):
        x = _coordinate(u, position)
        if x is None or x.dtype.kind not in "fiu":
            continue
        if not (x[1:] > x[:-1]).all():
            orientation.indices[position] = np.argsort(x, kind="stable")
        can_shift = f"shift_{SPACE[axis]}" in symmetries
        if cause := _contradiction(np.sort(x), grid, axis, can_shift):
            orientation.doubts.append(
                f"{subject} is not on the problem's grid: its '{u.dims[position]}' {cause}. Its "
                "values are taken to lie on the grid's points."
            )


def _order_channels(orientation: Orientation, u: Any, names: Sequence[str], subject: str) -> None:
    """Note in `orientation` how to put labelled channels in the order of their `names`."""
    if orientation.channel is None:
        return
    labels = _coordinate(u, orientation.channel)
    if labels is None:
        return
    try:
        order = channel_order(list(map(as_text, labels)), names)
    except InputError as error:
        raise InputError(f"{subject} does not fit: {error}") from None
    if order and order != sorted(order) and len(order) == len(labels):
        orientation.indices[orientation.channel] = np.array(order)


def _find_positions(u: Any, grid: Grid, has_channels: bool, subject: str) -> Orientation:
    """Find which axes of a DataArray are those of samples, of channels and of space."""
    positions, guessed = _assign_axes(u, grid.ndim, has_channels)
    space = [positions[axis] for axis in SPACE[: grid.ndim] if axis in positions]
    points = tuple(u.shape[position] for position in space)
    if points != grid.points:
        raise InputError(
            f"{subject} does not fit: it has the dimensions {dict(u.sizes)}, but the grid has "
            f"{dict(zip(SPACE, grid.points, strict=False))}." + staggering_hint(points, grid.points)
        )

    orientation = _with_samples(u, positions.get("channel"), space, has_channels)
    guessed_names = [str(u.dims[positions[axis]]) for axis in guessed]
    sizes_tell = len({u.shape[positions[axis]] for axis in guessed}) == len(guessed)
    if not sizes_tell and not all(map(is_placeholder, guessed_names)):
        orientation.doubts.append(
            f"{subject} has the dimensions {', '.join(guessed_names)}, which are taken as "
            f"{', '.join(guessed)}. Rename them to say which is which."
        )
    for axis in SPACE[grid.ndim :]:
        if axis in positions and u.shape[positions[axis]] > 1:
            orientation.doubts.append(
                f"{subject} has more axes of space than the grid, so '{u.dims[positions[axis]]}' "
                "is taken to count samples. If it does, rename it to 'sample'."
            )
    return orientation


def _find_positions_on_mesh(u: Any, mesh: Domain, has_channels: bool, subject: str) -> Orientation:
    """Find which axes of a DataArray are those of samples, of channels and of a mesh's values."""
    roles = [axis_of(str(name)) for name in u.dims]
    unnamed = [n for n, role in enumerate(roles) if role not in ("sample", "channel", "t")]
    named = [n for n in unnamed if str(u.dims[n]).lower().removesuffix("s") == mesh.centring]
    fitting = [n for n in named or unnamed if u.shape[n] == mesh.size]
    if not fitting:
        raise InputError(f"{subject} has the dimensions {dict(u.sizes)}, which do not fit {mesh}.")
    others = [n for n in unnamed if n != fitting[-1]] if has_channels else []
    worded = [n for n in others if _is_worded(_coordinate(u, n))]
    channels = [n for n, role in enumerate(roles) if role == "channel"] or worded or others
    return _with_samples(u, channels[-1] if channels else None, fitting[-1:], has_channels)


def _doubts_about_order(u: Any, position: int, mesh: Domain, subject: str) -> list[str]:
    """Warn if a DataArray has coordinates for its values, and they are not the mesh's."""
    for name, expected, spacing in zip(SPACE, mesh.coordinates(), mesh.spacing, strict=False):
        x = u.coords.variables.get(name)
        if x is None or x.dims != (u.dims[position],) or x.dtype.kind != "f":
            continue
        slack = _COORDINATE_SLACK * spacing + np.finfo(np.float32).eps * np.abs(x.to_numpy()).max()
        if not np.abs(x.to_numpy() - expected.numpy()).max() <= slack:
            return [
                f"{subject} is not on the problem's mesh: its '{name}' differs from that of the "
                f"{mesh.centring}s. Its values are taken to be in the mesh's order."
            ]
    return []


def _with_samples(u: Any, channel: int | None, space: list[int], has_channels: bool) -> Orientation:
    """The orientation in which all of a DataArray's other axes count samples."""
    if channel is not None and not has_channels and u.shape[channel] > 1:
        channel = None  # each is a field of its own, and so a sample
    return Orientation([n for n in range(u.ndim) if n not in (channel, *space)], channel, space)


def _assign_axes(u: Any, ndim: int, has_channels: bool) -> tuple[dict[str, int], list[str]]:
    """Return the position of each axis in a DataArray, and the axes of space that were guessed."""
    variables = u.coords.variables
    attributes: list[Any] = [variables[name].attrs if name in variables else {} for name in u.dims]
    meanings = name_axes([str(name) for name in u.dims], attributes, u.shape, ndim)
    positions = {axis: n for n, axis in meanings.items()}
    unnamed = [n for n in range(u.ndim) if n not in meanings]
    if "channel" not in positions and has_channels:  # a coordinate of words labels the channels
        worded = [n for n in unnamed if _is_worded(_coordinate(u, n))]
        if len(worded) == 1:
            unnamed.remove(worded[0])
            positions["channel"] = worded[0]

    # What the names leave open goes by position, counted from the end as for a bare array.
    guessed = [axis for axis in SPACE[:ndim] if axis not in positions]
    for axis in reversed(guessed):
        if unnamed:
            positions[axis] = unnamed.pop()
    if "channel" not in positions and has_channels and unnamed:
        positions["channel"] = unnamed.pop()
    return positions, guessed


def staggering_hint(points: Sequence[int], expected: Sequence[int]) -> str:
    """A sentence to add to a message, if the sizes differ as those of faces and of cells do."""
    if len(points) != len(expected) or np.abs(np.subtract(points, expected)).max() != 1:
        return ""
    return (
        " One point more or fewer suggests a staggered grid, or a repeated end point. All values "
        "must lie on the same points."
    )


def _coordinate(u: Any, position: int) -> np.ndarray | None:
    """The coordinate of a DataArray's axis at that position, if it has one."""
    variable = u.coords.variables.get(u.dims[position])
    return None if variable is None else variable.to_numpy()


def _is_worded(labels: np.ndarray | None) -> bool:
    return labels is not None and isinstance(labels[0], str | bytes)


def _contradiction(x: np.ndarray, grid: Grid, axis: int, can_shift: bool) -> str | None:
    """Say how the ascending coordinates `x` differ from the grid's, if they do."""
    counts = np.arange(len(x))
    if len(x) == 1 or (x[0] in (0, 1) and (x - x[0] == counts).all()):
        return None  # they only number the points
    dx, origin = grid.spacing[axis], grid.origin[axis]
    slack = _COORDINATE_SLACK * dx + np.finfo(np.float32).eps * np.abs(x).max()
    if not np.abs(x - x[0] - dx * counts).max() <= slack:
        return f"runs from {x[0]:.6g} to {x[-1]:.6g}, and not in even steps of {dx:.6g}"
    if not can_shift and abs(x[0] - origin) > dx + slack:
        return f"starts at {x[0]:.6g}, and the grid at {origin:.6g}"
    return None
