"""Boundary conditions, and the one place where they become ghost cells."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.errors import InputError, suggest
from scorestab.grid.tensors import along

Boundary = str | dict[str, Any]
"""Boundary conditions as a user writes them. `Grid` lists the forms."""

AXES = "xyz"

_NAMED = ("periodic", "wall", "outflow", "solver")
# The kind of a condition that has numbers, by its sorted keys.
_VALUED = {("value",): "value", ("gradient",): "gradient", ("transfer", "value"): "robin"}
_PARAMETERS = ("value", "gradient", "transfer")


class Side(NamedTuple):
    """The condition at one end of an axis. Each tuple has one number, or one for each channel.

    Attributes:
        kind: `periodic`, `wall`, `outflow`, `solver`, `value`, `gradient` or `robin`.
        amount: The value at the side, the outward gradient, or for `robin` the value outside.
        transfer: For `robin`, h in: outward gradient = h (amount - u).
    """

    kind: str
    amount: tuple[float, ...] = ()
    transfer: tuple[float, ...] = ()

    def as_given(self) -> Boundary:
        """The condition as a user would write it."""
        if self.kind in _NAMED:
            return self.kind
        if self.kind == "robin":
            return {"value": self.amount, "transfer": self.transfer}
        return {self.kind: self.amount}


def read_sides(boundary: Boundary, ndim: int) -> tuple[tuple[Side, Side], ...]:
    """Parse a user's `boundary` into the two sides of each axis. The most specific key wins."""
    by_side = isinstance(boundary, Mapping) and not set(boundary) & set(_PARAMETERS)
    written: Mapping[str, Any] = boundary if by_side else {"*": boundary}  # type: ignore[assignment]
    known = ["*", *(axis + end for axis in AXES[:ndim] for end in ("", "-", "+"))]
    for key in written:
        if key not in known:
            raise InputError(f"A {ndim}D grid has no side '{key}'. {suggest(str(key), known)}")
    conditions = {key: _condition(value) for key, value in written.items()}

    def side(name: str) -> Side:
        keys = [key for key in (name, name[0], "*") if key in conditions]
        return conditions[keys[0]] if keys else Side("periodic")

    sides = tuple((side(f"{axis}-"), side(f"{axis}+")) for axis in AXES[:ndim])
    for axis, (lower, upper) in zip(AXES, sides, strict=False):
        if (lower.kind == "periodic") != (upper.kind == "periodic"):
            raise InputError(f"Only one side of {axis} is periodic. Set both {axis}- and {axis}+.")
    return sides


def _condition(written: Any) -> Side:
    """Parse one condition: a name, or a mapping of numbers."""
    if isinstance(written, str) and written in _NAMED:
        return Side(written)
    kind = _VALUED.get(tuple(sorted(map(str, written)))) if isinstance(written, Mapping) else None
    if kind is None:
        hint = f"{suggest(written, _NAMED)} " if isinstance(written, str) else ""
        raise InputError(
            f"There is no boundary condition {written!r}. {hint}Those with numbers are "
            "{value: v}, {gradient: g} and {value: v, transfer: h}."
        )
    amount = _numbers(written.get("value", written.get("gradient")))
    transfer = _numbers(written["transfer"]) if kind == "robin" else ()
    if min(transfer, default=0) < 0:
        raise InputError(f"A boundary's transfer must be 0 or more, not {written['transfer']}.")
    return Side(kind, amount, transfer)


def _numbers(written: Any) -> tuple[float, ...]:
    """Parse one finite number, or a list of them."""
    try:
        numbers = tuple(map(float, written if hasattr(written, "__len__") else [written]))
    except (TypeError, ValueError):
        numbers = ()
    if isinstance(written, str) or not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(f"A boundary takes a number, or one for each channel, not {written!r}.")
    return numbers


def ghost_cells(
    u: Tensor,
    side: Side,
    dim: int,
    width: int,
    spacing: float,
    on_nodes: bool,
    normal: Sequence[int],
    filled: bool,
) -> Tensor:
    """Compute the ghost cells that lie before the start of an axis, nearest first.

    Every condition but `outflow` holds midway between a ghost and its mirror image, which makes it
    second order. With `filled`, a fixed value is the ghost's own, as a Riemann solver needs it. A
    side that is left to the solver gets the mirror image, which only networks and filters see.

    Args:
        u: The state. For the far end of an axis, pass it reversed.
        side: The condition.
        dim: The axis's position in `u`, counted from the end.
        width: The number of ghost cells.
        spacing: The distance between points along the axis.
        on_nodes: Whether the first point lies on the boundary itself.
        normal: The channels that a wall reverses.
        filled: Whether the ghosts of a fixed value hold that value.
    """
    if side.kind == "outflow":
        return u.narrow(dim, 0, 1).expand(*u.shape[:dim], width, *[-1] * (-dim - 1))
    first_image = 1 if on_nodes else 0  # a node on the boundary is its own image
    mirror = _points_from(u, first_image, width, dim)

    def by_channel(numbers: Sequence[float]) -> Tensor:
        values = constant(numbers, u)
        return along(values, 1 - u.ndim) if len(numbers) > 1 else values

    def distance() -> Tensor:
        """From each ghost to its mirror image."""
        return along(constant([2 * n + 1 + first_image for n in range(width)], u) * spacing, dim)

    if side.kind == "wall" and normal:
        return mirror * by_channel([-1 if c in normal else 1 for c in range(u.shape[1])])
    if side.kind == "value":
        value = by_channel(side.amount)
        return value.expand_as(mirror) if filled else 2 * value - mirror
    if side.kind == "gradient":
        return mirror + distance() * by_channel(side.amount)
    if side.kind == "robin":
        exchange = distance() * by_channel(side.transfer)
        return mirror + exchange * (by_channel(side.amount) - mirror) / (1 + exchange / 2)
    return mirror


def _points_from(u: Tensor, first: int, count: int, dim: int) -> Tensor:
    """That many points along an axis. If the axis is too short, its last point is repeated."""
    last = u.shape[dim] - 1
    if first + count - 1 <= last:
        return u.narrow(dim, first, count)
    return u.index_select(dim, torch.arange(first, first + count, device=u.device).clamp(max=last))
