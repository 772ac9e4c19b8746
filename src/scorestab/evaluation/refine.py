"""The rival that matters: the user's own solver, refined until it is as accurate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median
from typing import Any, NamedTuple

import torch

from scorestab.compiling import Compiler
from scorestab.data.splits import Splits, Truth
from scorestab.errors import NotApplicableError
from scorestab.evaluation.methods import summary
from scorestab.evaluation.trial import Bench
from scorestab.evaluation.tune import tuning_set
from scorestab.experiment import Experiment
from scorestab.integrators import Integrator, Richardson, TimeFilter
from scorestab.progress import Progress
from scorestab.rollout import rollout
from scorestab.scheme import Scheme
from scorestab.workers.staff import failures

_PAYS, _HELPS = 0.75, 0.9  # the shares of the error that a refinement leaves
_SLACK = 1.5
_BISECTIONS = 2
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

    def cuts(self, last: "Trial", share: float) -> bool:
        return bool(last.diverged) or (not self.diverged and self.error < share * last.error)


def measure_speedup(
    experiment: Experiment, saved: Scheme, splits: Splits, bench: Bench
) -> tuple[dict[str, Any], list[dict[str, Any]], float]:
    """`speedup`, each scheme that was tried, and the seconds that a corrected sample saves."""
    solver, validation, test = experiment.integrator, splits.validation, splits.test
    if solver.takes_own_steps:  # it does best in one call, so all are judged at the horizon alone
        validation, test = validation.ends(), test.ends()
    if experiment.calls:
        test = test.first(max(experiment.search.samples, torch.get_num_threads()))
    with Progress("Refining the solver", 2 * _MOST_DOUBLINGS) as progress:
        search = _Search(experiment, saved, validation, bench, progress)
        search.run()
        accurate = [trial for trial in search.trials if trial.accurate]
        # A bound rests on the best that was tried, since a wasteful scheme would inflate it.
        cheapest = min(accurate, key=lambda trial: trial.seconds, default=None)
        rival = (cheapest or min(search.trials, key=_inaccuracy)).scheme
        times, seconds = _cost_ratio(rival, saved, test, bench)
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
    return (
        {"times": times, "rival": summary(rival), "bound": not accurate},
        tried,
        (times - 1) * seconds,
    )


@dataclass
class _Search:
    experiment: Experiment
    saved: Scheme
    validation: Truth
    bench: Bench
    progress: Progress
    trials: list[Trial] = field(default_factory=list)
    steps_pay: bool = False
    checked: float = 0.0

    def __post_init__(self) -> None:
        self.short = tuning_set(self.validation, self.experiment.search, self.bench)
        self.target = self.bench.try_out(self.saved, self.validation)
        self.ours = Trial("corrector", self.saved, 1, 1, *self._run(self.saved), True)
        # Only a scheme with less error than this on the tuning set gets all of validation.
        self.worth_checking = _SLACK**2 * self.ours.error

    def run(self) -> None:
        """Go on with whichever family promises to be accurate soonest."""
        solver = self.experiment.integrator
        walks = {self.walk("refined", solver): 0.0}
        others = [("Richardson", Richardson), ("time filter", TimeFilter)]
        while True:
            # Where a shorter step never helped, neither will a higher order in time.
            while others and (self.steps_pay or not solver.adjustable):
                name, kind = others.pop(0)
                walks[self.walk(name, kind(integrator=solver))] = 0.0
            if not walks:
                return
            walk = min(walks, key=walks.__getitem__)
            beaten = any(trial.accurate and trial.seconds < walks[walk] for trial in self.trials)
            if beaten or (promise := next(walk, None)) is None:
                del walks[walk]
            else:
                walks[walk] = promise

    def walk(self, family: str, integrator: Integrator) -> Iterator[float]:
        """Halve the step while that pays, and otherwise the spacing, or both.

        After each, yield the seconds in which the family might be accurate, at best.
        """
        try:
            last = self._try(family, integrator, 1, 1)
        except NotApplicableError:
            return
        for _ in range(_MOST_DOUBLINGS * integrator.adjustable):
            if last.accurate or self._spent:
                return
            tried = []
            for steps, cells in self._moves(last):
                if last.seconds * self._growth(last, steps, cells) > self._budget():
                    break
                tried.append(finer := self._try(family, integrator, steps, cells))
                if finer.accurate:
                    return self._bisect(integrator, last, finer)
                if finer.cuts(last, _PAYS):
                    break
            # A very crude solver gains little at first, so a small gain is followed up too.
            better = [t for share in (_PAYS, _HELPS) for t in tried if t.cuts(last, share)]
            if not better:
                return
            finer = better[0]
            self.steps_pay |= finer.cells == last.cells
            yield self._promise(last, finer)
            last = finer

    def _promise(self, last: Trial, finer: Trial) -> float:
        """If the error fell half as fast again as it just did, or as at first order."""
        if last.diverged or finer.diverged or not 0 < self.ours.error < finer.error:
            return finer.seconds
        fall = max(last.error / finer.error, 2) ** _SLACK
        doublings = math.log(finer.error / self.ours.error, fall)
        return finer.seconds * self._growth(last, finer.steps, finer.cells) ** doublings

    def _growth(self, last: Trial, steps: float, cells: float) -> float:
        power = self.bench.problem.grid.ndim + self.experiment.integrator.takes_own_steps
        return steps / last.steps * (cells / last.cells) ** power

    def _bisect(self, integrator: Integrator, short: Trial, enough: Trial) -> None:
        self.steps_pay |= enough.cells == short.cells
        for _ in range(_BISECTIONS):
            between = math.sqrt(short.steps * enough.steps), math.sqrt(short.cells * enough.cells)
            if self._scheme(integrator, *between) in (short.scheme, enough.scheme):
                return
            trial = self._try(short.family, integrator, *between)
            short, enough = (short, trial) if trial.accurate else (trial, enough)

    def _moves(self, last: Trial) -> Iterator[tuple[float, float]]:
        chooses_steps = self.experiment.integrator.takes_own_steps
        if not chooses_steps:
            yield 2 * last.steps, last.cells
        if self._takes_finer_grids:
            yield last.steps, 2 * last.cells
            if not chooses_steps:
                yield 2 * last.steps, 2 * last.cells

    @cached_property
    def _takes_finer_grids(self) -> bool:
        problem, solver = self.bench.problem, self.experiment.integrator
        if not solver.takes_any_grid or min(problem.grid.points) == 1:
            return False
        finer = Scheme(solver, points=list(problem.grid.refined(2).points))
        try:
            with failures.uncounted("On a finer grid"):
                next(rollout(problem, finer, self.short.u[:1, 0], [1], given=self.short.given[:1]))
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

    def _scheme(self, integrator: Integrator, steps: float, cells: float) -> Scheme:
        problem = self.bench.problem
        points = list(problem.grid.refined(cells).points) if cells > 1 else None
        if integrator.takes_own_steps:
            return Scheme(integrator, dt=problem.dt * self.validation.steps[-1], points=points)
        scheme = Scheme(integrator, dt=problem.dt / steps, points=points)
        dt = scheme.own_dt(problem, self.validation.steps)
        return replace(scheme, dt=dt if dt < problem.dt else None)

    def _try(self, family: str, integrator: Integrator, steps: float, cells: float) -> Trial:
        scheme = self._scheme(integrator, steps, cells)
        self.progress.advance()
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
        outcome = self.bench.run(scheme, truth.u[:, 0], truth.steps, given=truth.given)
        error = self.bench.errors(outcome.u, truth)[outcome.blowup_time.isnan(), 1:].mean().item()
        # A run ends once every sample is lost, and the next one may not be.
        horizon = truth.steps[-1] * self.bench.problem.dt
        share = outcome.blowup_time.nan_to_num(horizon).max().item() / horizon
        return error, outcome.diverged, outcome.seconds / share


def _inaccuracy(trial: Trial) -> tuple[int, float]:
    return trial.diverged, -trial.steps if math.isnan(trial.error) else trial.error


def _cost_ratio(rival: Scheme, ours: Scheme, test: Truth, bench: Bench) -> tuple[float, float]:
    """The ratio, and our seconds for one sample up to the horizon.

    Both are timed warm and in turn, as far as takes the slower of them about a second.
    """
    compiler = Compiler(quiet=True, steps=False)  # the solver is timed as it stands

    def seconds(scheme: Scheme, step: int) -> float:
        return bench.run(scheme, test.u[:, 0], [step], None, test.given, compiler).seconds

    until = test.steps[min(2, len(test.steps) - 1)]
    warm_up = max(seconds(scheme, until) for scheme in (rival, ours))
    until = max(s for s in test.steps if s <= until * max(_SECONDS_OF_TIMING / warm_up, 1))
    pairs = [(seconds(rival, until), seconds(ours, until)) for _ in range(3)]
    each = median(own for _, own in pairs) * test.steps[-1] / until / len(test.u)
    return median(theirs / own for theirs, own in pairs), each
