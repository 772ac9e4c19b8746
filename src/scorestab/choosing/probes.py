"""Short measurements of a solver on validation starts. None depends on timing."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import torch
from torch import Tensor

from scorestab.data import vetting
from scorestab.data.drawing import VALIDATION
from scorestab.data.splits import Splits, Truth
from scorestab.data.supplied import split_files
from scorestab.evaluation.budget import SHARE_OF_PROBES
from scorestab.experiment import Experiment
from scorestab.given import Given
from scorestab.grid import in_double
from scorestab.integrators import Function
from scorestab.metrics.stability import NEAR_ZERO, gross_sizes
from scorestab.networks.denoiser import real_channels
from scorestab.problem import Problem
from scorestab.rollout import Frame, rollout
from scorestab.sampling import spread
from scorestab.scales import DataScales
from scorestab.scheme import Scheme
from scorestab.stabilizers import Stabilizer

LONGEST_INTERVAL = 40
_SAMPLES, _WINDOWS = 8, 4
_SURVIVAL_STEPS, _SURVIVAL_STARTS, _SURVIVAL_UPDATES = 400, 1024, 3e7
_STARTS_OF_OWN_STEPS = 32
_RUNS_ON_A_BUDGET = 4
_STENCIL = 3
_CPU = torch.device("cpu")


class OutOfCallsError(Exception):
    """The probes have had their share of `calls`."""


class Probes:
    """Each is made when it is first needed."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.problem = experiment, experiment.problem
        self._allowance = self._calls_left = SHARE_OF_PROBES * (experiment.calls or math.inf)

    @cached_property
    def _files(self) -> Splits | None:
        experiment = self.experiment
        if not experiment.data.path:
            return None
        return split_files(
            self.problem, experiment.data, experiment.reference, experiment.ranges, quiet=True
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

    @torch.no_grad()
    def _run(self, before: Sequence[Stabilizer], u0: Tensor, steps: int, given: Given) -> Frame:
        self._calls_left -= len(u0) * steps
        if self._calls_left < 0:
            raise OutOfCallsError
        scheme = Scheme(self.experiment.integrator, list(before))
        given = replace(given, scales=self.scales)
        return next(rollout(self.problem, scheme, u0, [steps], given=given))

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
        if experiment.data.path or experiment.data.warmup:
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
        u, steps, given = self.truth.first(
            2 if (budgeted := math.isfinite(self._allowance)) else None
        )
        lag = next((step for step in steps if step >= lag), steps[-1])
        firsts = [step for step in steps if step + lag in steps]
        firsts = [firsts[n] for n in spread(len(firsts), 1 if budgeted else _WINDOWS)]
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
