"""Finding, on validation samples, the ways of refining the user's solver that pay."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from scipy.fft import next_fast_len

from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.data.generate import coarser
from scorestab.data.splits import Truth
from scorestab.data.vetting import failure_on_a_finer_grid
from scorestab.errors import NotApplicableError
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.budget import OutOfCallsError
from scorestab.fitting.experiment import Experiment
from scorestab.integrators import Integrator, Richardson, TimeFilter
from scorestab.problem import Problem

PLAIN = "refined"  # the family of the solver as it stands
# A move that leaves this share of the error is taken at once. Failing that, one that leaves the
# second will do, since a very crude solver gains little at first.
_PAYS, _HELPS = 0.75, 0.9
# Past this error a run has lost the solution, and may need several halvings to show any gain.
_SATURATED = 0.5
_MOST_MOVES = 12
_OPTIMISM = 1.5  # how much faster a family's error might yet fall, as it nears its true order
# Halvings of the error for each move: at a contact discontinuity, and at third order. A run that
# does better has hit a lucky step, such as upwinding's at a Courant number of 1.
_LEAST_RATE, _MOST_RATE = 0.5, 3


class Move(NamedTuple):
    """How many times the time step and the spacing are halved."""

    step: float
    spacing: float


_FOR_DIFFUSION = Move(2, 1)  # an explicit step is stable only if it shrinks as the spacing squared


class Trial(NamedTuple):
    """A scheme's mean error, its count of diverged samples, and its time to the horizon.

    Attributes:
        level: How far along its family's moves the scheme is. It need not be a whole number.
        share_run: How much of that time was spent, since a run ends once every sample is lost.
    """

    scheme: Scheme
    error: float
    diverged: int
    seconds: float
    level: float = 0
    share_run: float = 1

    def matches(self, target: "Trial") -> bool:
        """Whether it is at least as accurate. A lost sample outweighs any error."""
        if self.diverged != target.diverged:
            return self.diverged < target.diverged
        return not self.error > target.error

    def cuts(self, coarser: "Trial", share: float) -> bool:
        """Whether it leaves less than that share of the error. After a blow-up, anything might."""
        return bool(coarser.diverged) or (not self.diverged and self.error < share * coarser.error)


def measured(bench: Bench, scheme: Scheme, truth: Truth, compiler: Compiler | None = None) -> Trial:
    """Run `scheme` once from the initial states of `truth`, after a step that warms it up."""
    # A solver may compile itself when it first meets a grid.
    bench.run(replace(scheme, dt=None), truth.u[:1, 0], [1], None, truth.given[:1], compiler)
    outcome = bench.run(scheme, truth.u[:, 0], truth.steps, None, truth.given, compiler)
    error = bench.errors(outcome.u, truth)[outcome.blowup_time.isnan(), 1:].mean().item()
    horizon = truth.steps[-1] * bench.problem.dt
    share_run = outcome.blowup_time.nan_to_num(horizon).max().item() / horizon
    return Trial(scheme, error, outcome.diverged, outcome.seconds / share_run, share_run=share_run)


def in_words(scheme: Scheme) -> str:
    """A refinement as a sentence calls it, such as "the solver at dt = 0.01 on 128 points"."""
    integrator, words = scheme.integrator, ["the solver"]
    if isinstance(integrator, Richardson | TimeFilter):
        words.append("extrapolated" if isinstance(integrator, Richardson) else "with a time filter")
    if scheme.dt and not integrator.takes_own_steps:
        words.append(f"at dt = {scheme.dt:.3g}")
    if isinstance(scheme.points, list):
        words.append(f"on {' × '.join(map(str, scheme.points))} points")
    return " ".join(words) if words[1:] else "the bare solver"


def reference_run(experiment: Experiment, bench: Bench, truth: Truth) -> Trial | None:
    """The reference as a rival with no error, if it is the user's own solver refined.

    No corrector can be truly more accurate, so its cost is a ceiling on the speed-up. It is timed
    for one of the problem's steps, and scaled up.
    """
    settings, scheme, problem = experiment.data.reference, experiment.reference, bench.problem
    if not (settings and scheme and experiment.refines_its_solver):
        return None
    schemes = [scheme, coarser(scheme, problem, truth.steps)] if settings.extrapolate else [scheme]
    one_step = Truth(truth.u[:, :2], [0, 1], truth.given)
    seconds = sum(measured(bench, each, one_step).seconds for each in schemes)
    return Trial(scheme, 0.0, 0, seconds * truth.steps[-1])


@dataclass(eq=False)
class Family:
    """One integrator at ever finer steps and grids.

    Attributes:
        frames: The problem's steps at which errors are measured, and on which a scheme must land.
        moves: Those that paid, from each level to the next. Past them, the last one repeats.
        runs: One at each level, on validation samples.
        stalled: Whether no further move helps.
    """

    name: str
    integrator: Integrator
    problem: Problem
    frames: list[int]
    moves: list[Move] = field(default_factory=list)
    runs: list[Trial] = field(default_factory=list)
    stalled: bool = False

    def scheme(self, level: float) -> Scheme:
        """The scheme at that level, its step shortened if it would miss a frame."""
        problem, halvings = self.problem, self._halvings(level)
        grid = problem.grid.refined(2**halvings.spacing)
        # A large prime factor would slow an FFT severalfold, and so inflate the speed-up.
        if halvings.spacing % 1 and grid != problem.grid and all(grid.periodic):
            grid = grid.with_points([next_fast_len(n) for n in grid.points])
        points = None if grid == problem.grid else list(grid.points)
        if self.integrator.takes_own_steps:  # it does best in one long call
            return Scheme(self.integrator, dt=problem.dt * self.frames[-1], points=points)
        scheme = Scheme(self.integrator, dt=problem.dt / 2**halvings.step, points=points)
        dt = scheme.own_dt(problem, self.frames)
        return replace(scheme, dt=dt if dt < problem.dt else None)

    def seconds_at(self, level: float, known: Trial) -> float:
        """The time at that level, if it grows from the `known` run's as the work does."""
        power = self.problem.grid.ndim + self.integrator.takes_own_steps
        new, old = self._halvings(level), self._halvings(known.level)
        return known.seconds * 2 ** (new.step - old.step + power * (new.spacing - old.spacing))

    def level_for(self, error: float, known: Trial, optimism: float = 1) -> float:
        """The level with that error, if it falls from the `known` run's as it did on validation."""
        if known.diverged or not (known.error > 0 and error > 0):
            return known.level + 1
        return known.level + math.log2(known.error / error) / (
            optimism * self._rate(known.level + 1)
        )

    def _rate(self, level: float) -> float:
        """How many times the error halves in the move that leads to that level, or the last."""
        top = min(max(math.floor(level), 1), len(self.runs) - 1)
        coarser, finer = self.runs[top - 1], self.runs[top]
        if top == 0 or coarser.diverged or not finer.error > 0:
            return self.integrator.order or 1
        return min(max(math.log2(coarser.error / finer.error), _LEAST_RATE), _MOST_RATE)

    def _halvings(self, level: float) -> Move:
        first = Move(0, 1) if self.integrator.takes_own_steps else Move(1, 0)
        moves, step, spacing = self.moves or [first], 0.0, 0.0
        for n in range(math.ceil(level)):
            move, share = moves[min(n, len(moves) - 1)], min(level - n, 1)
            step, spacing = step + share * move.step, spacing + share * move.spacing
        return Move(step, spacing)


