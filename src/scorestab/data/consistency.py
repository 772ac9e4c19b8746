"""Whether the user's data obeys the configured equation, and if not, why."""

import math
from collections.abc import Callable, Iterator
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
from scorestab.data.reading.meshes import with_centring
from scorestab.grid import Domain, Grid
from scorestab.problem import Problem
from scorestab.problem.setting import Setting

# The gap that data may have and still obey the equation. It leaves room for the error of the
# solver that made them, and a larger one would let more mistakes pass.
_TOLERANCE = 0.1
# A pair of frames in which the solution has moved far can have a small gap at a speed that is 5%
# wrong. So a speed counts as wrong if it is off by more than the tolerance, and mending it divides
# the gap by the gain.
_SPEED_TOLERANCE, _GAIN_OF_A_WRONG_SPEED = 0.03, 3
# The factors that are tried first. Those of 2 and π are common slips of convention.
_FACTORS = (0.125, 0.25, 1 / math.pi, 0.5, 0.7, 1, 1.4, 2, math.pi, 4, 8)
_FACTOR_PRECISION = 2e-3  # relative; enough for the digits that a message shows
_COEFFICIENT_HANDICAP = 1e-4  # of explanations that fit equally, a coefficient's comes last
_LOST_GAP = 1e3  # stands for the gap of a solve that blows up

# The search repeats one solve many times, and these bound its cost.
_SAMPLES, _PAIRS, _MOST_STEPS = 4, 8, 400
_STEP_ERROR = 1e-2  # of the change between two frames: a tenth of the tolerance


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


class _Explanation(NamedTuple):
    """A possible cause of a mismatch, and the gap that is left if it is mended."""

    gap: float
    cause: str


def consistency(archive: Archive, problem: Problem, reference: Scheme) -> Consistency:
    """Solve from a few frames to their successors, and if that misses, look for why."""
    pairs = _FramePairs.of(archive, problem, reference)
    speed, gap_at_speed = _best_factor(pairs.gap)
    gap = pairs.gap()
    if cause := period_mismatch(archive, problem):
        return Consistency(gap, speed, cause)
    wrong_speed = abs(speed - 1) > _SPEED_TOLERANCE and gap_at_speed < gap / _GAIN_OF_A_WRONG_SPEED
    if gap < _TOLERANCE and not wrong_speed:
        return Consistency(gap, speed, None)

    best = min(
        # The speed is the simplest explanation, so another must leave half its gap to win.
        _Explanation(
            gap_at_speed / 2, f"the data moves {speed:#.2g} times as fast as the equation"
        ),
        _Explanation(pairs.gap(backwards=True), "the data runs backwards in time, or is mirrored"),
        *_other_coefficients(pairs, problem),
    )
    if best.gap > min(_TOLERANCE, gap / 2):
        cause = (
            "no one change of speed or coefficient explains it; check the equation and the times"
        )
        return Consistency(gap, speed, cause)
    return Consistency(gap, speed, best.cause)


def _other_coefficients(pairs: "_FramePairs", problem: Problem) -> Iterator[_Explanation]:
    """Fit each of the equation's coefficients alone, with its own sign and with the opposite."""

    def gap_with(name: str, value: float, factor: float) -> float:
        return pairs.gap(coefficients={name: factor * value})

    for name, value in vars(problem.equation).items():
        if not isinstance(value, float) or not value:
            continue
        for sign in (1, -1):
            factor, gap = _best_factor(partial(gap_with, name, sign * value))
            factor *= sign
            cause = f"the data fits {name} = {factor * value:.3g}, {factor:#.2g} times this one"
            yield _Explanation(gap + _COEFFICIENT_HANDICAP, cause)


def _best_factor(gap_at: Callable[[float], float]) -> tuple[float, float]:
    """Find the positive factor with the least gap, and return it with that gap."""
    gaps = [gap_at(factor) for factor in _FACTORS]
    best, logs = int(np.argmin(gaps)), np.log(_FACTORS)
    neighbours = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    refined = minimize_scalar(
        lambda log: gap_at(math.exp(log)), bounds=neighbours, options={"xatol": _FACTOR_PRECISION}
    )
    if refined.fun < gaps[best]:
        return math.exp(refined.x), refined.fun
    return _FACTORS[best], gaps[best]


