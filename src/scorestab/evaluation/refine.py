"""The rival that matters: the user's own solver, refined until it is as accurate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from statistics import median
from typing import Any, NamedTuple

from scorestab.data.splits import Splits, Truth
from scorestab.errors import NotApplicableError
from scorestab.evaluation.methods import summary
from scorestab.evaluation.trial import Bench
from scorestab.evaluation.tune import tuning_set
from scorestab.experiment import Experiment
from scorestab.integrators import Integrator, Richardson, TimeFilter
from scorestab.progress import Progress
from scorestab.rollout import Scheme, rollout

_PAYS = 0.75  # a refinement must cut the error to this
_SLACK = 1.5
_MOST_DOUBLINGS = 12
_SECONDS_OF_TIMING = 1.0


class Trial(NamedTuple):
    """`steps` and `cells` say how many times finer than the problem's the scheme is."""

    family: str
    scheme: Scheme
    steps: float
    cells: float
    error: float
    diverged: int
    seconds: float
    accurate: bool


def measure_speedup(
    experiment: Experiment, saved: Scheme, splits: Splits, bench: Bench
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """`speedup`, and the error and cost of each scheme that was tried."""
    solver = experiment.integrator
    with Progress("Refining the solver", 3) as progress:
        search = _Search(experiment, saved, splits.validation, bench)
        search.walk("refined", solver)
        # Where a shorter step never helped, neither will a higher order in time.
        for family, wrapper in (("Richardson", Richardson), ("time filter", TimeFilter)):
            progress.advance()
            if search.steps_pay or not solver.adjustable:
                search.walk(family, wrapper(integrator=solver))
        accurate = [trial for trial in search.trials if trial.accurate]
        # A bound rests on the best that was tried, since a wasteful scheme would inflate it.
        cheapest = min(accurate, key=lambda trial: trial.seconds, default=None)
        rival = (cheapest or min(search.trials, key=_inaccuracy)).scheme
        times = _cost_ratio(rival, saved, splits.test, bench)
    tried = [
        {
            "family": trial.family,
            "scheme": summary(trial.scheme),
            "error": trial.error,
            "diverged": trial.diverged,
            "cost": trial.seconds / search.ours.seconds,
        }
        for trial in (search.ours, *search.trials)
    ]
    return {"times": times, "rival": summary(rival), "bound": not accurate}, tried


@dataclass
class _Search:
    experiment: Experiment
    saved: Scheme
    validation: Truth
    bench: Bench
    trials: list[Trial] = field(default_factory=list)
    steps_pay: bool = False
    checked: float = 0.0

    def __post_init__(self) -> None:
        self.short = tuning_set(self.validation, self.experiment.search, self.bench)
        self.target = self.bench.try_out(self.saved, self.validation)
        self.ours = Trial("corrector", self.saved, 1, 1, *self._run(self.saved), True)
        # Only a scheme with less error than this on the tuning set gets all of validation.
        self.worth_checking = _SLACK**2 * self.ours.error

    def walk(self, family: str, integrator: Integrator) -> None:
        """Halve the step while that pays, and otherwise the spacing, or both."""
        try:
            last = self._try(family, integrator, 1, 1)
        except NotApplicableError:
            return
        for _ in range(_MOST_DOUBLINGS * integrator.adjustable):
            if last.accurate or self._spent:
                return
            for steps, cells in self._moves(last):
                growth = steps / last.steps * (cells / last.cells) ** self.bench.problem.grid.ndim
                if last.seconds * growth > self._budget():
                    return
                finer = self._try(family, integrator, steps, cells)
                if finer.accurate:  # and so may be one in between
                    between = math.sqrt(steps * last.steps), math.sqrt(cells * last.cells)
                    self._try(family, integrator, *between)
                pays = not finer.diverged and finer.error < _PAYS * last.error
                if last.diverged or finer.accurate or pays:
                    self.steps_pay |= cells == last.cells
                    break
            else:
                return
            last = finer

    def _moves(self, last: Trial) -> Iterator[tuple[float, float]]:
        yield 2 * last.steps, last.cells
        if self._takes_finer_grids:
            yield last.steps, 2 * last.cells
            yield 2 * last.steps, 2 * last.cells

    @cached_property
    def _takes_finer_grids(self) -> bool:
        problem, solver = self.bench.problem, self.experiment.integrator
        if not solver.takes_any_grid or min(problem.grid.points) == 1:
            return False
        finer = Scheme(solver, points=list(problem.grid.refined(2).points))
        try:
            next(rollout(problem, finer, self.short.u[:1, 0], [1]))
        except Exception:  # the user's code may hold arrays of the problem's size
            return False
        return True

    @property
    def _spent(self) -> bool:
        """Whether the runs on all of validation, the costly ones, have used up the budget too."""
        return self.checked > self.experiment.compare.refine * self.ours.seconds

    def _budget(self) -> float:
        found = [trial.seconds * 2**0.5 for trial in self.trials if trial.accurate]
        return min([self.experiment.compare.refine * self.ours.seconds, *found])

    def _try(self, family: str, integrator: Integrator, steps: float, cells: float) -> Trial:
        problem = self.bench.problem
        points = list(problem.grid.refined(cells).points) if cells > 1 else None
        scheme = Scheme(integrator, dt=problem.dt / steps if steps > 1 else None, points=points)
        error, diverged, seconds = self._run(scheme)
        accurate = diverged <= self.target["diverged"] and not error > self.worth_checking
        if accurate:
            grade = self.bench.try_out(scheme, self.validation)
            self.checked += seconds
            accurate = not any(grade[key] > self.target[key] for key in ("diverged", "error"))
            if grade["error"] > self.target["error"]:  # which shows how much less it would take
                self.worth_checking = _SLACK * error * self.target["error"] / grade["error"]
        self.trials.append(Trial(family, scheme, steps, cells, error, diverged, seconds, accurate))
        return self.trials[-1]

    def _run(self, scheme: Scheme) -> tuple[float, int, float]:
        truth = self.short
        outcome = self.bench.run(scheme, truth.u[:, 0], truth.steps, start=truth.start)
        error = self.bench.errors(outcome.u, truth)[outcome.blowup_time.isnan(), 1:].mean().item()
        # A run ends once every sample is lost, and the next one may not be.
        horizon = truth.steps[-1] * self.bench.problem.dt
        share = outcome.blowup_time.nan_to_num(horizon).max().item() / horizon
        return error, outcome.diverged, outcome.seconds / share


def _inaccuracy(trial: Trial) -> tuple[int, float]:
    return trial.diverged, -trial.steps if math.isnan(trial.error) else trial.error


def _cost_ratio(rival: Scheme, ours: Scheme, test: Truth, bench: Bench) -> float:
    """Both warm, in turn, to the horizon or as far as takes the slower of them about a second."""

    def seconds(scheme: Scheme, step: int) -> float:
        return bench.run(scheme, test.u[:, 0], [step], start=test.start).seconds

    until = test.steps[min(2, len(test.steps) - 1)]
    warm_up = max(seconds(scheme, until) for scheme in (rival, ours))
    until = max(s for s in test.steps if s <= until * max(_SECONDS_OF_TIMING / warm_up, 1))
    return median(seconds(rival, until) / seconds(ours, until) for _ in range(3))
