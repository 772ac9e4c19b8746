"""Testing whether frames show the boundary that is declared for them.

The tests take frames as [frame, channel, ..., point], with the axis in question last. They look for
what stays at the boundary from frame to frame, since a shock or a kink in the flow would move on.
Each threshold trades a wrong boundary that goes unnoticed against sound data that is refused.
"""

from dataclasses import dataclass

import numpy as np
import torch

from scorestab.equations import ConservationLaw, System
from scorestab.equations.time import timed_methods
from scorestab.grid import require_grid
from scorestab.problem import Problem

_NEARLY_ALWAYS = 0.9  # of the frames
# A fixed value holds at all times, but an initial condition need not obey it, nor the frame after.
_TOO_OFTEN = 0.3
_SUSPICIOUS = 0.25  # of the lines: more than shocks would put just between the ends by chance
_NOTICEABLE = 0.02  # as a share of a field's range
_ROUNDING = 1e-6  # of a value in single precision
# How many times its neighbours' a first or a second difference must be, to be a jump or a kink.
_JUMP, _KINK = 3, 5
# With no flux through a wall, the outermost difference is at most half of the next. This is well
# above that, to allow for a coarse grid.
_SLOPING = 0.8
_SHARE_OF_USUAL_SLOPE = 0.3  # a slope that is smaller than this share of the mean is no evidence
_FEWEST_POINTS_FOR_SEAM, _FEWEST_POINTS_FOR_SIDE, _FEWEST_POINTS_FOR_MESH = 8, 4, 32


def periodicity_fault(lines: np.ndarray) -> str | None:
    """Say how frames fail to be periodic along their last axis, if they do."""
    if _has_jump(lines):
        return "it jumps from the last point to the first in every frame"
    if has_kink(lines):
        return "its slope jumps between the last point and the first"
    return None


def _has_jump(lines: np.ndarray) -> bool:
    """Whether the value jumps between the last point and the first."""
    differences = lines - np.roll(lines, 1, -1)
    return _stands_out(differences, at=[0], beside=[-2, -1, 1, 2], factor=_JUMP)


def has_kink(lines: np.ndarray) -> bool:
    """Whether the slope jumps between the last point and the first."""
    curvature = np.roll(lines, -1, -1) - 2 * lines + np.roll(lines, 1, -1)
    return _stands_out(curvature, at=[-1, 0], beside=[-3, -2, 1, 2], factor=_KINK)


def _stands_out(differences: np.ndarray, at: list[int], beside: list[int], factor: float) -> bool:
    """Whether the differences at some points are nearly always `factor` times those beside."""
    if differences.shape[-1] < _FEWEST_POINTS_FOR_SEAM:
        return False

    def largest_at(points: list[int]) -> np.ndarray:
        return np.max([_magnitude(differences[..., point]) for point in points], 0)

    there = largest_at(at)
    anywhere = np.abs(differences).reshape(*there.shape, -1).max(-1)
    return _nearly_always((there > factor * largest_at(beside)) & (there > _NOTICEABLE * anywhere))


def often_jumps(lines: np.ndarray) -> bool:
    """Whether the jump from the last point to the first dwarfs all others in many lines."""
    if lines.shape[-1] < _FEWEST_POINTS_FOR_SIDE:
        return False
    jumps = np.abs(lines - np.roll(lines, 1, -1))
    return bool((jumps[..., 0] > _JUMP * jumps[..., 1:].max(-1)).mean() > _SUSPICIOUS)


def is_scrambled(lines: np.ndarray) -> bool:
    """Whether consecutive frames are alike, yet neighbouring points are unrelated in every one."""
    if lines.shape[-1] < _FEWEST_POINTS_FOR_MESH or len(lines) < 3:
        return False
    deviation = _magnitude(lines - lines.mean(-1, keepdims=True))
    # Unrelated values differ by about 1.4 times their mean deviation.
    is_rough_in_space = (_magnitude(np.diff(lines)) > deviation).all()
    is_smooth_in_time = (_magnitude(np.diff(lines, axis=0)) < deviation[1:] / 2).all()
    return bool(is_rough_in_space and is_smooth_in_time)


