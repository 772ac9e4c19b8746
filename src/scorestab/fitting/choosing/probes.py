"""Short measurements of a solver on validation starts."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import torch
from torch import Tensor

from scorestab._util.sampling import spread
from scorestab.core.rollout import Frame, rollout
from scorestab.core.scheme import Scheme
from scorestab.data import vetting
from scorestab.data.drawing import VALIDATION
from scorestab.data.splits import Splits, Truth
from scorestab.fitting.evaluation.budget import SHARE_OF_PROBES, OutOfCallsError
from scorestab.fitting.experiment import Experiment
from scorestab.grid import in_double
from scorestab.integrators import Function
from scorestab.metrics.stability import NEAR_ZERO, gross_sizes
from scorestab.networks.denoiser import real_channels
from scorestab.problem import Problem
from scorestab.problem.scales import DataScales
from scorestab.problem.setting import Given
from scorestab.stabilizers import Stabilizer
from scorestab.workers.shared_pools import failures

LONGEST_INTERVAL = 40
_SAMPLES, _WINDOWS = 8, 4
_SURVIVAL_STEPS, _SURVIVAL_STARTS, _SURVIVAL_UPDATES = 400, 1024, 3e7
_STARTS_OF_OWN_STEPS = 32
_RUNS_ON_A_BUDGET = 4
_STENCIL = 3
_TIMED_SAMPLES, _TIMED_STEPS = 4, 4
_CPU = torch.device("cpu")


class Probes:
    """Measurements of one experiment, each made when it is first needed.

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

    @cached_property
    def _files(self) -> Splits | None:
        return (
            self.experiment.supplied_splits(quiet=True) if self.experiment.data.supplied else None
        )

    @cached_property
    def reported(self) -> list[int]:
        """The steps at which errors are reported. The last is the horizon."""
        if self._files:
            return sorted(self._files.reported.values())
        self.experiment.generator()  # which says what is missing
        return sorted(max(self.problem.step_at(t), 1) for t in self.experiment.data.times or ())

    @cached_property
    def beat(self) -> int:
        """The steps between the frames that there are for training, if that is settled."""
        if self._files and self._files.train.alignment:
            return self._files.train.alignment[1]
        return self.experiment.data.frame_steps or 1

    @cached_property
    def truth(self) -> Truth:
        """A few trajectories, with frames at several distances after each of a few times."""
        truth = self._trajectories()
        return truth.with_scales(truth.scales(self.problem.equation))

    @property
    def scales(self) -> DataScales:
        return self.truth.scales(self.problem.equation)

    def _trajectories(self) -> Truth:
        experiment = self.experiment
        if self._files:
            truth = self._files.validation.first(_SAMPLES)
            vetting.vet_solver(self.problem, experiment.integrator, truth.first(2), experiment.data)
            return truth
        vetting.vet_on_drawn_starts(generator := experiment.generator())
        last = max(min(generator.training_steps, generator.horizon), 1)
        lags = [0, *(2**n for n in range(LONGEST_INTERVAL.bit_length()) if 2**n <= last)]
        firsts = {last * n // _WINDOWS // lags[-1] * lags[-1] for n in range(_WINDOWS)}
        steps = sorted({last, *(min(a + b, last) for a, b in product(firsts, lags))})
        u0, given = generator.draw(min(_SAMPLES, experiment.data.validation), VALIDATION)
        u0, given = generator.warmed(u0, given, _CPU), given.later(0)
        return Truth(generator.solved(u0, steps, given, "Solutions to probe", _CPU), steps, given)

    def spend(self, calls: float) -> None:
        """Count that many calls of the solver, or raise OutOfCallsError if they are not there."""
        self._calls_left -= calls
        if self._calls_left < 0:
            raise OutOfCallsError

    @torch.no_grad()
    def _run(self, before: Sequence[Stabilizer], u0: Tensor, steps: int, given: Given) -> Frame:
        self.spend(len(u0) * steps)
        scheme = Scheme(self.experiment.integrator, list(before))
        given = replace(given, scales=self.scales)
        return next(rollout(self.problem, scheme, u0, [steps], given=given))

    def one_step(self, u: Tensor) -> Tensor:
        """The solver's step from one state, which is NaN if it fails there."""
        with failures.uncounted():
            return in_double(
                self._run([], u.to(self.problem.dtype), 1, self.truth.given[:1].repeated(1)).u
            )

    def seconds_of_a_step(self) -> float | None:
        """What the solver takes for one sample, if timings are allowed."""
        if not self.timed:
            return None
        u0, given = self.truth.u[:_TIMED_SAMPLES, 0], self.truth.given[:_TIMED_SAMPLES]
        self._run([], u0, 1, given)  # which may compile it
        began = time.perf_counter()
        self._run([], u0, _TIMED_STEPS, given)
        return (time.perf_counter() - began) / len(u0) / _TIMED_STEPS

    def on_corrections(self, interval: int, most_frames: int) -> Truth:
        """A few frames of `truth`, among them its last. They fall on corrections, if any do."""
        u, steps, given = self.truth
        kept = [n for n, step in enumerate(steps) if step % interval == 0 or step == steps[-1]]
        kept = [kept[n] for n in spread(len(kept), most_frames)]
        return Truth(u[:, kept], [steps[n] for n in kept], given)

    @property
    def validation_calls(self) -> int:
        """The solver's calls in one rollout of the validation set."""
        samples = len(self._files.validation.u) if self._files else self.experiment.data.validation
        return samples * self.reported[-1]

    def keeps_history(self) -> bool:
        if isinstance(solver := self.experiment.integrator, Function):
            self.truth  # noqa: B018  # which vets it, and so calls any factory
            return solver._takes("history")
        return bool(self._run([], self.truth.u[:1, 0], 2, self.truth.given[:1]).state.history)

    @cached_property
    def _starts(self) -> tuple[Tensor, Given, int]:
        """As many as can be run for long enough to blow up, and that number of steps."""
        experiment, truth = self.experiment, self.truth
        calls = self._allowance / _RUNS_ON_A_BUDGET
        steps = int(min(truth.steps[-1], _SURVIVAL_STEPS, max(calls, 1)))
        count = min(_SURVIVAL_UPDATES / steps / truth.u[0, 0].numel(), calls / steps)
        own = isinstance(experiment.integrator, Function) and not experiment.integrator.batched
        count = max(int(min(count, _STARTS_OF_OWN_STEPS if own else _SURVIVAL_STARTS)), 1)
        if experiment.data.supplied or experiment.data.warmup:
            return truth.u[:count, 0], truth.given[:count], steps
        return *experiment.generator().draw(count, VALIDATION), steps

    def losses(self, before: Sequence[Stabilizer]) -> tuple[int, int]:
        """How many starts blow up under these stabilizers, and of how many."""
        starts, given, steps = self._starts
        frame = self._run(before, starts, steps, given.later(0))
        return int(frame.blowup_time.isfinite().sum()), len(starts)

    def windows(self, before: Sequence[Stabilizer], lag: int) -> tuple[Tensor, Tensor, Tensor, int]:
        """Good states, the solver's results and the true ones, and the steps between.

        Those are the fewest from `lag` on that part two frames.
        """
        u, steps, given = self.truth.first(2 if self.budgeted else None)
        lag = next((step for step in steps if step >= lag), steps[-1])
        firsts = [step for step in steps if step + lag in steps]
        firsts = [firsts[n] for n in spread(len(firsts), 1 if self.budgeted else _WINDOWS)]
        starts, ends = ([u[:, steps.index(n + ahead)] for n in firsts] for ahead in (0, lag))
        ours = [
            self._run(before, x, lag, given.later(n)).u for x, n in zip(starts, firsts, strict=True)
        ]
        return torch.cat(starts), torch.cat(ours), torch.cat(ends), lag

    def error(self, before: Sequence[Stabilizer], interval: int) -> float:
        """The solver's mean relative error over that many steps."""
        _, ours, true, lag = self.windows(before, interval)
        error = self.scales.state.error(ours, true).nan_to_num(math.inf).mean()
        return error.item() * interval / lag

    def help_of_previous(self, before: Sequence[Stabilizer], interval: int) -> float:
        """How many times better a linear stencil finds the error, if it sees the change too."""
        start, ours, true = (
            real_channels(self.scales.state.standardised(in_double(u))).nan_to_num(0)
            for u in self.windows(before, interval)[:3]
        )

        def rows(fields: Sequence[Tensor]) -> Tensor:
            return torch.cat(list(fields), 1).movedim(1, -1).flatten(0, -2)

        def residual(*seen: Tensor) -> float:
            offsets = product(seen, self.problem.grid.dims, range(-_STENCIL, _STENCIL + 1))
            inputs = rows([x.roll(offset, dim) for x, dim, offset in offsets])
            (known, new), (wanted, missed) = inputs.chunk(2), rows([true - ours]).chunk(2)
            weights = torch.linalg.lstsq(known, wanted, rcond=1e-4, driver="gelsd").solution
            # What is left below a tenth of the error, the network finds by itself.
            return ((new @ weights - missed).norm() + 0.1 * missed.norm()).item() + 1e-30

        return residual(ours) / residual(ours, ours - start) if ours.numel() > 100 else 1.0

    def drifts(self) -> tuple[dict[str, float], dict[str, float]]:
        """How much the true solutions change each invariant, and each diagnostic."""
        u, given = in_double(self.truth.u), self.truth.given.repeated(len(self.truth.steps))

        def drift(values: Tensor, gross: Tensor) -> float:
            values = values.view(u.shape[:2])
            size = max(values.square().mean().sqrt().item(), NEAR_ZERO**0.5 * gross.mean().item())
            return (values - values[:, :1]).abs().max().item() / (size or 1)

        def drifts_of(kind: str) -> dict[str, float]:
            def quantities(problem: Problem, v: Tensor) -> dict[str, Tensor]:
                return getattr(problem.equation, kind)(v, problem.grid)

            values = given.each(quantities, self.problem, u.flatten(0, 1))
            gross = gross_sizes(partial(quantities, self.problem), u[:, 0])
            return {name: drift(values[name], gross[name]) for name in values}

        return drifts_of("invariants"), drifts_of("diagnostics")

    def share_at_bounds(self, interval: int) -> float:
        """The lesser share of true values at an end of their start's range; 0 if any pass it."""
        u = self.truth.u[:, [step % interval == 0 for step in self.truth.steps]]
        if not self._files:  # a step that ends between corrections may have smeared an edge
            generator, steps = self.experiment.generator(), [0, interval, 2 * interval]
            u = generator.solved(u[:, 0], steps, self.truth.given, "Solutions to probe", _CPU)
        u = u.flatten(3)
        if u.is_complex() or u.shape[1] < 2:
            return 0.0
        lower, upper = u[:, :1].aminmax(dim=3, keepdim=True)
        slack, later = 1e-5 * (upper - lower), u[:, 1:]
        if (later < lower - slack).any() or (later > upper + slack).any():
            return 0.0
        return min(x.double().mean().item() for x in (later < lower + slack, later > upper - slack))

    def lost_by_coarsening(self, points: int) -> float:
        """The largest relative change of a true state, if it is held on that many points."""
        grid, u = self.problem.grid, self.truth.u.flatten(0, 1)
        coarse = grid.with_points(points)
        back = coarse.resample(grid.resample(u, coarse.points, truncate=True), grid.points)
        return self.scales.state.error(back, u).max().item()
