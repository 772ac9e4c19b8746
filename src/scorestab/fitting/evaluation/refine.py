"""Finding, on a few validation samples, the cheapest way to refine the solver to a given error.

Up to three sequences of refinements compete: of the solver as it stands, of its Richardson
extrapolation, and of the solver with a time filter. The one that promises most is refined next,
until each is accurate enough, has stopped improving, or cannot be the cheapest.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from scorestab._util.progress import Progress
from scorestab.core.scheme import Scheme
from scorestab.data.splits import ReferenceSolutions
from scorestab.data.vetting import failure_on_a_finer_grid
from scorestab.errors import NotApplicableError
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.budget import OutOfCallsError
from scorestab.fitting.evaluation.calibrate import Calibrator
from scorestab.fitting.evaluation.refinements import (
    FINER_GRID,
    FOR_DIFFUSION,
    PLAIN,
    SHORTER_STEP,
    STEP_AND_GRID,
    Halvings,
    RefinementSequence,
)
from scorestab.fitting.evaluation.trial import Trial, reference_trial, run_trial
from scorestab.fitting.experiment import Experiment
from scorestab.integrators import Integrator, Richardson, TimeFilter

_HIGHER_ORDERS = {"Richardson": Richardson, "time filter": TimeFilter}
# Shares of the error that a refinement may leave. One that pays is taken at once. Failing that, one
# that helps will do, since a very crude solver gains little at first.
_PAYS, _HELPS = 0.75, 0.9
_SATURATED_ERROR = 0.5  # past this, a run has lost the solution
_MOST_LEVELS = 12  # ends a search whose error creeps down for ever: it is 4,096 times the work
_OPTIMISM = 1.5  # how much faster an error might yet fall, as a scheme nears its true order
_SECONDS_OF_AN_ESTIMATE = 4.0  # a user waits for it, and a longer search would be more accurate


@dataclass
class Exploration:
    """Refines the solver until it is as accurate as a target, in each way that may be cheapest.

    Attributes:
        calibrator: Fits each refinement's arguments, if the experiment asks for that.
        references: A few validation samples.
        target: The corrected scheme's run on them.
        most_seconds: No run may be expected to take longer.
        seconds_left: For all runs together. Each sequence gets its first refinement regardless.
    """

    experiment: Experiment
    calibrator: Calibrator
    bench: Bench
    references: ReferenceSolutions
    target: Trial
    most_seconds: float
    seconds_left: float
    progress: Progress

    @property
    def solver(self) -> Integrator:
        return self.experiment.integrator

    def run(self) -> list[RefinementSequence]:
        """Explore, and return the sequences, cheapest first. Those that still blow up come last.

        If the bench runs out of calls, the sequences are returned as far as they have come.
        """
        sequences = [self._begin(PLAIN, self.solver)]
        with suppress(OutOfCallsError):
            self._explore(sequences)
        return sorted(sequences, key=self._rank)

    def expected_level(
        self, sequence: RefinementSequence, error: float, optimism: float = 1
    ) -> float:
        """The level at which a sequence should reach `error`, which is near the target's."""
        last = sequence.runs[-1]
        if not last.matches(self.target):
            return last.level if sequence.stalled else sequence.level_for(error, last, optimism)
        if last.level == 0:
            return 0
        coarser = sequence.runs[-2]
        if coarser.diverged:  # stability may begin anywhere between the two
            return last.level - 0.5
        if sequence.reaches_reference(last.level):  # near which the error falls in a line to nil
            return last.level - (error / coarser.error if coarser.error > error else 1)
        return min(max(sequence.level_for(error, coarser), 0), last.level)

    def expected_seconds(self, sequence: RefinementSequence, optimism: float = 1) -> float:
        """What a sequence should cost at the target's error. Infinite if it has stalled short."""
        last = sequence.runs[-1]
        if sequence.stalled and not last.matches(self.target):
            return math.inf
        level = self.expected_level(sequence, self.target.error, optimism)
        return sequence.seconds_at(min(level, _MOST_LEVELS), last)

    def _rank(self, sequence: RefinementSequence) -> tuple[bool, float]:
        still_blows_up = sequence.runs[-1].diverged > self.target.diverged
        return still_blows_up, self.expected_seconds(sequence)

    def _explore(self, sequences: list[RefinementSequence]) -> None:
        """Refine whichever sequence promises most, and append higher orders once they may pay."""
        (plain,) = sequences
        active, tried_higher_orders = [plain], False
        while True:
            # Where a shorter step never helped, neither will a higher order in time. A step that
            # cannot be shortened has no other hope.
            error_may_be_in_time = SHORTER_STEP in plain.refinements or not self.solver.adjustable
            if error_may_be_in_time and not tried_higher_orders:
                tried_higher_orders = True
                for sequence in self._begin_higher_orders():
                    sequences.append(sequence)
                    active.append(sequence)
            active = [sequence for sequence in active if self._may_win(sequence, sequences)]
            if not active:
                return
            likeliest = min(active, key=lambda each: self.expected_seconds(each, _OPTIMISM))
            if not self._refine(likeliest):
                active.remove(likeliest)

    def _begin(self, name: str, integrator: Integrator) -> RefinementSequence:
        """A sequence with its run at level 0."""
        takes_any_factor = self.bench.problem.grid.nearest_factor(1.5) == 1.5
        sequence = RefinementSequence(
            name,
            integrator,
            self.bench.problem,
            self.references.steps,
            reference=plainly_refined_reference(self.experiment),
            whole_factors=bool(self.experiment.calibrate) or not takes_any_factor,
        )
        sequence.runs.append(self._run_at(sequence, 0))
        sequence.stalled = not integrator.adjustable
        return sequence

    def _begin_higher_orders(self) -> Iterator[RefinementSequence]:
        """A sequence for each way of raising the solver's order that applies to it."""
        for name, wrapper in _HIGHER_ORDERS.items():
            try:
                sequence = self._begin(name, wrapper(integrator=self.solver))
            except NotApplicableError:
                continue
            yield sequence

    def _may_win(self, sequence: RefinementSequence, sequences: list[RefinementSequence]) -> bool:
        """Whether refining a sequence further could give the cheapest scheme that is accurate."""
        if sequence.stalled or len(sequence.refinements) == _MOST_LEVELS:
            return False
        # The plain solver is refined once even if it is accurate here, since the test samples may
        # need more than these do.
        if sequence.name == PLAIN and not sequence.refinements:
            return True
        accurate = [each for each in sequences if each.runs[-1].matches(self.target)]
        if sequence in accurate:
            return False
        # It must undercut the cheapest accurate scheme, both as it stands and at the target's
        # error. For that, its error may fall `_OPTIMISM` times as fast as it has so far. Before its
        # first refinement it has shown no rate, and gets the benefit of the doubt.
        least_seconds = sequence.runs[-1].seconds
        if sequence.refinements:
            least_seconds = max(self.expected_seconds(sequence, _OPTIMISM), least_seconds)
        return least_seconds < min(map(self.expected_seconds, accurate), default=math.inf)

    def _refine(self, sequence: RefinementSequence) -> bool:
        """Add the first refinement that pays, or else a lesser one. Return False if none does."""
        last, level = sequence.runs[-1], len(sequence.refinements) + 1
        most_seconds = self.most_seconds
        if sequence.refinements:
            most_seconds = min(most_seconds, self.seconds_left)

        tried: dict[Halvings, Trial] = {}
        could_afford_all = True
        for refinement in self._candidates(sequence, tried):
            candidate = replace(sequence, refinements=[*sequence.refinements, refinement])
            seconds = candidate.seconds_at(level, last)
            if candidate.reaches_reference(level):  # whose error is known without a run
                sequence.extend(refinement, Trial(candidate.scheme(level), 0.0, 0, seconds, level))
                return True
            if seconds > most_seconds or candidate.overshoots_reference(level):
                could_afford_all = False
                continue
            run = tried[refinement] = self._run_at(candidate, level)
            # Any gain will do if it reaches the target.
            if run.improves_on(last, share=1 if run.matches(self.target) else _PAYS):
                sequence.extend(refinement, run)
                return True

        if lesser := _lesser_refinement(sequence, tried):
            sequence.extend(lesser, tried[lesser])
            return True
        sequence.stalled = could_afford_all
        return False

    def _candidates(
        self, sequence: RefinementSequence, tried: dict[Halvings, Trial]
    ) -> Iterator[Halvings]:
        """The refinements to try, in order. The caller adds each one's run to `tried` meanwhile."""
        # What paid last is likeliest to pay again, unless it was taken blindly after a blow-up.
        repeated = None
        if sequence.refinements and not sequence.runs[-2].diverged:
            repeated = sequence.refinements[-1]
            yield repeated
        yield from (refinement for refinement in self._possible if refinement != repeated)
        # A finer grid that blows up even at half the step is the mark of explicit diffusion.
        if STEP_AND_GRID in tried and tried[STEP_AND_GRID].diverged and repeated != FOR_DIFFUSION:
            yield FOR_DIFFUSION

    @cached_property
    def _possible(self) -> list[Halvings]:
        """The usual refinements that the solver can take, cheapest first."""
        if self.solver.takes_own_steps:
            return [FINER_GRID] if self._takes_finer_grids() else []
        if self._takes_finer_grids():
            return [SHORTER_STEP, FINER_GRID, STEP_AND_GRID]
        return [SHORTER_STEP]

    def _takes_finer_grids(self) -> bool:
        problem, u0 = self.bench.problem, self.references.u[:, 0]
        if not self.solver.takes_any_grid or min(problem.grid.shape) == 1:
            return False
        return not failure_on_a_finer_grid(problem, self.solver, u0, self.references.setting)

    def _run_at(self, sequence: RefinementSequence, level: int) -> Trial:
        scheme = self.calibrator.fitted(sequence.scheme(level))
        run = run_trial(self.bench, scheme, self.references)
        self.seconds_left -= run.seconds_spent
        self.progress.advance()
        return run._replace(level=level)