@dataclass
class Exploration:
    """Refines each family until it is as accurate as `target`, or cannot be the cheapest that is.

    Attributes:
        truth: A few validation samples.
        target: The corrected scheme's run on them.
        most_seconds: No run may be expected to take longer.
        allowance: The seconds for all runs together. Each family gets its first move regardless.
    """

    solver: Integrator
    bench: Bench
    truth: Truth
    target: Trial
    most_seconds: float
    allowance: float
    progress: Progress

    def families(self) -> list[Family]:
        """The families that apply, cheapest first. Those that still blow up come last."""
        families = [self._begin(PLAIN, self.solver)]
        with suppress(OutOfCallsError):
            self._explore(families)
        families.sort(key=self.expected_seconds)
        return sorted(families, key=lambda family: family.runs[-1].diverged > self.target.diverged)

    def _explore(self, families: list[Family]) -> None:
        """Go on with whichever family promises most, and add the higher orders if they may pay."""
        (plain,), active = families, list(families)
        higher_orders = {"Richardson": Richardson, "time filter": TimeFilter}
        while True:
            # Where a shorter step never helped, neither will a higher order in time.
            if Move(1, 0) in plain.moves or not self.solver.adjustable:
                for name in list(higher_orders):
                    with suppress(NotApplicableError):
                        wrapped = higher_orders.pop(name)(integrator=self.solver)
                        families.append(self._begin(name, wrapped))
                        active.append(families[-1])
            active = [family for family in active if self._may_win(family, families)]
            if not active:
                return
            family = min(active, key=lambda family: self.expected_seconds(family, _OPTIMISM))
            if not self._refine(family):
                active.remove(family)

    def expected_level(self, family: Family, error: float, optimism: float = 1) -> float:
        """Where the family should reach that error."""
        last = family.runs[-1]
        if not last.matches(self.target):
            return last.level if family.stalled else family.level_for(error, last, optimism)
        if last.level == 0 or family.runs[-2].diverged:  # stability may begin anywhere between
            return max(last.level - 0.5, 0)
        return min(max(family.level_for(error, family.runs[-2]), 0), last.level)

    def expected_seconds(self, family: Family, optimism: float = 1) -> float:
        """What the family should cost at the target's error."""
        if family.stalled and not family.runs[-1].matches(self.target):
            return math.inf
        level = min(self.expected_level(family, self.target.error, optimism), _MOST_MOVES)
        return family.seconds_at(level, family.runs[-1])

    def _begin(self, name: str, integrator: Integrator) -> Family:
        family = Family(name, integrator, self.bench.problem, self.truth.steps)
        family.runs.append(self._run(family, 0))
        family.stalled = not integrator.adjustable
        return family

    def _may_win(self, family: Family, families: list[Family]) -> bool:
        if family.stalled or len(family.moves) == _MOST_MOVES:
            return False
        if family.name == PLAIN and not family.moves:  # the test samples may need more than these
            return True
        matching = [other for other in families if other.runs[-1].matches(self.target)]
        cheapest = min(map(self.expected_seconds, matching), default=math.inf)
        # A family that has made no move has shown no rate, and so might win.
        promise = self.expected_seconds(family, _OPTIMISM) if family.moves else 0
        return family not in matching and max(promise, family.runs[-1].seconds) < cheapest

    def _refine(self, family: Family) -> bool:
        """Add the move that pays: of the step, or else the spacing, or both. False if none does."""
        last, level = family.runs[-1], len(family.moves) + 1
        most = min(self.most_seconds, self.allowance if family.moves else math.inf)
        tried: dict[Move, Trial] = {}
        too_costly = False
        # What paid last time is likeliest to pay again, unless it was made blindly after a blow-up.
        paid = family.moves[-1:] if len(family.runs) > 1 and not family.runs[-2].diverged else []
        for move in dict.fromkeys([*paid, *self._moves]):
            both = tried.get(Move(1, 1))
            if move == _FOR_DIFFUSION and move not in paid and not (both and both.diverged):
                continue
            candidate = replace(family, moves=[*family.moves, move])
            if candidate.seconds_at(level, last) > most:
                too_costly = True
                continue
            tried[move] = run = self._run(candidate, level)
            if run.cuts(last, _PAYS) or (run.matches(self.target) and run.cuts(last, 1)):
                return self._take(family, move, run)
        for move, run in tried.items():
            if run.cuts(last, _HELPS):
                return self._take(family, move, run)
        for move, run in tried.items():
            if family.name == PLAIN and last.error > _SATURATED and not run.diverged:
                return self._take(family, move, run)
        family.stalled = not too_costly
        return False

    @staticmethod
    def _take(family: Family, move: Move, run: Trial) -> bool:
        family.moves.append(move)
        family.runs.append(run)
        return True

    def _run(self, family: Family, level: int) -> Trial:
        run = measured(self.bench, family.scheme(level), self.truth)
        self.allowance -= run.seconds * run.share_run
        self.progress.advance()
        return run._replace(level=level)

    @cached_property
    def _moves(self) -> list[Move]:
        moves = (
            [Move(0, 1)]
            if self.solver.takes_own_steps
            else [Move(1, 0), Move(0, 1), Move(1, 1), _FOR_DIFFUSION]
        )
        return moves if self._takes_finer_grids() else [m for m in moves if not m.spacing]

    def _takes_finer_grids(self) -> bool:
        problem, truth = self.bench.problem, self.truth
        if not self.solver.takes_any_grid or min(problem.grid.points) == 1:
            return False
        return not failure_on_a_finer_grid(problem, self.solver, truth.u[:, 0], truth.given)
