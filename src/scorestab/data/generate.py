"""Training, validation and test sets, solved from a distribution of initial conditions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab._util.files import require_memory
from scorestab._util.progress import Progress, say
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme, refined, refinement, rescaled
from scorestab.data.config import Data
from scorestab.data.drawing import CASES, TEST, TRAINING, VALIDATION, drawn_values
from scorestab.data.reference_runs import solve_in_chunks
from scorestab.data.settling import with_settling_runs
from scorestab.data.side_by_side import side_by_side
from scorestab.data.splits import (
    InMemory,
    ReferenceSolutions,
    Splits,
    TrainingSet,
    reported_steps,
    thinned,
)
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError
from scorestab.grid import Domain, in_double
from scorestab.initial import InitialCondition
from scorestab.initial.from_user import DrawnBy
from scorestab.initial.sampling import sample_for
from scorestab.integrators.function import worker_count
from scorestab.problem import Problem, value_of
from scorestab.problem.fixed_fields import as_fixed
from scorestab.problem.ranges import Ranges
from scorestab.problem.setting import Setting

_STREAMS_OF_A_FIELD = 100  # keeps each fixed field's random streams clear of all the others
_STREAMS_OF_A_DOMAIN = 100 * _STREAMS_OF_A_FIELD  # and each domain's, with those of its fields
_SAMPLES_OF_A_CASE = 8  # of a random one: more steady its mean error, and each is a reference run
_CHECKED_SAMPLES = 2  # that are solved again at half the step, each at twice the usual cost
_HARD_SHARE = 0.25  # of a set that is picked from a pool; the rest keep it like the test set
_FEW_DOMAINS = 3  # so few have many samples each, and get a progress bar each
_RETRIES = 2  # halvings of the reference's step where it blows up, each at twice the cost


class Draw(NamedTuple):
    """Initial conditions `u0` [sample, channel, *space], with their setting."""

    u0: Tensor
    setting: Setting


class Share(NamedTuple):
    """The part of a set that lies on one domain. The samples are dealt to the domains in turn."""

    domain: int
    domains: int

    def of(self, samples: int) -> int:
        """How many of that many samples this domain gets."""
        return len(range(self.domain, samples, self.domains))


_WHOLE_SET = Share(domain=0, domains=1)


def coarser(scheme: Scheme, problem: Problem, steps: list[int]) -> Scheme:
    """Return the scheme at twice its step and, if it has a grid of its own, twice its spacing."""
    dt = 2 * scheme.own_dt(problem, steps)
    coarse = replace(scheme, dt=dt)
    if scheme.has_own_grid:
        halves = [factor / 2 for factor in refinement(scheme, problem)]
        if any(problem.grid.nearest_factor(half) != half for half in halves):
            raise InputError("To extrapolate, the reference must refine a mesh by an even factor.")
        coarse = refined(coarse, problem.grid, *halves)
    if not math.isclose(coarse.own_dt(problem, steps), dt):
        raise InputError("To extrapolate, twice the reference's dt must divide problem.dt.")
    return coarse


@dataclass
class DataGenerator:
    """Draws initial conditions, and makes reference solutions from them.

    Several methods take `on`: another problem to work on, such as a smaller one of training.

    Attributes:
        problem: The problem on which the corrector is validated and tested.
        data: The `data` section of the config.
        reference: The scheme that makes the solutions.
        solver: The scheme whose errors say which initial conditions are hard.
        interval: K, the steps between two corrections.
        ranges: The numbers that vary from sample to sample.
    """

    problem: Problem
    data: Data
    reference: Scheme
    solver: Scheme
    interval: int
    ranges: Ranges

    @property
    def stride(self) -> int:
        """The solver's steps between two frames."""
        return self.data.frame_steps or self.interval

    def steps_until(self, time: float) -> int:
        """The solver's steps up to that time, or as many as `data.max_frames` allows."""
        steps, most_frames = self.problem.step_at(time), self.data.max_frames
        return min(steps, most_frames * self.stride) if most_frames else steps

    @property
    def horizon(self) -> int:
        """The length of a validation or test trajectory, in steps."""
        return self.steps_until(max(self.data.times or ()))

    @property
    def training_steps(self) -> int:
        """The length of a training trajectory, in steps."""
        return self.steps_until(self.data.train_until) if self.data.train_until else self.horizon

    @property
    def start(self) -> float:
        """The time at which the trajectories begin, which is the end of any warm-up."""
        return self.steps_until(self.data.warmup) * self.problem.dt

    def draw(
        self,
        count: int,
        stream: int,
        distribution: InitialCondition | None = None,
        on: Problem | None = None,
        share: Share = _WHOLE_SET,
    ) -> Draw:
        """Draw initial conditions, with their values and fixed fields, from a random stream.

        By default they come from the distribution that training and validation share. Each
        `share` of a set has a branch of the stream to itself.
        """
        distribution, on = (
            distribution or self.data.train_initial or self.data.initial,
            on or self.problem,
        )
        assert distribution
        grid, fine_initial = self._grid_to_draw_on(on), None
        branch = stream + share.domain * _STREAMS_OF_A_DOMAIN
        u0 = sample_for(on.equation, distribution, grid, count, self.data.seed, branch)
        if grid != on.grid:
            fine_initial = None if self.data.warmup else u0.to(on.dtype)
            u0 = grid.resample(in_double(u0), on.grid)
        # Rounded now, so that the reference starts from exactly what the solver is given.
        u0 = on.as_batch(u0).to(on.dtype)
        setting = Setting(
            start=self.start,
            values=self._draw_values(on, count, stream, share),
            fixed=as_fixed(on, self._draw_fields(on.grid, count, branch), u0),
            # It matters only with a range of dt, and would otherwise tie the cache's key to K.
            frame_stride=self.interval if stream != TRAINING and "dt" in self.ranges else 0,
            fine_initial=fine_initial,
            fine_grid=None if fine_initial is None else grid,
        )
        u0 = setting.prepare(on, u0)
        require_admissible(on.equation, u0)
        return Draw(u0, setting)

    def _grid_to_draw_on(self, on: Problem) -> Domain:
        """The reference's grid for the user's own function, and otherwise the problem's."""
        reference = self.data.reference
        if not isinstance(self.data.initial, DrawnBy) or (reference and reference.coarse_start):
            return on.grid
        finer = rescaled(self.reference, self.problem, on).own_grid(on)
        return finer if finer.size > on.grid.size else on.grid

    def _draw_values(self, on: Problem, count: int, stream: int, share: Share) -> dict[str, Tensor]:
        """Draw each range's values. A named case keeps the problem's own.

        The domains take the values in turn, so that the samples of each span the range.
        """
        of_all = drawn_values(self.ranges, count * share.domains, self.data.seed, stream)
        values = {name: x[share.domain :: share.domains] for name, x in of_all.items()}
        if stream == CASES:
            return {name: torch.full_like(x, value_of(on, name)) for name, x in values.items()}
        return values

    def _draw_fields(self, grid: Domain, count: int, stream: int) -> dict[str, Tensor]:
        """Draw each fixed field, from a random stream of its own."""
        return {
            name: distribution.sample(grid, count, self.data.seed, stream + n * _STREAMS_OF_A_FIELD)
            for n, (name, distribution) in enumerate(sorted(self.data.fixed.items()), start=1)
        }

    def warmed(
        self, u0: Tensor, setting: Setting, device: torch.device, on: Problem | None = None
    ) -> Tensor:
        """Return the states after the warm-up, or `u0` if there is none."""
        steps = self.steps_until(self.data.warmup)
        if not steps:
            return u0
        on = on or self.problem
        scheme = rescaled(self.data.warmup_scheme or self.reference, self.problem, on)
        from_zero = replace(setting, start=0.0, frame_stride=1)
        # Any state will do as an initial condition, so there is no need to extrapolate.
        u = self._solve(scheme, on, device, u0, [steps], "Warm-up", from_zero, extrapolate=False)
        return u[:, 0]

    def solved(
        self,
        u0: Tensor,
        steps: list[int],
        setting: Setting,
        label: str | None,
        device: torch.device,
        on: Problem | None = None,
    ) -> Tensor:
        """Return the reference's frames [sample, frame, channel, *space] at `steps`.

        The states `u0` have had any warm-up, and `label` names the work on any progress bar.
        """
        on = on or self.problem
        scheme = rescaled(self.reference, self.problem, on)
        return self._solve(scheme, on, device, u0, steps, label, setting, self._extrapolates)

    @property
    def _extrapolates(self) -> bool:
        return self.data.reference is not None and self.data.reference.extrapolate

    def _solve(
        self,
        scheme: Scheme,
        on: Problem,
        device: torch.device,
        u0: Tensor,
        steps: list[int],
        label: str | None,
        setting: Setting,
        extrapolate: bool,
        retries: int = _RETRIES,
    ) -> Tensor:
        """Solve with that scheme, and again at half its step for any samples that blow up."""
        u = solve_in_chunks(on, scheme, device, u0, steps, label, setting)
        if extrapolate:
            coarse, coarse_label = coarser(scheme, on, steps), label and f"{label}, to extrapolate"
            u = 2 * u - solve_in_chunks(on, coarse, device, u0, steps, coarse_label, setting)
        lost = u[:, -1].isnan().flatten(1).any(1).nonzero()[:, 0]
        if not len(lost):
            return u

        # A refinement of the user's step was tried on a few samples, and others may be harder.
        blew_up = f"blew up on {len(lost)} of {len(u)} initial conditions"
        if not (retries and self.data.reference_error):
            raise InputError(
                f"The reference solver {blew_up}. Lower data.reference.dt, or raise "
                "data.reference.refine or data.reference.points."
            )
        halved = replace(scheme, dt=scheme.own_dt(on, steps) / 2)
        say(f"The reference {blew_up}, which are solved again at dt = {halved.dt:.3g}.")
        u[lost] = self._solve(
            halved, on, device, u0[lost], steps, label, setting[lost], extrapolate, retries - 1
        )
        return u

    def plan(self, training: list[Problem]) -> Callable[[torch.device], Splits]:
        """Check the config and draw the initial conditions. The result does the long work.

        The training trajectories are shared among the problems `training`, one for each domain.
        """
        data = self.data
        assert data.times
        shares = [Share(domain, len(training)) for domain in range(len(training))]
        self._check_lengths(training, shares)
        reported = reported_steps(data.times, self.problem.dt, self.horizon)
        steps = thinned(range(0, self.horizon + 1, self.stride), list(reported.values()))

        training_pools = [
            self.draw(data.pool * share.of(data.train), TRAINING, on=problem, share=share)
            for problem, share in zip(training, shares, strict=True)
        ]
        validation_pool = self.draw(data.pool * data.validation, VALIDATION)
        self._require_variety(validation_pool.u0)
        tests = [self.draw(data.test, TEST, data.initial)]
        tests += [self._draw_case(distribution) for distribution in data.cases.values()]

        def generate(device: torch.device) -> Splits:
            draws = [self._pick(self.problem, validation_pool, device), *tests]
            (validation, test, *cases), error = self._solve_held_out(draws, steps, device)
            train = self._solve_training(training, training_pools, device)
            named_cases = dict(zip(data.cases, cases, strict=True))
            return Splits(train, validation, test, reported, named_cases, error)

        return generate

    @property
    def _training_frames(self) -> int:
        return self.training_steps // self.stride + 1

    def _check_lengths(self, training: list[Problem], shares: list[Share]) -> None:
        """Refuse trajectories that are too short to have a frame, or too long for the memory."""
        problem, data = self.problem, self.data
        first_report = problem.step_at(min(data.times or ()))
        if min(self.horizon, self._training_frames - 1, first_report) < 1:
            raise InputError(
                f"data.times and data.train_until must reach at least one frame, which is "
                f"{self.stride} step(s) of {problem.dt:g}."
            )
        values_of_a_frame = sum(
            share.of(data.train) * math.prod(on.shape)
            for on, share in zip(training, shares, strict=True)
        )
        values_held = values_of_a_frame * max(self._training_frames, data.pool)
        # The chunks are held twice while they are joined.
        require_memory(2 * values_held * problem.dtype.itemsize, "The training set")

    def _require_variety(self, validation: Tensor) -> None:
        """Refuse a distribution whose training samples are the same as those of validation."""
        if self.data.fixed or self.ranges:
            return
        if (self.draw(2, TRAINING).u0[:, None] == validation).all():
            raise InputError(
                "data.initial gives one and the same state every time, so there is nothing to hold "
                "out. Give one of its arguments a range, such as [0.8, 1.2]. A function must "
                "draw from its argument `rng`."
            )

    def _draw_case(self, distribution: InitialCondition) -> Draw:
        """Draw the samples of a named case: a few if it is random, and otherwise one."""
        u0, setting = self.draw(_SAMPLES_OF_A_CASE, CASES, distribution)
        return Draw(u0[:1], setting[:1]) if (u0 == u0[0]).all() else Draw(u0, setting)

    def _solve_held_out(
        self, draws: list[Draw], steps: list[int], device: torch.device
    ) -> tuple[list[ReferenceSolutions], float | None]:
        """Solve several draws as one batch. Return each one's solutions, and their error."""
        setting = Setting.joined(*(draw.setting for draw in draws))
        u0 = self.warmed(torch.cat([draw.u0 for draw in draws]), setting, device)
        u = self.solved(u0, steps, setting, "Validation and test data", device)
        error = self._halving_error(ReferenceSolutions(u, steps, setting), device)
        parts = zip(u.split([len(draw.u0) for draw in draws]), draws, strict=True)
        return [ReferenceSolutions(part, steps, draw.setting) for part, draw in parts], error

    def _solve_training(
        self, problems: list[Problem], pools: list[Draw], device: torch.device
    ) -> list[TrainingSet]:
        """Solve the training samples of each domain.

        Many domains have a few samples each. Several are then solved at once, so that each worker
        of a user's step has a sample.
        """
        steps = [frame * self.stride for frame in range(self._training_frames)]
        label, are_few = "Training data", len(problems) <= _FEW_DOMAINS
        runs, settings = [], []
        for on, pool in zip(problems, pools, strict=True):
            u0, setting = self._pick(on, pool, device)
            u0 = self.warmed(u0, setting, device, on)
            own_label = label if are_few else None
            runs.append(partial(self.solved, u0, steps, setting, own_label, device, on))
            settings.append(setting)

        if are_few:
            solutions = [run() for run in runs]
        else:
            workers = worker_count(self.reference.integrator, self.problem)
            at_once = math.ceil(workers / (self.data.train // len(problems)))
            with Progress(label, len(runs)) as progress:
                solutions = side_by_side(runs, at_once, progress)
        parts = zip(problems, solutions, settings, strict=True)
        return [self._training_set(on, u, setting, device) for on, u, setting in parts]

    def _training_set(
        self, on: Problem, u: Tensor, setting: Setting, device: torch.device
    ) -> TrainingSet:
        """The set of one domain's solutions `u`, with any settling runs added."""
        # Training starts from any frame, so it has no use for finer initial conditions.
        setting = replace(setting, fine_initial=None, fine_grid=None)
        if settling := self.steps_until(self.data.settle):
            reference = rescaled(self.reference, self.problem, on)
            u, setting = with_settling_runs(
                on, reference, u, setting, self.stride, settling, device
            )
        return TrainingSet(on, InMemory(u), range(len(u)), u.shape[1], (1, self.stride), setting)

    @torch.no_grad()
    def _pick(self, on: Problem, pool: Draw, device: torch.device) -> Draw:
        """Pick a set from a pool: its first samples, and then those where the solver errs most."""
        count = len(pool.u0) // self.data.pool
        if count == len(pool.u0):
            return pool
        usual, steps = count - math.ceil(_HARD_SHARE * count), [self.interval]
        rest, setting = pool.u0[usual:], pool.setting[usual:].later(0)
        reference = self.solved(rest, steps, setting, "Finding hard samples", device, on)[:, 0]
        miss = next(rollout(on, self.solver, rest, steps, setting=setting)).u - reference
        errors = miss.abs().flatten(1).amax(1).nan_to_num(math.inf)
        hardest = usual + errors.argsort(descending=True, stable=True)[: count - usual]
        chosen = torch.cat([torch.arange(usual), hardest])
        return Draw(pool.u0[chosen], pool.setting[chosen])

    def _halving_error(self, solutions: ReferenceSolutions, device: torch.device) -> float | None:
        """Estimate the reference's error, as the most that half its step changes a rough sample.

        Raises:
            InputError: That is more than `data.tolerance`.
        """
        problem, data, reference = self.problem, self.data, self.reference
        if data.reference_error or not reference.integrator.adjustable:
            return data.reference_error
        until_step = problem.step_at(data.check_until) if data.check_until else None
        checked = solutions.first(until_step=until_step)
        u, steps, setting = checked.take(_roughest(problem.grid, checked.u))
        halved = replace(reference, dt=reference.own_dt(problem, solutions.steps) / 2)
        label = "Checking at half the step"
        finer = self._solve(
            halved, problem, device, u[:, 0], steps, label, setting, self._extrapolates
        )
        coarse, fine = (problem.equation.observable(frames.flatten(0, 1)) for frames in (u, finer))
        scales = solutions.scales(problem.equation, problem.grid).reported
        error = scales.error(coarse, fine, problem.grid).max().item()
        if error > data.tolerance:
            raise InputError(
                f"Halving the reference's step changes its solutions by {error:.1e}, more than "
                f"data.tolerance ({data.tolerance:g}). Lower data.reference.dt or, if the equation "
                "is chaotic, set data.check_until."
            )
        return error


def _roughest(grid: Domain, u: Tensor) -> Tensor:
    """The few samples of `u` [sample, frame, …] with the largest jumps between neighbours."""
    roughness = torch.zeros(len(u))
    for jumps in grid.differences(u.flatten(0, 1)):
        roughness = roughness.maximum(jumps.abs().reshape(len(u), -1).amax(1))
    return roughness.argsort(descending=True, stable=True)[:_CHECKED_SAMPLES]
