"""Whether frames show the boundary that is declared for them. Lines run along the last axis."""

import numpy as np
import torch

from scorestab.equations import ConservationLaw, System
from scorestab.equations.time import timed_methods
from scorestab.problem import Problem

_NEARLY_ALWAYS = 0.9
# A fixed value holds at all times, but a start need not obey it, and nor need the frame after.
_TOO_OFTEN = 0.3
_NOTICEABLE = 0.02  # as a share of a field's range


def _size(x: np.ndarray) -> np.ndarray:
    """[frame, channel]: the mean magnitude."""
    return np.abs(x).reshape(*x.shape[:2], -1).mean(-1)


def _always(seen: np.ndarray) -> bool:
    """Whether in some channel it is so in nearly every frame. A shock or a kink would move on."""
    return len(seen) > 1 and bool((seen.mean(0) >= _NEARLY_ALWAYS).any())


def _often(seen: np.ndarray) -> bool:
    """Whether in some channel it is so in more frames than a run's beginning could explain."""
    return len(seen) > 1 and bool((seen.sum(0) > max(_TOO_OFTEN * len(seen), 1)).any())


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


def is_scrambled(u: np.ndarray) -> bool:
    """Whether a run is smooth in time, yet has unrelated neighbours in every frame."""
    if u.shape[-1] < 32 or len(u) < 3:
        return False
    spread = _size(u - u.mean(-1, keepdims=True))
    # Unrelated values differ by about 1.4 times their mean deviation.
    is_rough = (_size(np.diff(u)) > spread).all()
    return bool(is_rough and (_size(np.diff(u, axis=0)) < spread[1:] / 2).all())


def against_the_side(u: np.ndarray, problem: Problem, axis: int, end: int) -> str | None:
    """What frames [frame, channel, *space] show at that side, if its condition rules that out."""
    equation, grid = problem.equation, problem.grid.with_points(u.shape[2:])
    side = grid.sides[axis][end]
    line = np.moveaxis(u, 2 + axis, -1)[..., :: 1 - 2 * end]  # from that side inwards
    if line.shape[-1] < 4:
        return None
    outer, inner = (line[..., n] - line[..., n + 1] for n in (0, 1))
    value = line[..., 0] + (outer / 2 if grid.centring == "cell" else 0)
    noticeable = _NOTICEABLE * np.abs(line - value[..., None]).max(tuple(range(2, line.ndim)))
    noticeable += 1e-6 * _size(value)  # rounding
    amount, transfer = (np.reshape(x, (-1, *[1] * (u.ndim - 3))) for x in side[1:])

    def misses(target: np.ndarray | float) -> np.ndarray:
        return _size(value - target) > 2 * _size(outer) + noticeable

    if side.kind == "wall" and equation.vectors:
        normal = [vector[axis] for vector in equation.vectors]
        return "it flows through the wall" if _always(misses(0)[:, normal]) else None
    if side.kind == "wall":  # with no flux, the first difference is at most half of the second
        sloping = _size(outer) > np.maximum(0.8 * _size(inner), 0.3 * _size(np.diff(line)))
        return "it has a slope at the wall" if _always(sloping) else None
    if not side.amount or isinstance(equation, System):  # whose waves may flow out
        return None
    # What flows out of a conservation law's domain takes no notice of the condition there.
    binds = np.ones_like(noticeable, bool)
    if isinstance(equation, ConservationLaw) and not (equation.fixed or timed_methods(equation)):
        speed = equation.wave_speed(torch.from_numpy(u)).expand(u.shape)
        binds = _size((1 - 2 * end) * speed.select(2 + axis, -end).numpy() >= 0) == 1
    if side.kind == "value":
        if not (_always(misses(amount)) or _often(misses(amount) & binds)):
            return None
        wrong = value.real[misses(amount)]
        return (
            f"its value there is not {list(side.amount)}, but runs from {wrong.min():.3g} to "
            f"{wrong.max():.3g}"
        )
    slope = amount if side.kind == "gradient" else transfer * (amount - value)
    gap = _size(outer - slope * grid.spacing[axis])
    # The outermost difference lies up to one cell inside, where the slope has changed already.
    slack = 2 * _size(outer - inner) + 0.3 * _size(np.diff(line)) + 1e-6 * _size(value)
    return "its slope there is another" if _often((gap > slack) & binds) else None