@dataclass
class _FramePairs:
    """Frames and their successors, one `problem.dt` later, on the data's own grid.

    Attributes:
        start: The time of the earlier frames, where the equation depends on it.
    """

    problem: Problem
    scheme: Scheme
    before: Tensor
    after: Tensor
    start: float

    @classmethod
    def of(cls, archive: Archive, problem: Problem, reference: Scheme) -> "_FramePairs":
        """Read a few pairs that lie the usual time apart, spread over the samples and times."""
        assert archive.times is not None
        intervals = np.diff(archive.times)
        median = np.sort(intervals)[len(intervals) // 2]
        usual = np.flatnonzero(np.isclose(intervals, median, rtol=1e-3))
        on_first_mesh = [
            n for n in range(len(archive)) if archive.layout_of(n).mesh == archive.mesh
        ]
        samples = [on_first_mesh[n] for n in spread(len(on_first_mesh), _SAMPLES)]
        frames = usual[spread(len(usual), _PAIRS // len(samples))].tolist()
        if reference.integrator.needs_time(problem.equation):  # one batch has one time
            frames = [int(usual[len(usual) // 2])]
        u = np.stack([archive.read(sample, [n, n + 1]) for sample in samples for n in frames])
        stored = archive.domain_of(0, problem.grid)
        grid = _grid_to_solve_on(archive, problem, reference)
        if archive.mesh:  # which is as fine as the data can show, and is not refined again
            reference = replace(reference, refine=None)
        problem = replace(
            problem, grid=grid, dt=float(intervals[usual].mean()), precision="float64"
        )
        before, after = (
            stored.resample(ends, grid).to(problem.dtype) for ends in torch.from_numpy(u).unbind(1)
        )
        pairs = cls(problem, reference, before, after, archive.times[frames[0]])
        return replace(pairs, scheme=pairs.cheapest_scheme())

    def cheapest_scheme(self) -> Scheme:
        """Halve the scheme's step, from the whole time between frames, until it stops mattering."""
        dt = self.problem.dt
        coarse = self._advance(self.problem, replace(self.scheme, dt=dt), self.before)
        while dt > self.problem.dt / _MOST_STEPS:
            dt /= 2
            fine = self._advance(self.problem, replace(self.scheme, dt=dt), self.before)
            if (fine - coarse).norm() <= _STEP_ERROR * (self.after - self.before).norm():
                break
            coarse = fine
        return replace(self.scheme, dt=dt)

    def gap(
        self,
        speed: float = 1,
        backwards: bool = False,
        coefficients: dict[str, float] | None = None,
    ) -> float:
        """The median over the pairs of what a solve misses, relative to the pair's change.

        Args:
            speed: Solve for this many times as long.
            backwards: Solve from the later frame to the earlier.
            coefficients: Values that replace the equation's.
        """
        equation = copy(self.problem.equation)
        vars(equation).update(coefficients or {})
        problem = replace(self.problem, equation=equation, dt=self.problem.dt * speed)
        start, end = (self.after, self.before) if backwards else (self.before, self.after)
        size = partial(_size_of_long_waves, problem.grid)
        missed = size(self._advance(problem, self.scheme, start) - end)
        # The last two terms keep a steady or a zero solution from dividing by nothing.
        change = size(end - start) + 1e-3 * size(end) + 1e-300
        return (missed / change).nan_to_num(_LOST_GAP).clamp(max=_LOST_GAP).quantile(0.5).item()

    @torch.no_grad()
    def _advance(self, problem: Problem, scheme: Scheme, u: Tensor) -> Tensor:
        return next(rollout(problem, scheme, u, [1], setting=Setting(float(self.start)))).u


def _grid_to_solve_on(archive: Archive, problem: Problem, reference: Scheme) -> Domain:
    """The data's own grid or first mesh, with the values where the solver has them."""
    if archive.mesh is None:
        return archive.domain_of(0, problem.grid)
    if not reference.integrator.takes_any_grid:
        return problem.grid
    return with_centring(archive.mesh, problem.grid.centring)


def _size_of_long_waves(grid: Domain, u: Tensor) -> Tensor:
    """The norm [sample] of the lowest quarter of the modes, or of 8 if that is more.

    The short waves are left out, since the data's grid may not resolve its own shocks. A mesh has
    no modes, and all of its values count, each by its volume.
    """
    if not isinstance(grid, Grid):
        return grid.integrate(u.abs().square()).sqrt()
    points = [max(n // 4, min(n, 8)) for n in u.shape[2:]]
    return grid.resample(u, points, truncate=True).flatten(1).norm(dim=1)
