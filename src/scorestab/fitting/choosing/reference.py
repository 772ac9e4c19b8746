"""Refining the user's step, on a few samples, until it is good enough to learn from.

Good enough is measured against the bare solver's error, since a corrector takes off a share of
that, and no more accuracy than the corrector can reach is worth paying for.
"""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab import workers
from scorestab._util.progress import Progress, say
from scorestab._util.sampling import spread
from scorestab.core import cost
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data import vetting
from scorestab.data.config import Reference
from scorestab.data.drawing import VALIDATION
from scorestab.data.generate import coarser
from scorestab.errors import InputError
from scorestab.fitting.choosing import keys
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.config.dotted import with_settings
from scorestab.fitting.experiment import Experiment
from scorestab.grid import in_double
from scorestab.initial.from_user import DrawnBy
from scorestab.problem.scales import DataScales
from scorestab.problem.setting import Setting

_SAMPLES, _FRAMES = 3, 9  # enough for an error's rough size, while fine runs are still cheap
# The reference's error, as a share of the bare solver's: what is aimed for while that is cheap,
# what is paid for up to the limit of time, and what is refused in a reference that the user gives.
_FINE, _ENOUGH, _TOO_MUCH = 1 / 100, 1 / 25, 1 / 4
_CHEAP_SECONDS, _MOST_SECONDS = 15, 300  # for all the data
LARGEST_BARE_ERROR = 0.5  # a solver that is further off, or blows up, sets no looser a standard
_ROUNDING = 1e-6  # of data in float32, below which no error can be seen
_MOST_HALVINGS = 6  # of the step, in search of stability
# An initial condition is tied to its grid if a finer one changes it by this share of its variation.
_TIED_TO_ITS_GRID = 0.5


class _Level(NamedTuple):
    """How many times finer than the problem's the grid and the time step are."""

    grid: int
    step: int


_BARE = _Level(1, 1)


class _Assessment(NamedTuple):
    """What refining a level once more has shown.

    Attributes:
        error: The level's estimated error.
        extrapolated: Whether that is its extrapolation's error, which is then much the smaller.
        best: The most accurate solutions so far.
        next: The level to try if this one will not do.
    """

    error: float
    extrapolated: bool
    best: Tensor
    next: _Level | None


def find_reference(experiment: Experiment, tolerance: float | None, timed: bool) -> Choice:
    """Choose the cheapest refinement whose error is well below the bare solver's.

    With a `tolerance`, its error must be below that instead.
    """
    with Progress("Finding a reference", None) as progress:
        return _ReferenceSearch(experiment, timed, progress).run(tolerance)


def check_reference(experiment: Experiment) -> Choice | None:
    """Estimate the error of the user's reference by halving its step. None if it takes no dt."""
    vetting.vet_on_drawn_samples(experiment.generator())
    scheme = experiment.reference
    assert scheme
    if not scheme.integrator.adjustable:
        return None
    frames = _frames(experiment)
    halved = replace(scheme, dt=scheme.own_dt(experiment.problem, frames) / 2)
    with Progress("Checking the reference at half the step", 1):
        true, finer = (_reference_solved(experiment, each) for each in (scheme, halved))
        bare = _solved(experiment, Scheme(experiment.integrator))
    if true.isnan().any():
        return None  # making the data says so
    error, bare_error = _distance(experiment, true, finer), _distance(experiment, bare, finer)
    if error > max(_TOO_MUCH * _standard(bare_error), experiment.data.tolerance):
        raise InputError(
            f"Halving the reference's step changes its solutions by {error:.2g}, and "
            f"{_bare_text(bare_error)}, so there is little to learn from it. Lower "
            "data.reference.dt or, if the equation is chaotic, set data.check_until."
        )
    reason = f"that is twice what halving its step changes, and {_bare_text(bare_error)}"
    return Choice({keys.REFERENCE_ERROR: max(2 * error, _ROUNDING)}, reason)


