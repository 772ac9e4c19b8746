"""Now and then, one interval of a run beside the reference scheme."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.grid import in_double
from scorestab.metrics.errors import field_error
from scorestab.problem import Problem
from scorestab.problem.scales import Scales
from scorestab.problem.setting import NOTHING, Given

GROWTH = 4
_PAID_BY = 64  # steps of the run, for each of the reference's
_LEAST_COST, _CHEAP = 4, 100
_MOST_POINTS = 2**24


class Calibration(NamedTuple):
    """What was usual on validation.

    Attributes:
        roughest: The guard's bounds on each field's shape, before their margins.
        tolerances: The audit's, from the 1st, 4th, 16th … interval on.
    """

    roughest: dict[str, list[float]]
    tolerances: list[float]


@dataclass
class Auditor:
    """Intervals count from 1. Audits begin close together, and end far enough apart to cost little.

    Attributes:
        interval: K, the steps in each.
        asked: Whether to make the early audits even where the reference is costly.
        scales: Those of the training data, unless the corrector holds in any units.
    """

    problem: Problem
    reference: Scheme
    interval: int
    tolerances: list[float]
    asked: bool = False
    scales: Scales | None = None

    @cached_property
    def _points(self) -> int:
        return math.prod(self.reference.own_grid(self.problem).points)

    @cached_property
    def _cost(self) -> float:
        """The reference's updates of a point, for each of the solver's."""
        problem, own = self.problem, self.reference.own_grid(self.problem).points
        steps = problem.dt / self.reference.own_dt(problem, [self.interval])
        if self.reference.integrator.takes_own_steps:
            steps *= own[0] / problem.grid.points[0]
        return max(steps * self._points / math.prod(problem.grid.points), _LEAST_COST)

    @cached_property
    def _spacing(self) -> int:
        return round(_PAID_BY * self._cost)

    @cached_property
    def _early(self) -> list[int]:
        if self._cost > _CHEAP and not self.asked:
            return []
        return list(takewhile(lambda n: n < self._spacing, (GROWTH**n for n in count())))

    @cached_property
    def _compiler(self) -> Compiler | None:
        worth_it = self._cost > _CHEAP and self.reference.integrator._pure
        return Compiler(quiet=True) if worth_it else None

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_compiler"}

    @property
    def fits(self) -> bool:
        """Whether the reference's grid is small enough to run unasked."""
        return self._points <= _MOST_POINTS

    def due(self, number: int) -> bool:
        return number in self._early or (number > 0 and number % self._spacing == 0)

    def numbers(self, last: int) -> list[int]:
        early = [n for n in self._early if n <= last]
        return [*early, *range(self._spacing, last + 1, self._spacing)]

    @torch.no_grad()
    def errors(self, before: Tensor, after: Tensor, number: int, given: Given = NOTHING) -> Tensor:
        """[sample]: how far `after` is from where the reference takes `before`."""
        given, steps = given.later((number - 1) * self.interval), [self.interval]
        runs = (
            rollout(
                self.problem,
                self.reference,
                in_double(before[part]),
                steps,
                self._compiler,
                given[part],
            )
            for part in torch.arange(len(before)).split(max(2**18 // self._points, 1))
        )
        true = torch.cat([next(frames).u for frames in runs])
        if self.scales:
            return self.scales.error(in_double(after), true)
        return field_error(self.problem.equation, in_double(after), true)

    def causes(
        self, before: Tensor, after: Tensor, number: int, given: Given = NOTHING
    ) -> dict[int, str]:
        """What is wrong with each sample that fails. A state that is not finite is the guard's."""
        stage = sum(GROWTH**n <= number for n in range(1, len(self.tolerances)))
        tolerance, errors = self.tolerances[stage], self.errors(before, after, number, given)
        failed = ~(errors <= tolerance) & after.isfinite().flatten(1).all(1)
        return {
            n: f"the audit finds an error of {errors[n]:.2g} over one interval, and allows "
            f"{tolerance:.2g}. The state is unlike the training data, or the solver or its dt "
            f"is not the one that the corrector knows (dt = {self.problem.dt:g})"
            for n in failed.nonzero()[:, 0].tolist()
        }
