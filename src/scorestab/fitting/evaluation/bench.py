"""Running one scheme, and grading it against reference solutions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab._util.parallel import shared_map, world_size
from scorestab._util.progress import Progress
from scorestab._util.timing import stopwatch
from scorestab.core import cost
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data.splits import ReferenceSolutions
from scorestab.fitting.evaluation.grade import Grade, cost_of_own_error, validation_cost
from scorestab.fitting.evaluation.journal import Journal
from scorestab.fitting.evaluation.own_error import measured_by
from scorestab.fitting.experiment import Experiment
from scorestab.problem import Problem
from scorestab.problem.setting import DEFAULT_SETTING, Setting

UNAFFORDABLE = Grade(error=math.inf, diverged=math.inf, cost=math.inf)
"""The grade of a scheme that a search had too few calls left to run. It ranks last."""


class Outcome(NamedTuple):
    """What one rollout of a batch gave.

    Attributes:
        u: [sample, frame, channel, *space]. A sample is NaN from its blow-up on.
        blowup_time: [sample]. It is NaN for a sample that never blew up.
        seconds: The time that it took, summed over the ranks.
    """

    u: Tensor
    blowup_time: Tensor
    seconds: float

    @property
    def diverged(self) -> int:
        """How many samples blew up."""
        return int(self.blowup_time.isfinite().sum())

    @property
    def survived(self) -> Tensor:
        """[sample]: whether each sample reached the last frame."""
        return self.blowup_time.isnan()


@dataclass
class Bench:
    """Runs schemes on one problem, and grades them.

    Attributes:
        device: Where this rank runs its share of the samples.
        journal: Keeps finished work for a run that is resumed.
        allowance: The solver calls that one search may take.
        native: Let the correction run as C, where a run is long enough to repay compiling it.
        own_error: The user's measure of one run's error, in place of the mean relative L2 error.
        charge: Is told each run's solver calls beforehand, and may raise to forbid the run.
    """

    problem: Problem
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    journal: Journal = field(default_factory=Journal)
    allowance: float = math.inf
    native: bool = True
    own_error: Callable[..., Any] | None = None
    charge: Callable[[int], object] | None = None

    @classmethod
    def of(cls, experiment: Experiment, **others: Any) -> Self:
        """A bench for the experiment's problem, that measures errors as its config says."""
        compare = experiment.compare
        return cls(experiment.problem, native=compare.native, own_error=compare.error, **others)

    @torch.no_grad()
    def run(
        self,
        scheme: Scheme,
        u0: Tensor,
        steps: Sequence[int],
        progress: Progress | None = None,
        setting: Setting = DEFAULT_SETTING,
        compiler: Compiler | None = None,
    ) -> Outcome:
        """Roll a scheme out from `u0`, and keep a frame at each of the problem's `steps`.

        The ranks share the samples, so every rank must call this. Each gets all of them back.
        """
        if self.charge:
            self.charge(len(u0) * cost.solver_calls(self.problem, scheme, steps))
        if not self.native:
            compiler = None
        elif compiler is None:
            compiler = Compiler(quiet=True, steps=False, always=False)

        def run_share(share: Tensor) -> Outcome:
            frames = []
            with stopwatch() as watch:
                initial = u0[share].to(self.device)
                for frame in rollout(
                    self.problem, scheme, initial, steps, compiler, setting[share]
                ):
                    frames.append(frame.u.cpu())
                    if progress:
                        progress.advance()
            return Outcome(torch.stack(frames, dim=1), frame.blowup_time.cpu(), watch.seconds)

        shares = torch.arange(len(u0)).tensor_split(min(world_size(), len(u0)))
        u, blowup_times, seconds = zip(*shared_map(run_share, shares), strict=True)
        return Outcome(torch.cat(u), torch.cat(blowup_times), sum(seconds))

    def run_beside(
        self,
        scheme: Scheme,
        references: ReferenceSolutions,
        progress: Progress | None = None,
        compiler: Compiler | None = None,
    ) -> Outcome:
        """`run`, from the initial conditions of reference solutions and with the same frames."""
        u0 = references.u[:, 0]
        return self.run(scheme, u0, references.steps, progress, references.setting, compiler)

    def errors(self, u: Tensor, references: ReferenceSolutions) -> Tensor:
        """[sample, frame]: the relative L2 error of the observable, NaN after a blow-up."""
        equation, grid = self.problem.equation, self.problem.grid
        predicted = equation.observable(u.flatten(0, 1))
        true = equation.observable(references.u.flatten(0, 1))
        scales = references.scales(equation, grid).reported
        return scales.error(predicted, true, grid).view(u.shape[:2])

    def errors_by_sample(self, outcome: Outcome, references: ReferenceSolutions) -> Tensor:
        """[sample]: the error over all frames after the first. It is NaN after a blow-up."""
        if self.own_error:
            u, true = outcome.u[:, 1:], references.u[:, 1:]
            errors = measured_by(self.own_error, u, true, self.problem.grid)
        else:
            errors = self.errors(outcome.u, references)[:, 1:].mean(1)
        return errors.where(outcome.survived, math.nan)

    def mean_error(self, outcome: Outcome, references: ReferenceSolutions) -> float:
        """The mean of `errors_by_sample`, over the samples that never blew up."""
        return self.errors_by_sample(outcome, references)[outcome.survived].mean().item()

    def grade(self, outcome: Outcome, references: ReferenceSolutions) -> Grade:
        """Grade a run that began from the initial conditions of `references`."""
        error, frames = self.mean_error(outcome, references), outcome.u[:, 1:]
        if self.own_error:
            cost = cost_of_own_error(error, frames)
        else:
            scales = references.scales(self.problem.equation, self.problem.grid)
            cost = validation_cost(self.problem, frames, references.u[:, 1:], scales)
        return Grade(error=error, diverged=outcome.diverged, cost=cost)

    def try_out(self, scheme: Scheme, references: ReferenceSolutions) -> Grade:
        """Run a scheme on validation samples and grade it, unless the journal has its grade."""
        return self.journal.remember(
            ("grade", fingerprint(scheme), references.u.shape, references.setting.groups()),
            lambda: self.grade(self.run_beside(scheme, references), references),
            Grade,
        )

    def search(
        self, references: ReferenceSolutions, calls: float | None = None
    ) -> Callable[[Scheme], Grade]:
        """A function that tries schemes out, until it has spent `calls` or else the allowance.

        It pays for each scheme once, and grades one that it cannot pay for as `UNAFFORDABLE`.
        """
        calls_left = self.allowance if calls is None else calls
        paid_for = set()

        def try_out(scheme: Scheme) -> Grade:
            nonlocal calls_left
            key = fingerprint(scheme)
            if key not in paid_for:
                steps = round(cost.step_count(self.problem, scheme, references.steps))
                price = len(references.u) * steps
                if price > calls_left:
                    return UNAFFORDABLE
                calls_left -= price
                paid_for.add(key)
            return self.try_out(scheme, references)

        return try_out
