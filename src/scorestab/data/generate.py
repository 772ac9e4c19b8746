"""Training, validation and test sets from a family of initial conditions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from scorestab.data.settings import Data
from scorestab.data.solutions import solutions
from scorestab.data.splits import InMemory, Splits, TrainingSet, Truth, reported_steps, thinned
from scorestab.errors import InputError
from scorestab.files import require_memory
from scorestab.initial import InitialCondition
from scorestab.metrics.errors import field_error
from scorestab.problem import Problem
from scorestab.rollout import Scheme, rollout

TRAINING, VALIDATION, TEST, CASES = range(4)
"""The random streams."""

_SAMPLES_OF_A_CASE = 8
_CHECKED_SAMPLES = 2
_HARD_SHARE = 0.25


@dataclass
class Generator:
    """Draws starts and solves from them.

    Attributes:
        solver: The scheme whose errors say which starts are hard.
    """

    problem: Problem
    data: Data
    reference: Scheme
    solver: Scheme
    interval: int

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
    ) -> Tensor:
        """By default from the family that training and validation share."""
        family, on = family or self.data.train_initial or self.data.initial, on or self.problem
        assert family
        u0 = family.sample(on.grid, count, self.data.seed, stream)
        # Rounded now, so that the reference starts from exactly what the solver is given.
        u0 = on.as_batch(u0).to(on.dtype)
        on.require_admissible(u0)
        return u0

    def solve(
        self, on: Problem, u0: Tensor, steps: list[int], label: str, device: torch.device
    ) -> Tensor:
        """[sample, frame, channel, *space], with `steps` counted from the end of the warm-up."""
        if warmup := self.steps_until(self.data.warmup):
            scheme = (self.data.warmup_scheme or self.reference).rescaled(self.problem, on)
            u0 = solutions(on, scheme, device, u0, [warmup], "Warm-up")[:, 0]
        reference = self.reference.rescaled(self.problem, on)
        return solutions(on, reference, device, u0, steps, label, self.start)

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
        if (self.draw(2, TRAINING)[:, None] == validation).all():
            raise InputError(
                "data.initial gives one and the same state every time, so there is nothing to hold "
                "out. Give one of its arguments a range, such as [0.8, 1.2]."
            )
        tests = [self.draw(data.test, TEST, data.initial)]
        for family in data.cases.values():
            u0 = self.draw(_SAMPLES_OF_A_CASE, CASES, family)
            tests.append(u0[:1] if (u0 == u0[0]).all() else u0)

        def generate(device: torch.device) -> Splits:
            held_out, start = [self._picked(problem, validation, device), *tests], self.start
            label = "Validation and test data"
            evaluation = self.solve(problem, torch.cat(held_out), steps, label, device)
            error = self._halving_error(Truth(evaluation, steps, start), device)
            u0, train_steps = self._picked(training, train, device), range(train_frames)
            u = self.solve(training, u0, [n * stride for n in train_steps], "Training data", device)
            parts = evaluation.split([len(u0) for u0 in held_out])
            validated, test, *cases = (Truth(part, steps, start) for part in parts)
            frames = TrainingSet(InMemory(u), range(len(u)), train_frames, (1, stride), start)
            named = dict(zip(data.cases, cases, strict=True))
            return Splits(frames, validated, test, reported, named, error)

        return generate

    @torch.no_grad()
    def _picked(self, on: Problem, pool: Tensor, device: torch.device) -> Tensor:
        """The first of the pool, and those of the rest on which the solver errs most."""
        if (count := len(pool) // self.data.pool) == len(pool):
            return pool
        hard = math.ceil(_HARD_SHARE * count)
        usual, rest = pool[: count - hard], pool[count - hard :]
        reference, steps = self.reference.rescaled(self.problem, on), [self.interval]
        true = solutions(on, reference, device, rest, steps, "Finding hard starts")[:, 0]
        miss = next(rollout(on, self.solver, rest, steps)).u - true
        errors = miss.abs().flatten(1).amax(1).nan_to_num(math.inf)
        return torch.cat([usual, rest[errors.argsort(descending=True, stable=True)[:hard]]])

    def _halving_error(self, truth: Truth, device: torch.device) -> float | None:
        """The largest change that half the step makes, on the roughest of the samples."""
        problem, data, reference = self.problem, self.data, self.reference
        if not reference.integrator.adjustable:
            return None
        u, steps, start = truth.first(
            until_step=problem.step_at(data.check_until) if data.check_until else None
        )
        behind = problem.grid.neighbour(u.flatten(0, 1), -1, problem.grid.ndim - 1).view_as(u)
        roughness = (u - behind).abs().flatten(1).amax(1)
        u = u[roughness.argsort(descending=True, stable=True)[:_CHECKED_SAMPLES]]
        halved = replace(reference, dt=reference.own_dt(problem, truth.steps) / 2)
        label = "Checking at half the step"
        finer = solutions(problem, halved, device, u[:, 0], steps, label, start)
        observed = (problem.equation.observable(v.flatten(0, 1)) for v in (u, finer))
        if (error := field_error(problem.equation, *observed).max().item()) > data.tolerance:
            raise InputError(
                f"Halving the reference's step changes its solutions by {error:.1e}, more than "
                f"data.tolerance ({data.tolerance:g}). Lower data.reference.dt or, if the equation "
                "is chaotic, set data.check_until."
            )
        return error
