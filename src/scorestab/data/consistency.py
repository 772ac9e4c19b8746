"""Whether the user's data obeys the configured equation, and if not, why."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from scorestab._util.sampling import spread
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.checks import period_mismatch
from scorestab.grid import Grid
from scorestab.problem import Problem
from scorestab.problem.setting import Given

_TOLERANCE = 0.1
_SPEEDS = (0.125, 0.25, 1 / math.pi, 0.5, 0.7, 1, 1.4, 2, math.pi, 4, 8)
_MOST_CHECK_STEPS = 400


class Consistency(NamedTuple):
    """How well the data obeys an equation.

    Attributes:
        gap: What solving from one frame misses of the next, relative to the change between them.
        time_scale: The speed of the data relative to the equation.
        cause: The likely cause of a mismatch, or None if there is none.
    """

    gap: float
    time_scale: float
    cause: str | None


def consistency(archive: Archive, problem: Problem, reference: Scheme) -> Consistency:
    """Solve from a few frames to their successors, and if that misses, look for why."""
    pairs = _Pairs.of(archive, problem, reference)
    speed, gap_at_speed = _best(pairs.gap)
    gap = pairs.gap()
    if cause := period_mismatch(archive, problem):
        return Consistency(gap, speed, cause)
    # The gap of a frame pair in which the solution has moved far cannot tell 5% in speed.
    if gap < _TOLERANCE and not (abs(speed - 1) > 0.03 and gap_at_speed < gap / 3):
        return Consistency(gap, speed, None)
    explanations = [
        (gap_at_speed / 2, f"the data moves {speed:#.2g} times as fast as the equation")
    ]
    explanations.append(
        (pairs.gap(backwards=True), "the data runs backwards in time, or is mirrored")
    )
    for name, value in vars(problem.equation).items():
        if isinstance(value, float) and value:
            for sign in (1, -1):
                factor, found = _best(lambda f: pairs.gap(coefficients={name: sign * f * value}))  # noqa: B023
                factor *= sign
                cause = f"the data fits {name} = {factor * value:.3g}, {factor:#.2g} times this one"
                explanations.append((found + 1e-4, cause))
    smallest, cause = min(explanations)
    if smallest > min(_TOLERANCE, gap / 2):
        cause = (
            "no one change of speed or coefficient explains it; check the equation and the times"
        )
    return Consistency(gap, speed, cause)


def _best(gap: Callable[[float], float]) -> tuple[float, float]:
    """The factor with the least gap, and that gap."""
    logs = np.log(_SPEEDS)
    gaps = [gap(factor) for factor in _SPEEDS]
    n = int(np.argmin(gaps))
    bounds = logs[max(n - 1, 0)], logs[min(n + 1, len(logs) - 1)]
    found = minimize_scalar(lambda z: gap(math.exp(z)), bounds=bounds, options={"xatol": 2e-3})
    return (math.exp(found.x), found.fun) if found.fun < gaps[n] else (_SPEEDS[n], gaps[n])


@dataclass
class _Pairs:
    """Frames and their successors, one `problem.dt` later, on the data's own grid."""

    problem: Problem
    scheme: Scheme
    before: Tensor
    after: Tensor
    start: float

    @classmethod
    def of(cls, archive: Archive, problem: Problem, reference: Scheme) -> "_Pairs":
        assert archive.times is not None
        gaps = np.diff(archive.times)
        usual = np.flatnonzero(np.isclose(gaps, np.sort(gaps)[len(gaps) // 2], rtol=1e-3))
        samples = spread(len(archive), 4)
        starts = usual[spread(len(usual), 8 // len(samples))].tolist()
        if reference.integrator.needs_time(problem.equation):  # one batch has one time
            starts = [int(usual[len(usual) // 2])]
        u = np.stack([archive.read(sample, [n, n + 1]) for sample in samples for n in starts])
        own = replace(
            problem,
            grid=problem.grid.with_points(archive.points),
            dt=float(gaps[usual].mean()),
            precision="float64",
        )
        before, after = torch.from_numpy(u).to(own.dtype).unbind(1)
        pairs = cls(own, replace(reference, dt=own.dt), before, after, archive.times[starts[0]])
        # The longest step that is as good as a shorter one, since the search repeats this solve.
        coarse = pairs._advance(own, pairs.scheme, before)
        while (dt := pairs.scheme.dt or 0) > own.dt / _MOST_CHECK_STEPS:
            pairs.scheme = replace(pairs.scheme, dt=dt / 2)
            fine = pairs._advance(own, pairs.scheme, before)
            if (fine - coarse).norm() <= 1e-2 * (after - before).norm():
                break
            coarse = fine
        return pairs

    def gap(
        self,
        speed: float = 1,
        backwards: bool = False,
        coefficients: dict[str, float] | None = None,
    ) -> float:
        equation = copy(self.problem.equation)
        vars(equation).update(coefficients or {})
        problem = replace(self.problem, equation=equation, dt=self.problem.dt * speed)
        start, end = (self.after, self.before) if backwards else (self.before, self.after)
        size = partial(_size_of_long_waves, problem.grid)
        missed = size(self._advance(problem, self.scheme, start) - end)
        change = size(end - start) + 1e-3 * size(end) + 1e-300
        return (missed / change).nan_to_num(1e3).clamp(max=1e3).quantile(0.5).item()

    @torch.no_grad()
    def _advance(self, problem: Problem, scheme: Scheme, u: Tensor) -> Tensor:
        return next(rollout(problem, scheme, u, [1], given=Given(float(self.start)))).u


def _size_of_long_waves(grid: Grid, u: Tensor) -> Tensor:
    """The short waves are left out, since the data's grid may not resolve its own shocks."""
    points = [max(n // 4, min(n, 8)) for n in u.shape[2:]]
    return grid.resample(u, points, truncate=True).flatten(1).norm(dim=1)
