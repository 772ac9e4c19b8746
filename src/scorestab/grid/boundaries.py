"""Boundary conditions, and the one place where they become ghost cells."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorestab.errors import InputError, suggest
from scorestab.grid.tensors import along

Boundary = str | dict[str, Any]
AXES = "xyz"
_NAMED = ("periodic", "wall", "outflow", "solver")
_VALUED = {("value",): "value", ("gradient",): "gradient", ("transfer", "value"): "robin"}
_PARAMETERS = ("value", "gradient", "transfer")


class Side(NamedTuple):
    """The condition at one end of an axis. Each tuple has one number, or one for each channel."""

    kind: str
    amount: tuple[float, ...] = ()
    transfer: tuple[float, ...] = ()

    def as_given(self) -> Boundary:
        if self.kind in _NAMED:
            return self.kind
        name = "gradient" if self.kind == "gradient" else "value"
        return {name: self.amount} | ({"transfer": self.transfer} if self.transfer else {})


def read_sides(boundary: Boundary, ndim: int) -> tuple[tuple[Side, Side], ...]:
    """The lower and the upper side of each axis. The most specific key wins."""
    by_side = isinstance(boundary, Mapping) and not set(boundary) & set(_PARAMETERS)
    given: Mapping[str, Any] = boundary if by_side else {"*": boundary}  # type: ignore[assignment]
    known = ["*", *(axis + end for axis in AXES[:ndim] for end in ("", "-", "+"))]
    for key in given:
        if key not in known:
            raise InputError(f"A {ndim}D grid has no side '{key}'. {suggest(str(key), known)}")
    conditions = {key: _condition(value) for key, value in given.items()}

    def side(name: str) -> Side:
        keys = [key for key in (name, name[0], "*") if key in conditions]
        return conditions[keys[0]] if keys else Side("periodic")

    sides = tuple((side(f"{axis}-"), side(f"{axis}+")) for axis in AXES[:ndim])
    for axis, (lower, upper) in zip(AXES, sides, strict=False):
        if (lower.kind == "periodic") != (upper.kind == "periodic"):
            raise InputError(f"Only one side of {axis} is periodic. Set both {axis}- and {axis}+.")
    return sides


def _condition(given: Any) -> Side:
    if isinstance(given, str) and given in _NAMED:
        return Side(given)
    if not isinstance(given, Mapping) or not (kind := _VALUED.get(tuple(sorted(map(str, given))))):
        hint = f"{suggest(given, _NAMED)} " if isinstance(given, str) else ""
        raise InputError(
            f"There is no boundary condition {given!r}. {hint}Those with numbers are {{value: v}}, "
            "{gradient: g} and {value: v, transfer: h}."
        )
    amount = _numbers(given.get("value", given.get("gradient")))
    transfer = _numbers(given["transfer"]) if kind == "robin" else ()
    if min(transfer, default=0) < 0:
        raise InputError(f"A boundary's transfer must be 0 or more, not {given['transfer']}.")
    return Side(kind, amount, transfer)


def _numbers(given: Any) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, given if hasattr(given, "__len__") else [given]))
    except (TypeError, ValueError):
        numbers = ()
    if isinstance(given, str) or not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(f"A boundary takes a number, or one for each channel, not {given!r}.")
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
    """What lies before the start of the axis `dim`, nearest first.

    Every condition but `outflow` holds midway between a ghost and its mirror image, which makes it
    second order. With `filled`, a fixed value is the ghost's own, as a Riemann solver needs it. A
    side that is left to the solver gets the mirror image, which only networks and filters see.
    """
    steps = torch.arange(width, device=u.device)
    source = 0 * steps if side.kind == "outflow" else (steps + on_nodes).clamp(max=u.shape[dim] - 1)
    mirror = u.index_select(dim, source)

    def by_channel(numbers: Sequence[float]) -> Tensor:
        return u.new_tensor(numbers).view(-1, *[1] * (u.ndim - 2) * (len(numbers) > 1))

    distance = along((2 * steps + 1 + on_nodes).to(u.dtype) * spacing, dim)
    if side.kind == "wall" and normal:
        return mirror * by_channel([-1 if c in normal else 1 for c in range(u.shape[1])])
    if side.kind == "value":
        value = by_channel(side.amount)
        return value.expand_as(mirror) if filled else 2 * value - mirror
    if side.kind == "gradient":
        return mirror + distance * by_channel(side.amount)
    if side.kind == "robin":
        exchange = distance * by_channel(side.transfer)
        return mirror + exchange * (by_channel(side.amount) - mirror) / (1 + exchange / 2)
    return mirror
