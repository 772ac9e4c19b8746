"""The audit: now and then, one interval of a run is compared with the reference scheme's."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.core import cost
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme, refinement
from scorestab.correction.findings import Causes
from scorestab.errors import InputError
from scorestab.grid import in_double
from scorestab.metrics.errors import field_error
from scorestab.problem import Problem
from scorestab.problem.scales import Scales
from scorestab.problem.setting import DEFAULT_SETTING, Setting

GROWTH = 4
"""The ratio from one early audit's interval to the next: the 1st, 4th, 16th and so on."""

_RUN_WORK_PER_AUDIT_WORK = 64  # so that a long run spends under 2% of its work on audits
_LEAST_COST = 4  # even a cheap reference runs in float64, and is bound afresh for each audit
_MOST_POINTS = 2**24  # of a reference that runs unasked: 128 MiB for each copy of a channel
_POINTS_AT_ONCE = 2**18  # samples are audited in chunks of about this size, to bound the memory


class Calibration(NamedTuple):
    """What was usual for a corrector on validation, and so what its checks allow.

    Attributes:
        roughest: The guard's bounds on each field's shape, before their margins.
        tolerances: The audit's bounds on the error, from the 1st, 4th, 16th … interval on.
    """

    roughest: dict[str, list[float]]
    tolerances: list[float]


@dataclass
class Auditor:
    """Says which intervals of a run are audited, and audits them.

    Intervals are numbered from 1. The audits begin close together, since a wrong solver or time
    step shows at once. They end far enough apart to cost little.

    Attributes:
        problem: The problem of the corrected run.
        reference: The scheme that is trusted.
        interval: The steps in each interval.
        tolerances: As in `Calibration`.
        asked: Whether to make the early audits even where the reference is costly.
        scales: The training data's scales, unless the corrector holds in any units.
        needs_solver: Whether a solver takes part in the run, and so may be the wrong one.
        fitted_arguments: The values that this solver must be run with, if any were fitted.
    """

    problem: Problem
    reference: Scheme
    interval: int
    tolerances: list[float]
    asked: bool = False
    scales: Scales | None = None
    needs_solver: bool = True
    fitted_arguments: dict[str, float] | None = None

    @property
    def fits(self) -> bool:
        """Whether the reference's domain is small enough to run unasked."""
        if self._points > _MOST_POINTS:
            return False
        try:
            self.reference.own_grid(self.problem)
        except InputError:  # it is past a limit of its own
            return False
        return True

    def due(self, number: int) -> bool:
        """Whether the interval of that number is audited."""
        return number in self._early or (number > 0 and number % self._spacing == 0)

    def numbers(self, last: int) -> list[int]:
        """The numbers of the audited intervals, up to `last`."""
        early = [number for number in self._early if number <= last]
        return [*early, *range(self._spacing, last + 1, self._spacing)]

    @torch.no_grad()
    def errors(
        self, before: Tensor, after: Tensor, number: int, setting: Setting = DEFAULT_SETTING
    ) -> Tensor:
        """For each sample, how far `after` is from where the reference takes `before`."""
        setting, steps = setting.later((number - 1) * self.interval), [self.interval]
        results = []
        for chunk in torch.arange(len(before)).split(max(_POINTS_AT_ONCE // self._points, 1)):
            u = in_double(before[chunk])
            frames = rollout(self.problem, self.reference, u, steps, self._compiler, setting[chunk])
            results.append(next(frames).u)
        expected, grid = torch.cat(results), self.problem.grid
        if self.scales:
            return self.scales.error(in_double(after), expected, grid)
        return field_error(self.problem.equation, in_double(after), expected, grid)

    def causes(
        self, before: Tensor, after: Tensor, number: int, setting: Setting = DEFAULT_SETTING
    ) -> Causes:
        """What is wrong with each sample that fails. One that is not finite is the guard's."""
        level = sum(GROWTH**n <= number for n in range(1, len(self.tolerances)))
        tolerance, errors = self.tolerances[level], self.errors(before, after, number, setting)
        failed = ~(errors <= tolerance) & after.isfinite().flatten(1).all(1)
        return {
            n: f"the audit finds an error of {errors[n]:.2g} over one interval, and allows "
            f"{tolerance:.2g}. The state is unlike the training data, or {self._other_suspect}"
            for n in failed.nonzero()[:, 0].tolist()
        }

    def __getstate__(self) -> dict[str, object]:
        """Leave out the compiled code, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_compiler"}

    @property
    def _other_suspect(self) -> str:
        """What may be wrong with the user's loop, if the audit fails on a familiar state."""
        if not self.needs_solver:
            return "it is changed between the calls, though this corrector needs no solver"
        suspect = (
            "the solver or its dt is not the one that the corrector knows "
            f"(dt = {self.problem.dt:g})"
        )
        if not self.fitted_arguments:
            return suspect
        values = ", ".join(f"{name} = {x!r}" for name, x in self.fitted_arguments.items())
        return f"{suspect}. Run the solver with {values}"

    @cached_property
    def _points(self) -> int:
        """The size of the reference's domain, found without refining a mesh that may be huge."""
        return round(self.problem.grid.size * math.prod(refinement(self.reference, self.problem)))

    @cached_property
    def _cost(self) -> float:
        """The reference's work, as a multiple of the solver's."""
        return max(cost.relative_cost(self.problem, self.reference, [self.interval]), _LEAST_COST)

    @cached_property
    def _spacing(self) -> int:
        """The intervals from one late audit to the next."""
        return round(_RUN_WORK_PER_AUDIT_WORK * self._cost)

    @cached_property
    def _early(self) -> list[int]:
        """The audited intervals that come before the first late one."""
        if self._cost > cost.COSTLY_REFERENCE and not self.asked:
            return []
        powers = (GROWTH**n for n in count())
        return list(takewhile(lambda number: number < self._spacing, powers))

    @cached_property
    def _compiler(self) -> Compiler | None:
        if cost.worth_compiling_audits(self.problem, self.reference, self.interval):
            return Compiler(quiet=True)
        return None
