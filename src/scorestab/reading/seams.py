"""Whether frames show the boundary that is declared for them. Lines run along the last axis."""

import numpy as np

from scorestab.equations import System
from scorestab.problem import Problem

_NEARLY_ALWAYS = 0.9
_NOTICEABLE = 0.02


def _size(x: np.ndarray) -> np.ndarray:
    """[frame, channel]: the mean magnitude."""
    return np.abs(x).reshape(*x.shape[:2], -1).mean(-1)


def _always(seen: np.ndarray) -> bool:
    """Whether in some channel it is so in nearly every frame. A shock or a kink would move on."""
    return len(seen) > 1 and bool((seen.mean(0) >= _NEARLY_ALWAYS).any())


def _stands_out(differences: np.ndarray, at: list[int], beside: list[int], times: float) -> bool:
    there, near = (np.max([_size(differences[..., n]) for n in ns], 0) for ns in (at, beside))
    largest = np.abs(differences).reshape(*there.shape, -1).max(-1)
    return _always((there > times * near) & (there > _NOTICEABLE * largest))


def _has_jump(u: np.ndarray) -> bool:
    """Between the last point and the first."""
    return u.shape[-1] > 7 and _stands_out(u - np.roll(u, 1, -1), [0], [-2, -1, 1, 2], 3)


def has_kink(u: np.ndarray) -> bool:
    curvature = np.roll(u, -1, -1) - 2 * u + np.roll(u, 1, -1)
    return u.shape[-1] > 7 and _stands_out(curvature, [-1, 0], [-3, -2, 1, 2], 5)


def not_periodic(u: np.ndarray) -> str | None:
    if _has_jump(u):
        return "it jumps from the last point to the first in every frame"
    return "its slope jumps between the last point and the first" if has_kink(u) else None


def against_the_side(u: np.ndarray, problem: Problem, axis: int, end: int) -> str | None:
    """What frames [frame, channel, *space] show at that side, if its condition rules that out."""
    equation, side = problem.equation, problem.grid.sides[axis][end]
    line = np.moveaxis(u, 2 + axis, -1)[..., :: 1 - 2 * end]
    if line.shape[-1] < 4:
        return None
    first, second = (_size(line[..., n + 1] - line[..., n]) for n in (0, 1))
    reach = 0.5 * (problem.grid.centring == "cell")
    value = line[..., 0] + reach * (line[..., 0] - line[..., 1])
    span = np.abs(line).reshape(*first.shape, -1).max(-1)

    def misses(target: np.ndarray | float) -> np.ndarray:
        return _size(value - target) > 2 * first + _NOTICEABLE * span

    if side.kind == "value" and not isinstance(equation, System):  # whose waves may flow out
        target = np.reshape(side.amount, (-1, *[1] * (value.ndim - 2)))
        return f"its value there is not {list(side.amount)}" if _always(misses(target)) else None
    if side.kind == "wall" and (normal := [vector[axis] for vector in equation.vectors]):
        return "it flows through the wall" if _always(misses(0)[:, normal]) else None
    # With no flux, the first difference is at most half of the second.
    sloping = (first > 0.8 * second) & (first > 0.3 * _size(np.diff(line)))
    return "it has a slope at the wall" if side.kind == "wall" and _always(sloping) else None
