"""Training, validation and test sets from a family of initial conditions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from scorestab._util.files import require_memory
from scorestab._util.progress import say
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data.config import Data
from scorestab.data.drawing import CASES, TEST, TRAINING, VALIDATION, drawn_values
from scorestab.data.reference_runs import solve_in_chunks
from scorestab.data.splits import InMemory, Splits, TrainingSet, Truth, reported_steps, thinned
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError
from scorestab.grid import Grid, in_double
from scorestab.initial import InitialCondition
from scorestab.initial.from_user import DrawnBy
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed
from scorestab.problem.ranges import Ranges
from scorestab.problem.setting import Given

_STREAMS_OF_A_FIELD = 100
_SAMPLES_OF_A_CASE = 8
_CHECKED_SAMPLES = 2
_HARD_SHARE = 0.25
_RETRIES = 2


def coarser(scheme: Scheme, problem: Problem, steps: list[int]) -> Scheme:
    """The scheme at twice its step and, if it has a grid of its own, twice its spacing."""
    dt, grid = 2 * scheme.own_dt(problem, steps), scheme.own_grid(problem).refined(0.5)
    other = replace(scheme, dt=dt, points=list(grid.points) if scheme.points else None)
    if not math.isclose(other.own_dt(problem, steps), dt):
        raise InputError("To extrapolate, twice the reference's dt must divide problem.dt.")
    return other


@dataclass
class DataGenerator:
    """Draws starts and solves from them.

    Attributes:
        solver: The scheme whose errors say which starts are hard.
    """

    problem: Problem
    data: Data
    reference: Scheme
    solver: Scheme
    interval: int
    ranges: Ranges

    @property
    def stride(self) -> int:
        return self.data.frame_steps or self.interval

    def steps_until(self, time: float) -> int:
        step, most = self.problem.step_at(time), self.data.max_frames
        return min(step, most * self.stride) if most else step

    @property
    def horizon(self) -> int:
        return self.steps_until(max(self.data.times or ()))

    @property
    def training_steps(self) -> int:
        return self.steps_until(self.data.train_until) if self.data.train_until else self.horizon

    @property
    def start(self) -> float:
        return self.steps_until(self.data.warmup) * self.problem.dt

    def draw(
        self,
        count: int,
        stream: int,
        family: InitialCondition | None = None,
        on: Problem | None = None,
    ) -> tuple[Tensor, Given]:
        """By default from the family that training and validation share."""
        family, on = family or self.data.train_initial or self.data.initial, on or self.problem
        assert family
        grid, detail = self._grid_to_draw_on(on), None
        u0 = family._sample_for(on.equation, grid, count, self.data.seed, stream)
        if grid != on.grid:
            detail = None if self.data.warmup else u0.to(on.dtype)
            u0 = grid.resample(in_double(u0), on.grid.points)
        # Rounded now, so that the reference starts from exactly what the solver is given.
        u0 = on.as_batch(u0).to(on.dtype)
        fields = {
            name: kind.sample(on.grid, count, self.data.seed, stream + n * _STREAMS_OF_A_FIELD)
            for n, (name, kind) in enumerate(sorted(self.data.fixed.items()), start=1)
        }
        values = drawn_values(self.ranges, count, self.data.seed, stream)
        if stream == CASES:
            values = {name: torch.full_like(x, on._value(name)) for name, x in values.items()}
        beat = 0 if stream == TRAINING else self.interval
        given = Given(self.start, values, as_fixed(on, fields, u0), beat, fine_initial=detail)
        require_admissible(on.equation, u0 := given.prepare(on, u0))
        return u0, given

    def _grid_to_draw_on(self, on: Problem) -> Grid:
        """The reference's grid for the user's own function, and otherwise the problem's."""
        settings = self.data.reference
        if not isinstance(self.data.initial, DrawnBy) or (settings and settings.coarse_start):
            return on.grid
        finer = self.reference._rescaled(self.problem, on).own_grid(on)
        return finer if math.prod(finer.points) > math.prod(on.grid.points) else on.grid

    def warmed(
        self, u0: Tensor, given: Given, device: torch.device, on: Problem | None = None
    ) -> Tensor:
        if not (steps := self.steps_until(self.data.warmup)):
            return u0
        on = on or self.problem
        scheme = (self.data.warmup_scheme or self.reference)._rescaled(self.problem, on)
        from_zero = replace(given, start=0.0, frame_stride=1)
        # Any state will do as a start, so there is no need to extrapolate.
        plain = replace(self, data=replace(self.data, reference=None))
        return plain._by(scheme, on, device, u0, [steps], "Warm-up", from_zero)[:, 0]

    def solved(
        self,
        u0: Tensor,
        steps: list[int],
        given: Given,
        label: str,
        device: torch.device,
        on: Problem | None = None,
    ) -> Tensor:
        """[sample, frame, channel, *space], from states that have had any warm-up."""
        on = on or self.problem
        scheme = self.reference._rescaled(self.problem, on)
        return self._by(scheme, on, device, u0, steps, label, given)

    def _by(
        self,
        scheme: Scheme,
        on: Problem,
        device: torch.device,
        u0: Tensor,
        steps: list[int],
        label: str,
        given: Given,
        retries: int = _RETRIES,
    ) -> Tensor:
        """That scheme's solutions, extrapolated if the settings say so."""
        settings = self.data.reference
        u = solve_in_chunks(on, scheme, device, u0, steps, label, given)
        if settings and settings.extrapolate:
            rough = coarser(scheme, on, steps)
            u = 2 * u - solve_in_chunks(
                on, rough, device, u0, steps, f"{label}, to extrapolate", given
            )
        if not len(lost := u[:, -1].isnan().flatten(1).any(1).nonzero()[:, 0]):
            return u

        # A refinement of the user's step was tried on a few samples, and others may be harder.
        dt, blew_up = (
            scheme.own_dt(on, steps),
            f"blew up on {len(lost)} of {len(u)} initial conditions",
        )
        if not (retries and self.data.reference_error):
            raise InputError(
                f"The reference solver {blew_up}. Lower data.reference.dt, or raise "
                "data.reference.points."
            )
        say(f"The reference {blew_up}, which are solved again at dt = {dt / 2:.3g}.")
        halved = replace(scheme, dt=dt / 2)
        u[lost] = self._by(halved, on, device, u0[lost], steps, label, given[lost], retries - 1)
        return u

    def plan(self, training: Problem) -> Callable[[torch.device], Splits]:
        """Check the settings and draw the initial conditions. The result does the long work.

        The training trajectories are those of the problem `training`, whose grid may be smaller.
        """
        problem, data, stride, horizon = self.problem, self.data, self.stride, self.horizon
        assert data.times
        train_frames = self.training_steps // stride + 1
        if min(horizon, train_frames - 1) < 1 or problem.step_at(min(data.times)) < 1:
            raise InputError(
                f"data.times and data.train_until must reach at least one frame, which is "
                f"{stride} step(s) of {problem.dt:g}."
            )
        frame_bytes = math.prod(training.shape) * problem.dtype.itemsize
        frames_held = data.train * max(train_frames, data.pool)
        require_memory(2 * frames_held * frame_bytes, "The training set")
        reported = reported_steps(data.times, problem.dt, horizon)
        steps = thinned(range(0, horizon + 1, stride), list(reported.values()))

        train = self.draw(data.pool * data.train, TRAINING, on=training)
        validation = self.draw(data.pool * data.validation, VALIDATION)
        if (
            not (data.fixed or self.ranges)
            and (self.draw(2, TRAINING)[0][:, None] == validation[0]).all()
        ):
            raise InputError(
                "data.initial gives one and the same state every time, so there is nothing to hold "
                "out. Give one of its arguments a range, such as [0.8, 1.2]. A function must "
                "draw from its argument `rng`."
            )
        tests = [self.draw(data.test, TEST, data.initial)]
        for family in data.cases.values():
            u0, given = self.draw(_SAMPLES_OF_A_CASE, CASES, family)
            tests.append((u0[:1], given[:1]) if (u0 == u0[0]).all() else (u0, given))

        def generate(device: torch.device) -> Splits:
            starts, givens = zip(self._picked(problem, *validation, device), *tests, strict=True)
            given = Given.joined(*givens)
            u0 = self.warmed(torch.cat(starts), given, device)
            u = self.solved(u0, steps, given, "Validation and test data", device)
            error = self._halving_error(Truth(u, steps, given), device)
            parts = zip(u.split([len(u0) for u0 in starts]), givens, strict=True)
            validated, test, *cases = (Truth(part, steps, given) for part, given in parts)

            u0, given = self._picked(training, *train, device)
            u0, train_steps = self.warmed(u0, given, device, training), range(train_frames)
            u = self.solved(
                u0, [n * stride for n in train_steps], given, "Training data", device, training
            )
            given = replace(given, fine_initial=None)  # training starts from any frame
            frames = TrainingSet(InMemory(u), range(len(u)), train_frames, (1, stride), given)
            named = dict(zip(data.cases, cases, strict=True))
            return Splits(frames, validated, test, reported, named, error)

        return generate

    @torch.no_grad()
    def _picked(
        self, on: Problem, pool: Tensor, given: Given, device: torch.device
    ) -> tuple[Tensor, Given]:
        """The first of the pool, and those of the rest on which the solver errs most."""
        if (count := len(pool) // self.data.pool) == len(pool):
            return pool, given
        usual, steps = count - math.ceil(_HARD_SHARE * count), [self.interval]
        rest, theirs = pool[usual:], given[usual:].later(0)
        true = self.solved(rest, steps, theirs, "Finding hard starts", device, on)[:, 0]
        miss = next(rollout(on, self.solver, rest, steps, given=theirs)).u - true
        errors = miss.abs().flatten(1).amax(1).nan_to_num(math.inf)
        hardest = usual + errors.argsort(descending=True, stable=True)[: count - usual]
        chosen = torch.cat([torch.arange(usual), hardest])
        return pool[chosen], given[chosen]

    def _halving_error(self, truth: Truth, device: torch.device) -> float | None:
        """The largest change that half the step makes, on the roughest of the samples."""
        problem, data, reference = self.problem, self.data, self.reference
        if data.reference_error or not reference.integrator.adjustable:
            return data.reference_error
        u, steps, given = truth.first(
            until_step=problem.step_at(data.check_until) if data.check_until else None
        )
        behind = problem.grid.neighbour(u.flatten(0, 1), -1, problem.grid.ndim - 1).view_as(u)
        roughness = (u - behind).abs().flatten(1).amax(1)
        roughest = roughness.argsort(descending=True, stable=True)[:_CHECKED_SAMPLES]
        u = u[roughest]
        halved = replace(reference, dt=reference.own_dt(problem, truth.steps) / 2)
        label = "Checking at half the step"
        finer = self._by(halved, problem, device, u[:, 0], steps, label, given[roughest])
        observed = (problem.equation.observable(v.flatten(0, 1)) for v in (u, finer))
        error = truth.scales(problem.equation).reported.error(*observed).max().item()
        if error > data.tolerance:
            raise InputError(
                f"Halving the reference's step changes its solutions by {error:.1e}, more than "
                f"data.tolerance ({data.tolerance:g}). Lower data.reference.dt or, if the equation "
                "is chaotic, set data.check_until."
            )
        return error


Generator = DataGenerator  # TRANSITION
