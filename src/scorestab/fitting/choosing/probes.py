"""Short measurements of a solver on validation samples, on which the rules rest."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab import workers
from scorestab._util.sampling import spread
from scorestab.core import cost
from scorestab.core.rollout import Frame, rollout
from scorestab.core.scheme import Scheme
from scorestab.data import vetting
from scorestab.data.drawing import VALIDATION
from scorestab.data.splits import ReferenceSolutions, Splits
from scorestab.errors import InputError, NotApplicableError
from scorestab.fitting.evaluation.budget import SHARE_OF_PROBES, OutOfCallsError
from scorestab.fitting.experiment import Experiment
from scorestab.grid import Domain, in_double, require_grid
from scorestab.integrators import Function
from scorestab.integrators.function import takes_history, takes_samples_singly
from scorestab.metrics.stability import NEAR_ZERO, gross_sizes
from scorestab.networks.denoiser import real_channels
from scorestab.problem import Problem
from scorestab.problem.scales import DataScales
from scorestab.problem.setting import Setting
from scorestab.stabilizers import Stabilizer

LONGEST_INTERVAL = 40  # training unrolls several intervals, so a longer one would make it slow

# The rules need only an error's rough size: a few samples, each at a few times.
_SAMPLES, _WINDOWS = 8, 4

# To see a blow-up that one initial condition in a hundred meets, many are run. These limit their
# number, their steps, and the updates of a point that one such run takes.
_BLOW_UP_SAMPLES, _BLOW_UP_STEPS, _BLOW_UP_UPDATES = 1024, 400, 3e7
_BLOW_UP_SAMPLES_ONE_BY_ONE = 32  # for a user's step that takes one sample a call
_BLOW_UP_RUNS_ON_A_BUDGET = 4
_BLOW_UP_SECONDS, _BLOW_UP_SAMPLES_OF_A_SLOW_STEP = 15, 4  # such a step gets no fewer samples

_STENCIL_REACH = 3  # as far as a usual finite difference looks
_FEWEST_VALUES_TO_FIT = 100  # with fewer, a stencil would fit anything
_TIMED_SAMPLES, _TIMED_STEPS = 4, 4
_AT_A_BOUND = 1e-5  # of the range, which leaves room for rounding in float32
_MEAN_COSINE = {1: 1, 2: 2 / math.pi, 3: 1 / 2}  # in size, of a random direction, by dimensions
_CPU = torch.device("cpu")


class _ShortRuns(NamedTuple):
    """Short runs of the solver from true states, each field [window, channel, *space]."""

    initial: Tensor
    solved: Tensor
    true: Tensor
    steps: int


class Probes:
    """Measurements of one experiment, each made when it is first needed.

    Under a budget of solver calls they take a fixed share of it, and then raise OutOfCallsError.

    Args:
        timed: Whether a choice may rest on how long a slow solver takes. Processes that must all
            choose alike cannot allow that.
    """

    def __init__(self, experiment: Experiment, timed: bool = False) -> None:
        self.experiment, self.timed = experiment, timed
        self._allowance = self._calls_left = SHARE_OF_PROBES * (experiment.calls or math.inf)

    @property
    def problem(self) -> Problem:
        return self.experiment.problem

    @property
    def budgeted(self) -> bool:
        """Whether the user has limited the solver's calls."""
        return math.isfinite(self._allowance)

    def spend(self, calls: float) -> None:
        """Count that many calls of the solver, or raise OutOfCallsError if they are not there."""
        self._calls_left -= calls
        if self._calls_left < 0:
            raise OutOfCallsError

    # The data

    @cached_property
    def _supplied(self) -> Splits | None:
        """The user's own solutions, if there are any."""
        if not self.experiment.data.supplied:
            return None
        return self.experiment.supplied_splits(quiet=True)

    @cached_property
    def reported_steps(self) -> list[int]:
        """The steps at which errors are reported, in order."""
        if self._supplied:
            return sorted(self._supplied.reported.values())
        self.experiment.generator()  # raises InputError if `times` is missing
        return sorted(max(self.problem.step_at(t), 1) for t in self.experiment.data.times or ())

    @property
    def horizon(self) -> int:
        """The steps of a whole run."""
        return self.reported_steps[-1]

    @property
    def frame_stride(self) -> int:
        """The steps between training frames, or 1 if that is still open."""
        if self._supplied and self._supplied.train[0].alignment:
            return self._supplied.train[0].alignment[1]
        return self.experiment.data.frame_steps or 1

    @property
    def validation_calls(self) -> int:
        """The solver's calls in one rollout of the validation set."""
        if self._supplied:
            return len(self._supplied.validation.u) * self.horizon
        return self.experiment.data.validation * self.horizon

    @cached_property
    def references(self) -> ReferenceSolutions:
        """A few reference solutions. The solver is vetted on the way."""
        references = self._read_references() if self._supplied else self._generate_references()
        return references.with_scales(references.scales(self.problem.equation, self.problem.grid))

    @property
    def scales(self) -> DataScales:
        return self.references.scales(self.problem.equation)

    def _read_references(self) -> ReferenceSolutions:
        assert self._supplied
        references = self._supplied.validation.first(_SAMPLES)
        solver, data = self.experiment.integrator, self.experiment.data
        vetting.vet_solver(self.problem, solver, references.first(2), data)
        return references

    def _generate_references(self) -> ReferenceSolutions:
        """Solve with frames 1, 2, 4 … steps after each of a few times, to try intervals on."""
        generator = self.experiment.generator()
        vetting.vet_on_drawn_samples(generator)
        last = max(min(generator.training_steps, generator.horizon), 1)
        lags = [0, *(2**n for n in range(LONGEST_INTERVAL.bit_length()) if 2**n <= last)]
        firsts = {last * n // _WINDOWS // lags[-1] * lags[-1] for n in range(_WINDOWS)}
        steps = sorted({last, *(min(first + lag, last) for first, lag in product(firsts, lags))})
        u0, setting = generator.draw(min(_SAMPLES, self.experiment.data.validation), VALIDATION)
        u0, setting = generator.warmed(u0, setting, _CPU), setting.later(0)
        return ReferenceSolutions(
            generator.solved(u0, steps, setting, "Solutions to probe", _CPU), steps, setting
        )

    def references_at_corrections(self, interval: int, most_frames: int) -> ReferenceSolutions:
        """The references at a few frames, among them the last, that fall on corrections."""
        u, steps, setting = self.references
        frames = [n for n, step in enumerate(steps) if step % interval == 0 or step == steps[-1]]
        frames = [frames[n] for n in spread(len(frames), most_frames)]
        return ReferenceSolutions(u[:, frames], [steps[n] for n in frames], setting)

    # The solver

    @torch.no_grad()
    def _run(self, before: Sequence[Stabilizer], u0: Tensor, steps: int, setting: Setting) -> Frame:
        """Run the solver with those stabilizers, and count its calls."""
        self.spend(len(u0) * steps)
        scheme = Scheme(self.experiment.fitted_solver, list(before))
        setting = replace(setting, scales=self.scales)
        return next(rollout(self.problem, scheme, u0, [steps], setting=setting))

    def one_step(self, u: Tensor) -> Tensor:
        """The solver's step from one state, in float64. It is NaN if the solver fails there."""
        setting = self.references.setting[:1].repeated(1)
        with workers.ignoring_failures():
            return in_double(self._run([], u.to(self.problem.dtype), 1, setting).u)

    @torch.no_grad()
    def one_step_on(self, domain: Domain, scheme: Scheme, u: Tensor) -> Tensor:
        """A scheme's step from one state on a domain of the same shape. It is NaN if that fails."""
        problem, setting = replace(self.problem, grid=domain), self.references.setting[:1]
        try:
            with workers.ignoring_failures():
                return next(rollout(problem, scheme, u, [1], setting=setting.repeated(1))).u
        except InputError:  # a factory may hold for one region alone
            return torch.full_like(u, math.nan)

    @cached_property
    def seconds_of_a_step(self) -> float | None:
        """What the solver takes for one sample, or None if timings are not allowed."""
        if not self.timed:
            return None
        references = self.references.first(_TIMED_SAMPLES)
        u0, setting = references.u[:, 0], references.setting
        self._run([], u0, 1, setting)  # a solver may compile itself at its first call
        began = time.perf_counter()
        self._run([], u0, _TIMED_STEPS, setting)
        return (time.perf_counter() - began) / len(u0) / _TIMED_STEPS

    def solver_keeps_history(self) -> bool:
        """Whether the solver carries earlier time levels from step to step."""
        solver, references = self.experiment.integrator, self.references
        if isinstance(solver, Function):  # making the references has called its factory, if any
            return takes_history(solver)
        return bool(self._run([], references.u[:1, 0], 2, references.setting[:1]).state.history)

    def blow_ups(self, before: Sequence[Stabilizer]) -> tuple[int, int]:
        """How many initial conditions blow up under these stabilizers, and out of how many."""
        u0, setting, steps = self._blow_up_trial
        frame = self._run(before, u0, steps, setting.later(0))
        return int(frame.blowup_time.isfinite().sum()), len(u0)

    @cached_property
    def _blow_up_trial(self) -> tuple[Tensor, Setting, int]:
        """As many initial conditions as can be afforded, and the steps to run them for."""
        experiment, references = self.experiment, self.references
        calls = self._allowance / _BLOW_UP_RUNS_ON_A_BUDGET
        steps = int(min(references.steps[-1], _BLOW_UP_STEPS, max(calls, 1)))
        solver = experiment.integrator
        one_by_one = takes_samples_singly(solver)
        limits = (
            _BLOW_UP_SAMPLES_ONE_BY_ONE if one_by_one else _BLOW_UP_SAMPLES,
            _BLOW_UP_UPDATES / steps / references.u[0, 0].numel(),
            calls / steps,
        )
        count = max(int(min(limits)), 1)
        if isinstance(solver, Function) and not self.budgeted:
            seconds = cost.seconds_of_a_call(references.u[0, 0].numel(), self.seconds_of_a_step)
            affordable = int(_BLOW_UP_SECONDS / seconds / steps)
            count = min(count, max(affordable, _BLOW_UP_SAMPLES_OF_A_SLOW_STEP))
        if experiment.data.supplied or experiment.data.warmup:  # no more can be drawn cheaply
            return references.u[:count, 0], references.setting[:count], steps
        u0, setting = experiment.generator().draw(count, VALIDATION)
        return u0, setting, steps

    def error(self, before: Sequence[Stabilizer], interval: int) -> float:
        """The solver's mean relative error over that many steps from a true state."""
        windows = self._windows(before, interval)
        errors = self.scales.state.error(windows.solved, windows.true, self.problem.grid)
        return errors.nan_to_num(math.inf).mean().item() * interval / windows.steps

    @cached_property
    def share_of_cells_in_error(self) -> float:
        """The least share of the volume that holds nine tenths of one step's squared error."""
        windows = self._windows([], 1)
        errors = (windows.solved - windows.true).abs() / self.scales.state.size_like(windows.true)
        squares = in_double(errors).square().sum(1)
        if not (squares.isfinite().all() and squares.any()):
            return 1.0
        volumes = self.problem.grid.weighted(torch.ones_like(squares)).flatten()
        worst_first, order = squares.flatten().sort(descending=True)
        totals = (worst_first * volumes[order]).cumsum(0)
        count = int((totals < 0.9 * totals[-1]).sum()) + 1
        return (volumes[order[:count]].sum() / volumes.sum()).item()

    def _windows(self, before: Sequence[Stabilizer], least_steps: int) -> _ShortRuns:
        """Run the solver between pairs of reference frames that are at least that far apart."""
        u, steps, setting = self.references.first(2 if self.budgeted else None)
        firsts, lag = _pairs_of_frames(steps, least_steps, 1 if self.budgeted else _WINDOWS)
        initial = [u[:, steps.index(first)] for first in firsts]
        true = [u[:, steps.index(first + lag)] for first in firsts]
        solved = [
            self._run(before, u0, lag, setting.later(first)).u
            for u0, first in zip(initial, firsts, strict=True)
        ]
        return _ShortRuns(torch.cat(initial), torch.cat(solved), torch.cat(true), lag)

    def gain_from_previous_state(self, before: Sequence[Stabilizer], interval: int) -> float:
        """How many times better a linear stencil predicts the error, if it sees the change too."""
        windows, dims = self._windows(before, interval), self.problem.grid.dims
        initial, solved, true = (
            real_channels(self.scales.state.standardised(in_double(u))).nan_to_num(0)
            for u in (windows.initial, windows.solved, windows.true)
        )
        if solved.numel() <= _FEWEST_VALUES_TO_FIT:
            return 1.0
        from_state = _unexplained(true - solved, [solved], dims)
        return from_state / _unexplained(true - solved, [solved, solved - initial], dims)

    # The reference solutions

    def cells_crossed(self, interval: int) -> float:
        """How many cells the true solutions' fronts cross in that many steps.

        A front that moves by one cell changes the state by as much, in all, as its own jumps.
        """
        u, steps, _ = self.references
        firsts, lag = _pairs_of_frames(steps, interval, _WINDOWS)
        before, after = (
            self.scales.state.standardised(
                u[:, [steps.index(n + shift) for n in firsts]].flatten(0, 1)
            )
            for shift in (0, lag)
        )
        steepness = _sum_of_jumps(self.problem.grid, before)
        return ((after - before).abs().sum() / (steepness + 1e-30)).item() * interval / lag

    def drifts(self) -> tuple[dict[str, float], dict[str, float]]:
        """The largest relative change of each invariant, and of each diagnostic."""
        return self._drifts("invariants"), self._drifts("diagnostics")

    def _drifts(self, method: str) -> dict[str, float]:
        """The largest relative change of each quantity that the equation's `method` gives."""
        u, steps, setting = self.references
        u = in_double(u)

        def quantities(problem: Problem, state: Tensor) -> dict[str, Tensor]:
            return getattr(problem.equation, method)(state, problem.grid)

        by_name = setting.repeated(len(steps)).each(quantities, self.problem, u.flatten(0, 1))
        # A quantity whose parts cancel, such as a momentum of zero, is measured against the parts.
        gross = gross_sizes(partial(quantities, self.problem), u[:, 0])
        drifts = {}
        for name, values in by_name.items():
            series = values.view(u.shape[:2])
            floor = NEAR_ZERO**0.5 * gross[name].mean().item()
            size = max(series.square().mean().sqrt().item(), floor)
            drifts[name] = (series - series[:, :1]).abs().max().item() / (size or 1)
        return drifts

    def share_at_bounds(self, interval: int) -> float:
        """The share of later values that sit at their initial condition's minimum or maximum.

        It is the lesser of the two shares, and 0 if any value leaves that range.
        """
        u, steps, setting = self.references
        u = u[:, [step % interval == 0 for step in steps]]
        if not self._supplied:  # a frame between corrections may have smeared an edge
            generator, corrections = self.experiment.generator(), [0, interval, 2 * interval]
            u = generator.solved(u[:, 0], corrections, setting, "Solutions to probe", _CPU)
        u = u.flatten(3)
        if u.is_complex() or u.shape[1] < 2:
            return 0.0
        lower, upper = u[:, :1].aminmax(dim=3, keepdim=True)
        slack, later = _AT_A_BOUND * (upper - lower), u[:, 1:]
        if (later < lower - slack).any() or (later > upper + slack).any():
            return 0.0
        at_bounds = (later < lower + slack, later > upper - slack)
        return min(at_bound.double().mean().item() for at_bound in at_bounds)

    def loss_by_coarsening(self, points: int) -> float:
        """The largest relative change of a true state, if it is held on that many points."""
        grid, u = require_grid(self.problem.grid, "Coarsening"), self.references.u.flatten(0, 1)
        coarse = grid.with_points(points)
        back = coarse.resample(grid.resample(u, coarse.points, truncate=True), grid.points)
        return self.scales.state.error(back, u, grid).max().item()


def _sum_of_jumps(domain: Domain, u: Tensor) -> Tensor:
    """The sum over all values of their change in one spacing, in the direction of the gradient."""
    try:
        grid = require_grid(domain, "A difference along an axis").with_boundary("wall")
    except NotApplicableError:  # the neighbours lie in any direction, and show a part of the slope
        jumps = torch.cat([each.flatten() for each in domain.differences(u)])
        return jumps.abs().mean() / _MEAN_COSINE[domain.ndim] * u.numel()
    along_axes = [grid.neighbour(u, 1, axis) - u for axis in range(grid.ndim)]
    return torch.stack(along_axes).norm(dim=0).sum()


def _pairs_of_frames(steps: list[int], least_steps: int, most: int) -> tuple[list[int], int]:
    """Pairs of frames at least that far apart: the step at which each begins, and their lag."""
    lag = next((step for step in steps if step >= least_steps), steps[-1])
    firsts = [step for step in steps if step + lag in steps]
    return [firsts[n] for n in spread(len(firsts), most)], lag


def _unexplained(error: Tensor, inputs: Sequence[Tensor], dims: Sequence[int]) -> float:
    """The size of what a linear stencil on `inputs` misses of `error`.

    The stencil is fitted on one half of the points and judged on the other.
    """

    def as_rows(fields: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(fields), 1).movedim(1, -1).flatten(0, -2)

    shifts = product(inputs, dims, range(-_STENCIL_REACH, _STENCIL_REACH + 1))
    to_fit, to_judge = as_rows([field.roll(shift, dim) for field, dim, shift in shifts]).chunk(2)
    error_to_fit, error_to_judge = as_rows([error]).chunk(2)
    # Neighbouring values of a smooth field are nearly dependent, hence the large rcond.
    weights = torch.linalg.lstsq(to_fit, error_to_fit, rcond=1e-4, driver="gelsd").solution
    missed = (to_judge @ weights - error_to_judge).norm()
    # What is left below a tenth of the error, the network finds by itself.
    return (missed + 0.1 * error_to_judge.norm()).item() + 1e-30