@dataclass
class _ReferenceSearch:
    """Refines the solver level by level, and remembers each level's solutions and their time."""

    experiment: Experiment
    timed: bool
    progress: Progress
    solutions: dict[_Level, Tensor] = field(default_factory=dict)
    seconds: dict[_Level, float] = field(default_factory=dict)

    def run(self, tolerance: float | None) -> Choice:
        """Refine until the error is small enough, or the data would take too long."""
        problem, solver = self.experiment.problem, self.experiment.integrator
        vetting.require_sound(problem, Scheme(solver), *self._initial_conditions)
        level = self._stable(_BARE)
        if level is None:
            raise InputError(
                f"The solver blows up even at dt / {2**_MOST_HALVINGS}, so it gives no reference "
                "solutions. Check its units, or give `reference` a step of its own, or `solutions`."
            )
        while True:
            assessed = self._assess(level)
            bare_error = _distance(self.experiment, self._solution(_BARE), assessed.best)
            fine, enough = (
                tolerance or max(share * _standard(bare_error), _ROUNDING)
                for share in (_FINE, _ENOUGH)
            )
            limit = _CHEAP_SECONDS if assessed.error <= enough else _MOST_SECONDS
            if assessed.error <= fine or assessed.next is None:
                break
            if self._seconds_for_data(assessed.next) > limit:
                break
            level = assessed.next
        if level == _BARE and assessed.error <= fine:
            raise InputError(
                f"Refining the solver changes its solutions by only {assessed.error:.1g}, so there "
                "is nothing to correct. Raise dt, and check that the step uses its argument dt."
            )
        if assessed.error > enough:
            self._fall_short(assessed.error, bare_error, tolerance)
        reason = f"its error is about {assessed.error:.2g}, and {_bare_text(bare_error)}"
        if self._coarse_start and level.grid > 1:
            reason += "; `initial` gives other states on a finer grid, so its own are interpolated"
        reference = replace(self._reference(level), extrapolate=assessed.extrapolated)
        error = max(assessed.error, _ROUNDING)
        return Choice({keys.REFERENCE: reference, keys.REFERENCE_ERROR: error}, reason)

    def _assess(self, level: _Level) -> _Assessment:
        """Compare the level with a shorter step and, if the solver allows, a finer grid too."""
        shorter_step = _Level(level.grid, 2 * level.step)
        both_halved = _Level(2 * level.grid, shorter_step.step)
        finer_grid = self._stable(both_halved) if self._may_refine(level) else None
        yardstick = finer_grid or shorter_step

        # Next, refine the step alone or the grid alone if that holds most of the error.
        next_level: _Level | None = yardstick
        if finer_grid:
            by_step, by_grid = self._gap(level, shorter_step), self._gap(shorter_step, finer_grid)
            if by_step > 2 * by_grid:
                next_level = shorter_step
            elif by_grid > 2 * by_step and finer_grid == both_halved:
                next_level = self._stable(_Level(finer_grid.grid, level.step))

        # At first order, what refining takes off is half of the error.
        error = 2 * self._gap(level, yardstick)
        if level.step > 1:
            best = self._extrapolated(yardstick)
            extrapolated_error = 2 * _distance(self.experiment, self._extrapolated(level), best)
            if 2 * extrapolated_error < error:
                return _Assessment(extrapolated_error, True, best, next_level)
        return _Assessment(error, False, self._solution(yardstick), next_level)

    def _extrapolated(self, level: _Level) -> Tensor:
        """Richardson's extrapolation from that level and the one below, at first order."""
        below = _Level(max(level.grid // 2, 1), level.step // 2)
        return 2 * self._solution(level) - self._solution(below)

    def _fall_short(self, error: float, bare_error: float, tolerance: float | None) -> None:
        """Warn that the reference is crude, or refuse it if the user has set a tolerance."""
        facts = (
            f"The best stable refinement that makes the data in {_MOST_SECONDS // 60} minutes has "
            f"an error of about {error:.2g}, and {_bare_text(bare_error)}."
        )
        remedy = (
            "Give `reference` yourself to spend longer. If the equation is chaotic, set "
            "data.check_until to a time up to which its solutions can be compared."
        )
        if tolerance:
            raise InputError(f"{facts} data.tolerance asks for {tolerance:g}. {remedy}")
        say(f"Warning: {facts} The corrector cannot be more accurate than that. {remedy}")

    def _stable(self, level: _Level) -> _Level | None:
        """The level with its time step halved until no sample blows up. None if that fails."""
        for halvings in range(_MOST_HALVINGS + 1):
            candidate = _Level(level.grid, level.step * 2**halvings)
            if not self._solution(candidate).isnan().any():
                return candidate
        return None

    def _may_refine(self, level: _Level) -> bool:
        if not self._takes_finer_grids:
            return False
        try:
            self.experiment.problem.grid.refined(2 * level.grid)
        except InputError:  # it would be past the limit of size
            return False
        return True

    @cached_property
    def _takes_finer_grids(self) -> bool:
        """Whether the solver runs on a finer grid. If not, the user is warned, once."""
        problem, solver = self.experiment.problem, self.experiment.integrator
        if min(problem.grid.shape) == 1:
            return False
        if not solver.takes_any_grid:
            say(
                "Warning: the step takes no dx or grid, so only its error in time is corrected. "
                "Its error in space stays, and grows where the two cancel, as they do in upwinding."
            )
            return False
        if cause := vetting.failure_on_a_finer_grid(problem, solver, *self._initial_conditions):
            say(f"Warning: the step fails on a finer grid ({cause}), so only its dt is refined.")
        return not cause

    @cached_property
    def _initial_conditions(self) -> tuple[Tensor, Setting]:
        return self._experiment_at(_BARE).generator().draw(2, VALIDATION)

    @cached_property
    def _coarse_start(self) -> bool:
        """Whether `initial` is tied to its grid, as white noise is, or an array of a fixed size."""
        initial, grid = self.experiment.data.initial, self.experiment.problem.grid
        if not isinstance(initial, DrawnBy):
            return False
        finer, coarse = grid.refined(2), initial.sample(grid, _SAMPLES)
        try:
            averaged = finer.resample(initial.sample(finer, _SAMPLES), grid)
        except Exception:  # the user's function takes no other grid
            return True

        def mean(density: Tensor) -> Tensor:
            return grid.weighted(density).mean(grid.dims, keepdim=True)

        variation = mean((coarse - mean(coarse)).abs())
        change, rounding = mean((averaged - coarse).abs()), _ROUNDING * mean(coarse.abs())
        return bool((change > _TIED_TO_ITS_GRID * variation + rounding).any())

    def _reference(self, level: _Level) -> Reference:
        dt = self.experiment.problem.dt / level.step
        if level.grid == 1:
            return Reference(dt=dt)
        return Reference(dt=dt, refine=level.grid, coarse_start=self._coarse_start)

    def _experiment_at(self, level: _Level) -> Experiment:
        return with_settings(self.experiment, {keys.REFERENCE: self._reference(level)})

    def _solution(self, level: _Level) -> Tensor:
        """The level's solutions, which are computed and timed once."""
        if level not in self.solutions:
            experiment = self._experiment_at(level)
            assert experiment.reference
            # One step comes first, since a solver may compile itself when it first meets a grid.
            _solved(experiment, replace(experiment.reference, dt=None), [1])
            began = time.perf_counter()
            self.solutions[level] = _solved(experiment, experiment.reference)
            self.seconds[level] = time.perf_counter() - began
            self.progress.advance()
        return self.solutions[level]

    def _gap(self, level: _Level, better: _Level) -> float:
        return _distance(self.experiment, self._solution(level), self._solution(better))

    def _seconds_for_data(self, level: _Level) -> float:
        """About how long all the data would take at that level."""
        experiment, data = self.experiment, self.experiment.data
        generator = self._experiment_at(level).generator()
        values = math.prod(experiment.problem.shape) * level.grid**experiment.problem.grid.ndim
        measured = self.seconds[level] / (_SAMPLES * _frames(experiment)[-1] * level.step)
        steps = data.train * generator.training_steps
        steps += (data.validation + data.test) * generator.horizon
        return steps * level.step * cost.seconds_of_a_call(values, measured if self.timed else None)


def _frames(experiment: Experiment) -> list[int]:
    """A few steps up to the horizon, or as far as solutions can be compared."""
    data, problem = experiment.data, experiment.problem
    assert data.times
    last = problem.step_at(min(max(data.times), data.check_until or math.inf))
    if data.max_frames:
        last = min(last, data.max_frames * (data.frame_steps or experiment.model.finetune.interval))
    return spread(max(last, 1) + 1, _FRAMES)


@torch.no_grad()
def _solved(experiment: Experiment, scheme: Scheme, steps: list[int] | None = None) -> Tensor:
    """Solve the first few validation samples, and return [sample, frame, channel, *space]."""
    u0, setting = experiment.generator().draw(_SAMPLES, VALIDATION)
    with workers.ignoring_failures():  # a solver may refuse a step that is too long for it
        setting = replace(setting, start=0.0)
        frames = rollout(
            experiment.problem, scheme, in_double(u0), steps or _frames(experiment), setting=setting
        )
        return torch.stack([frame.u for frame in frames], 1)


def _reference_solved(experiment: Experiment, scheme: Scheme) -> Tensor:
    """Solve as the data will be made, which may include an extrapolation."""
    u = _solved(experiment, scheme)
    if experiment.data.reference and experiment.data.reference.extrapolate:
        return 2 * u - _solved(experiment, coarser(scheme, experiment.problem, _frames(experiment)))
    return u


def _distance(experiment: Experiment, u: Tensor, better: Tensor) -> float:
    """The mean error of `u` after its first frame. Infinite if either has blown up."""
    if u.isnan().any() or better.isnan().any():
        return math.inf
    equation, grid = experiment.problem.equation, experiment.problem.grid
    scales = DataScales.of(equation, better.flatten(0, 1), grids=[grid]).ranked
    observed, true = (equation.observable(v[:, 1:].flatten(0, 1)) for v in (u, better))
    return scales.error(observed, true, grid).mean().item()


def _standard(bare_error: float) -> float:
    """The error against which a reference's is judged."""
    return min(bare_error, LARGEST_BARE_ERROR)


def _bare_text(error: float) -> str:
    return (
        f"the bare solver's on three samples is {error:.2g}"
        if math.isfinite(error)
        else "the bare solver blows up"
    )
