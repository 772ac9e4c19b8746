"""Running one scheme against known solutions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab._util.parallel import shared_map, world_size
from scorestab._util.progress import Progress
from scorestab._util.timing import clock
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data.splits import Truth
from scorestab.fitting.evaluation.grade import cost
from scorestab.fitting.evaluation.journal import Journal
from scorestab.problem import Problem
from scorestab.problem.setting import NOTHING, Given

Grade = dict[str, float]


class Outcome(NamedTuple):
    """`u` [sample, frame, channel, *space], `blowup_time` [sample], and the processor's time."""

    u: Tensor
    blowup_time: Tensor
    seconds: float

    @property
    def diverged(self) -> int:
        return int(self.blowup_time.isfinite().sum())


@dataclass
class Bench:
    """Where trials run: the problem, this rank's device, and the journal of finished work.

    Attributes:
        allowance: The solver calls that one search may take.
        native: Let the correction run as C, where a run is long enough to repay compiling it.
    """

    problem: Problem
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    journal: Journal = field(default_factory=Journal)
    allowance: float = math.inf
    native: bool = True

    @torch.no_grad()
    def run(
        self,
        scheme: Scheme,
        u0: Tensor,
        steps: Sequence[int],
        progress: Progress | None = None,
        given: Given = NOTHING,
        compiler: Compiler | None = None,
    ) -> Outcome:
        """Roll out, with the samples shared among the ranks. Every rank gets them all back."""
        compiler = (
            (compiler or Compiler(quiet=True, steps=False, always=False)) if self.native else None
        )

        def run_share(share: Tensor) -> Outcome:
            started, frames = clock(), []
            for frame in rollout(
                self.problem, scheme, u0[share].to(self.device), steps, compiler, given[share]
            ):
                frames.append(frame.u.cpu())
                if progress:
                    progress.advance()
            seconds = clock() - started
            return Outcome(torch.stack(frames, dim=1), frame.blowup_time.cpu(), seconds)

        shares = shared_map(
            run_share, torch.arange(len(u0)).tensor_split(min(world_size(), len(u0)))
        )
        u, blowup_times, seconds = zip(*shares, strict=True)
        return Outcome(torch.cat(u), torch.cat(blowup_times), sum(seconds))

    def errors(self, u: Tensor, truth: Truth) -> Tensor:
        """[sample, frame]: the relative L2 error of the observable, NaN after a blow-up."""
        equation = self.problem.equation
        ours, true = (equation.observable(v.flatten(0, 1)) for v in (u, truth.u))
        return truth.scales(equation).reported.error(ours, true).view(u.shape[:2])

    def grade(self, outcome: Outcome, truth: Truth) -> dict[str, float]:
        """The mean error over all frames, the diverged count, and the cost that ranks schemes."""
        errors, scales = self.errors(outcome.u, truth)[:, 1:], truth.scales(self.problem.equation)
        return {
            "error": errors[outcome.blowup_time.isnan()].mean().item(),
            "diverged": outcome.diverged,
            "cost": cost(self.problem, outcome.u[:, 1:], truth.u[:, 1:], scales),
        }

    def try_out(self, scheme: Scheme, truth: Truth) -> dict[str, float]:
        """`grade`, remembered."""
        return self.journal.remember(
            ("grade", fingerprint(scheme), truth.u.shape, truth.given.groups()),
            lambda: self.grade(
                self.run(scheme, truth.u[:, 0], truth.steps, given=truth.given), truth
            ),
        )

    def search(self, truth: Truth, calls: float | None = None) -> Callable[[Scheme], Grade]:
        """`try_out`, for the allowance or that many calls. What it cannot pay for ranks last."""
        left, paid = self.allowance if calls is None else calls, set()

        def grade(scheme: Scheme) -> Grade:
            nonlocal left
            steps = round(
                truth.steps[-1] * self.problem.dt / scheme.own_dt(self.problem, truth.steps)
            )
            if (key := fingerprint(scheme)) not in paid:
                if len(truth.u) * steps > left:
                    return dict.fromkeys(("error", "diverged", "cost"), math.inf)
                left -= len(truth.u) * steps
                paid.add(key)
            return self.try_out(scheme, truth)

        return grade