@dataclass
class _Edge:
    """What frames show at one side of the domain.

    Attributes:
        lines: The frames, with the last axis running from that side inwards.
        value: The value on the boundary itself.
        outer: The difference between the two outermost points, taken outwards.
        inner: The next such difference.
    """

    lines: np.ndarray
    value: np.ndarray
    outer: np.ndarray
    inner: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, centring: str) -> "_Edge":
        outer, inner = lines[..., 0] - lines[..., 1], lines[..., 1] - lines[..., 2]
        value = lines[..., 0] + outer / 2 if centring == "cell" else lines[..., 0]
        return cls(lines, value, outer, inner)

    def misses(self, target: np.ndarray | float) -> np.ndarray:
        """[frame, channel]: whether the value is further from `target` than the grid explains."""
        extent = np.abs(self.lines - self.value[..., None]).max(tuple(range(2, self.lines.ndim)))
        noticeable = _NOTICEABLE * extent + _ROUNDING * _magnitude(self.value)
        return _magnitude(self.value - target) > 2 * _magnitude(self.outer) + noticeable

    def slopes(self) -> np.ndarray:
        """[frame, channel]: whether the field fails to flatten out towards the side."""
        least = np.maximum(_SLOPING * _magnitude(self.inner), self._small_difference)
        return _magnitude(self.outer) > least

    def misses_difference(self, target: np.ndarray) -> np.ndarray:
        """[frame, channel]: whether `outer` is further from `target` than the grid explains."""
        # The outermost difference lies up to one cell inside, where the slope has changed already.
        slack = 2 * _magnitude(self.outer - self.inner) + self._small_difference
        return _magnitude(self.outer - target) > slack + _ROUNDING * _magnitude(self.value)

    @property
    def _small_difference(self) -> np.ndarray:
        return _SHARE_OF_USUAL_SLOPE * _magnitude(np.diff(self.lines))


def side_fault(u: np.ndarray, problem: Problem, axis: int, end: int) -> str | None:
    """Say what frames show at one side, if the problem's condition there rules that out.

    Args:
        u: Frames, as [frame, channel, *space].
        problem: Has the boundary conditions.
        axis: An axis of space that is not periodic.
        end: 0 for its lower side, and 1 for its upper.
    """
    equation = problem.equation
    grid = require_grid(problem.grid, "A boundary").with_points(u.shape[2:])
    side, lines = grid.sides[axis][end], np.moveaxis(u, 2 + axis, -1)
    if lines.shape[-1] < _FEWEST_POINTS_FOR_SIDE:
        return None
    edge = _Edge.of(lines[..., ::-1] if end else lines, grid.centring)

    if side.kind == "wall" and equation.vectors:
        normal = [vector[axis] for vector in equation.vectors]
        return "it flows through the wall" if _nearly_always(edge.misses(0)[:, normal]) else None
    if side.kind == "wall":
        return "it has a slope at the wall" if _nearly_always(edge.slopes()) else None
    if not side.amount or isinstance(equation, System):  # whose waves may flow out
        return None

    by_channel = (-1, *[1] * (grid.ndim - 1))
    amount, transfer = np.reshape(side.amount, by_channel), np.reshape(side.transfer, by_channel)
    binds = _condition_binds(u, problem, axis, end)
    if side.kind == "value":
        misses = edge.misses(amount)
        if not (_nearly_always(misses) or _often(misses & binds)):
            return None
        wrong = edge.value.real[misses]
        return (
            f"its value there is not {list(side.amount)}, but runs from {wrong.min():.3g} to "
            f"{wrong.max():.3g}"
        )
    slope = amount if side.kind == "gradient" else transfer * (amount - edge.value)
    misses = edge.misses_difference(slope * grid.spacing[axis])
    return "its slope there is another" if _often(misses & binds) else None


def _condition_binds(u: np.ndarray, problem: Problem, axis: int, end: int) -> np.ndarray:
    """[frame, channel]: whether the solution must obey the condition at that side.

    What flows out of a conservation law's domain takes no notice of the condition there.
    """
    equation = problem.equation
    if not isinstance(equation, ConservationLaw) or equation.fixed or timed_methods(equation):
        return np.ones(u.shape[:2], bool)
    speed = equation.wave_speed(torch.from_numpy(u)).expand(u.shape)
    inward_speed = -speed.select(2 + axis, -1) if end else speed.select(2 + axis, 0)
    return (inward_speed >= 0).reshape(*u.shape[:2], -1).all(-1).numpy()


def _magnitude(x: np.ndarray) -> np.ndarray:
    """Return the mean magnitude in each frame and channel."""
    return np.abs(x).reshape(*x.shape[:2], -1).mean(-1)


def _nearly_always(seen: np.ndarray) -> bool:
    """Whether something is seen, in some channel, in nearly every one of several frames."""
    return len(seen) > 1 and bool((seen.mean(0) >= _NEARLY_ALWAYS).any())


def _often(seen: np.ndarray) -> bool:
    """Whether something is seen, in some channel, in more frames than a first few explain."""
    return len(seen) > 1 and bool((seen.sum(0) > max(_TOO_OFTEN * len(seen), 1)).any())