def plainly_refined_reference(experiment: Experiment) -> Scheme | None:
    """The reference scheme, if it is the solver at a shorter step or finer grid, and no more."""
    settings = experiment.data.reference
    if not (settings and experiment.refines_its_solver):
        return None
    return None if settings.extrapolate or settings.stabilizers else experiment.reference


def _lesser_refinement(
    sequence: RefinementSequence, tried: dict[Halvings, Trial]
) -> Halvings | None:
    """The refinement to take where none of those that were tried paid, if any is worth taking."""
    last = sequence.runs[-1]
    worthwhile = [refinement for refinement, run in tried.items() if run.improves_on(last, _HELPS)]
    # A solver that has lost the solution may need several halvings to show any gain. So the plain
    # solver goes on while its error is saturated, by any refinement that does not blow up.
    if not worthwhile and sequence.name == PLAIN and last.error > _SATURATED_ERROR:
        worthwhile = [refinement for refinement, run in tried.items() if not run.diverged]
    return next(iter(worthwhile), None)


class RefinementEstimate(NamedTuple):
    """What it should cost to refine the solver to some error.

    Attributes:
        seconds: The time of the cheapest way. It is infinite if no refinement was seen to help.
        runs: Every run of the solver, bare or refined, that the search kept.
    """

    seconds: float
    runs: list[Trial]


def estimate_refinement(
    experiment: Experiment,
    bench: Bench,
    references: ReferenceSolutions,
    target: Trial,
    progress: Progress,
) -> RefinementEstimate:
    """Estimate, in a few seconds, what the solver costs when it is as accurate as `target`.

    The estimate is extrapolated, so `target` may be an error that no run has reached. The runs of
    the solver are charged to the bench. The one step that times the reference scheme is not.
    Arguments that are to be calibrated get only a guess.
    """
    exploration = Exploration(
        experiment,
        Calibrator(experiment, bench),
        bench,
        references,
        target,
        math.inf,
        _SECONDS_OF_AN_ESTIMATE,
        progress,
    )
    seconds, runs = [], []
    for sequence in exploration.run():
        runs += [run for run in sequence.runs if run.errors]
        # Extrapolation counts only once a refinement has shown how fast the error falls.
        if sequence.refinements or sequence.runs[0].matches(target):
            seconds.append(exploration.expected_seconds(sequence))
    if reference := reference_trial(experiment, replace(bench, charge=None), references):
        seconds.append(reference.seconds)
    return RefinementEstimate(min(seconds, default=math.inf), runs)
