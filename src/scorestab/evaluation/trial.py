"""Running one scheme against known solutions."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.data.splits import Truth
from scorestab.evaluation.grade import cost
from scorestab.evaluation.journal import Journal
from scorestab.integrators import Integrator
from scorestab.metrics.errors import field_error
from scorestab.parallel import shared_map, world_size
from scorestab.problem import Problem
from scorestab.progress import Progress
from scorestab.rollout import Scheme, rollout
from scorestab.stabilizers import ScoreStep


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
    """Where trials run: the problem, this rank's device, and the journal of finished work."""

    problem: Problem
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    journal: Journal = field(default_factory=Journal)

    @torch.no_grad()
    def run(
        self,
        scheme: Scheme,
        u0: Tensor,
        steps: Sequence[int],
        progress: Progress | None = None,
        start: float = 0.0,
    ) -> Outcome:
        """Roll out, with the samples shared among the ranks. Every rank gets them all back."""

        def run_share(share: Tensor) -> Outcome:
            started, frames = time.perf_counter(), []
            for frame in rollout(self.problem, scheme, share.to(self.device), steps, start=start):
                frames.append(frame.u.cpu())
                if progress:
                    progress.advance()
            seconds = time.perf_counter() - started
            return Outcome(torch.stack(frames, dim=1), frame.blowup_time.cpu(), seconds)

        shares = shared_map(run_share, u0.tensor_split(min(world_size(), len(u0))))
        u, blowup_times, seconds = zip(*shares, strict=True)
        return Outcome(torch.cat(u), torch.cat(blowup_times), sum(seconds))

    def errors(self, u: Tensor, truth: Truth) -> Tensor:
        """[sample, frame]: the relative L2 error of the observable, NaN after a blow-up."""
        equation = self.problem.equation
        ours, true = (equation.observable(v.flatten(0, 1)) for v in (u, truth.u))
        return field_error(equation, ours, true).view(u.shape[:2])

    def grade(self, outcome: Outcome, truth: Truth) -> dict[str, float]:
        """The mean error over all frames, the diverged count, and the cost that ranks schemes."""
        errors = self.errors(outcome.u, truth)[:, 1:]
        return {
            "error": errors[outcome.blowup_time.isnan()].mean().item(),
            "diverged": outcome.diverged,
            "cost": cost(self.problem, outcome.u[:, 1:], truth.u[:, 1:]),
        }

    def try_out(self, scheme: Scheme, truth: Truth) -> dict[str, float]:
        """`grade`, remembered."""
        return self.journal.remember(
            ("grade", signature(scheme), truth.u.shape),
            lambda: self.grade(
                self.run(scheme, truth.u[:, 0], truth.steps, start=truth.start), truth
            ),
        )


def signature(scheme: Scheme) -> str:
    """Text that differs between any two schemes of one experiment, their weights included."""

    def identify(part: object) -> object:
        settings = {k: v for k, v in vars(part).items() if not callable(v)}
        settings |= {k: identify(v) for k, v in settings.items() if isinstance(v, Integrator)}
        if isinstance(part, ScoreStep):
            settings["weights"] = part.denoiser.digest().hex()
        return type(part).__name__, settings

    parts = [identify(part) for part in (scheme.integrator, *scheme.stabilizers)]
    return repr((parts, scheme.dt, scheme.points))
