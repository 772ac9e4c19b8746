"""The speed-up: what the user's solver costs when it is refined to the corrector's error.

1. A few validation samples show which refinements pay (`refine.Exploration`).
2. The corrected solver and the refined ones then run on the test samples, until one is just as
   accurate (`_Contest`). The solver is timed as it stands, and the correction in C if it can be.
3. The cost at equal error is interpolated between the runs on either side of it (`Bracket`).

If the experiment calibrates the solver, each refinement is fitted to training data before it runs.

Every figure comes from the runs on the test samples, so that the verdict's sentence, its table and
the report's first plot rest on the same numbers.
"""

import math
from dataclasses import dataclass, field, replace
from statistics import median
from typing import NamedTuple

from scorestab._util.devices import device_name
from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.data.splits import ReferenceSolutions, Splits
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.bracket import Bracket, share_of_the_way
from scorestab.fitting.evaluation.calibrate import Calibrator
from scorestab.fitting.evaluation.describe import describe_refinement, describe_scheme
from scorestab.fitting.evaluation.refine import Exploration
from scorestab.fitting.evaluation.refinements import PLAIN, RefinementSequence
from scorestab.fitting.evaluation.results import RefinementRun, Speedup, median_of, worst_of
from scorestab.fitting.evaluation.trial import Trial, reference_trial, run_trial
from scorestab.fitting.experiment import Experiment

_CORRECTOR, _REFERENCE = "corrector", "reference"  # named in the results beside the sequences

# How the time is spent. More samples give steadier errors, and leave time for fewer runs.
_EXPLORED_SAMPLES = 4
_FEWEST_TEST_SAMPLES = 4
_SHARE_OF_EXPLORING = 0.3
_SHARE_OF_FIRST_RUN = 0.45  # of the likeliest rival, on the test samples
_SHARE_OF_A_CALIBRATION = 0.25  # for each refinement, on top of the time for the runs themselves
_OVERDRAFT = 2  # times the seconds that are left, since a late figure is better than a bound

# Which rivals run on the test samples. Both factors allow for the roughness of a predicted cost.
_WORTH_A_RUN = 2
_NEARLY_AS_COSTLY = 2.5

# How a sequence closes in on the corrector's error.
_AIM = 0.9  # of that error, so that one run is usually enough to pass it
_CLOSE = 0.75  # a run with this share of that error is near enough to interpolate from
_MOST_RUNS = 5  # for each sequence; more would sharpen the figure, and take longer
_LEAST_CHANGE = 0.2  # of the level from run to run: about 15% more work, for a shorter step
_MOST_CHANGE = 2  # levels, so that a poor extrapolation does not buy a very costly run

_SECONDS_OF_TIMING = 1.0  # the time of a shorter run is too noisy to take from one pass
_REPEATED_TIMINGS = 3  # the fewest whose median ignores one disturbance


@dataclass(frozen=True)
class MeasuredSpeedup:
    """The comparison with the refined solver.

    Attributes:
        runs: Those on which it rests: the corrected solver, the bare one, and its refinements.
        seconds_saved: By one corrected sample, up to the horizon.
    """

    speedup: Speedup
    runs: list[RefinementRun]
    seconds_saved: float


class Finished(NamedTuple):
    """Runs of the whole test set that are at hand. Each of their samples took as long as any."""

    corrected: Trial | None = None
    bare: Trial | None = None


_NONE_FINISHED = Finished()


def measure_speedup(
    experiment: Experiment,
    corrected: Scheme,
    splits: Splits,
    bench: Bench,
    compiler: Compiler | None = None,
    allowance: float = math.inf,
    finished: Finished = _NONE_FINISHED,
) -> MeasuredSpeedup:
    """Compare a corrected scheme with the solver that is refined to the same error.

    Args:
        compiler: For the correction. The solver is timed as it stands.
        allowance: About how many seconds the rivals' runs may take.
        finished: The runs that need not be made again.
    """
    solver, test = experiment.integrator, splits.test
    explored = splits.validation.first(min(experiment.search.samples, _EXPLORED_SAMPLES))
    # A solver that chooses its own steps smears least in one long call. So it is refined in space
    # alone, runs to the horizon in one call, and every scheme is judged there.
    if solver.takes_own_steps:
        explored, test, finished = explored.ends(), test.ends(), _NONE_FINISHED
    calibrator = Calibrator(experiment, bench, splits.train[0], _SHARE_OF_A_CALIBRATION * allowance)
    contest = _Contest(experiment, calibrator, bench, test, corrected, compiler, finished)
    contest.most_cost = experiment.compare.refine * max(contest.cost(contest.bare), 1)

    with Progress("Refining the solver", None) as progress:
        if contest.bare.matches(contest.target):
            return contest.result()
        # No refinement need cost more than the reference, if that is itself the solver refined.
        reference = reference_trial(experiment, bench, test)
        reference_cost = contest.cost(reference) if reference else math.inf
        contest.most_cost = min(contest.most_cost, reference_cost)

        target = run_trial(bench, corrected, explored, compiler)
        most_seconds, seconds = contest.most_cost * target.seconds, _SHARE_OF_EXPLORING * allowance
        exploration = Exploration(
            experiment, calibrator, bench, explored, target, most_seconds, seconds, progress
        )
        rivals = [_Rival.foreseen(sequence, exploration) for sequence in exploration.run()]

        contest = contest.affordable_for(rivals[0], _SHARE_OF_FIRST_RUN * allowance)
        contest.seconds_left = (1 - _SHARE_OF_EXPLORING) * allowance
        contest.hold(rivals, progress)
        if reference:
            contest.admit_reference(reference, reference_cost)
    return contest.result()


class _Rival(NamedTuple):
    """A sequence of refinements, and what the validation samples foretell of it.

    Costs are relative to the corrected scheme's, and so carry over to the test samples.

    Attributes:
        level: Where it should be a little more accurate than the corrected scheme.
        cost: What it should cost at equal error.
        cost_of_first_run: What its first run on the test samples should cost.
        cost_of_last_run: What its finest run on validation cost.
    """

    sequence: RefinementSequence
    level: float
    cost: float
    cost_of_first_run: float
    cost_of_last_run: float

    @staticmethod
    def foreseen(sequence: RefinementSequence, exploration: Exploration) -> "_Rival":
        target, last = exploration.target, sequence.runs[-1]
        level = exploration.expected_level(sequence, _AIM * target.error)
        seconds = first_seconds = exploration.expected_seconds(sequence)
        if sequence.reference:
            level = _short_of_the_reference(sequence, level)
            first_seconds = min(seconds, sequence.seconds_at(level, last))
        return _Rival(
            sequence,
            level=level,
            cost=seconds / target.seconds,
            cost_of_first_run=first_seconds / target.seconds,
            cost_of_last_run=last.seconds / target.seconds,
        )


@dataclass
class _Contest:
    """The corrected scheme and its rivals, on the same test samples.

    Making one runs the corrected scheme and the bare solver, unless those runs are `finished`.

    Attributes:
        most_cost: No rival is run that would cost more than this many times the corrected scheme.
        seconds_left: For the rivals' runs.
        target: The corrected scheme's run.
        bare: The bare solver's run.
        runs: The runs of each sequence by its name, coarsest first.
        next_to_reference: The run of a sequence that is still too coarse, and that nothing but the
            reference would refine.
    """

    experiment: Experiment
    calibrator: Calibrator
    bench: Bench
    references: ReferenceSolutions
    corrected: Scheme
    compiler: Compiler | None
    finished: Finished
    most_cost: float = math.inf
    seconds_left: float = math.inf
    target: Trial = field(init=False)
    bare: Trial = field(init=False)
    runs: dict[str, list[Trial]] = field(init=False)
    next_to_reference: Trial | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        solver = self.experiment.integrator
        plain = RefinementSequence(PLAIN, solver, self.bench.problem, self.references.steps)
        self.target = self._timed(self.corrected, self.finished.corrected)
        self.bare = self._timed(self.calibrator.fitted(plain.scheme(0)), self.finished.bare)
        self.runs = {PLAIN: [self.bare]}

    def cost(self, run: Trial) -> float:
        """A run's time, over the corrected scheme's."""
        return run.seconds / self.target.seconds

    def affordable_for(self, rival: _Rival, seconds: float) -> "_Contest":
        """The contest on as many of the first samples as a rival can run in that many seconds."""
        every_sample = len(self.references.u)
        seconds_for_all = min(rival.cost_of_first_run, self.most_cost) * self.target.seconds
        samples = max(int(every_sample * min(seconds / seconds_for_all, 1)), _FEWEST_TEST_SAMPLES)
        if samples >= every_sample:
            return self
        return replace(self, references=self.references.first(samples))

    def hold(self, rivals: list[_Rival], progress: Progress) -> None:
        """Run the likeliest rival, and each other that is not expected to cost far more."""
        likeliest, *others = rivals
        self._close_in(likeliest, progress)
        for rival in others:
            if rival.cost < _WORTH_A_RUN * self._least_cost():
                self._close_in(rival, progress)

    def admit_reference(self, reference: Trial, cost: float) -> None:
        """Count the reference as a rival, if the search has come near it.

        If the search ended far below it, a far cheaper refinement might be as accurate, and the
        reference would inflate the speed-up.
        """
        seconds = cost * self.target.seconds
        is_near = seconds < _NEARLY_AS_COSTLY * max(run.seconds for run in self._every_run())
        if is_near or self.next_to_reference:
            self.runs[_REFERENCE] = [reference._replace(seconds=seconds)]

    def result(self) -> MeasuredSpeedup:
        """The speed-up, from the runs so far."""
        speedup = self._speedup()
        runs = [
            RefinementRun(
                family=name,
                scheme=describe_scheme(run.scheme),
                error=run.error,
                diverged=run.diverged,
                cost=self.cost(run),
                median_error=median_of(run.errors),
                worst_error=worst_of(run.errors),
                arguments=self._fitted_arguments(name, run),
            )
            for name, trials in {_CORRECTOR: [self.target], **self.runs}.items()
            for run in trials
        ]
        seconds_saved = (speedup.times - 1) * self.target.seconds / speedup.samples
        return MeasuredSpeedup(speedup, runs, seconds_saved)

    def _speedup(self) -> Speedup:
        name = min(self.runs, key=lambda name: self._bracket(name).cost)
        cheapest = self._bracket(name)
        beats_bare_solver = not self.bare.matches(self.target)
        if not beats_bare_solver:
            # Then there is no speed-up, whatever the noise in the timings says.
            name, rival, times = PLAIN, self.bare, min(self.cost(self.bare), 1.0)
        elif cheapest.accurate:
            rival, times = cheapest.accurate, cheapest.cost
        else:
            # No run is accurate, so the figure is a lower bound. It is the cost of the most
            # accurate run, and not of the costliest, since a wasteful scheme would inflate it.
            rival = min(self._every_run(), key=_inaccuracy)
            times = self.cost(rival)
        arguments = self._fitted_arguments(name, rival)
        in_words = describe_refinement(rival.scheme, calibrated=bool(arguments))
        return Speedup(
            times=times,
            rival=describe_scheme(rival.scheme),
            rival_in_words="the reference" if name == _REFERENCE else in_words,
            bound=cheapest.accurate is None,
            error=self.target.error,
            rival_error=rival.error,
            samples=len(self.references.u),
            beats_bare_solver=beats_bare_solver,
            interpolated=beats_bare_solver and cheapest.interpolates,
            last_time_only=self.experiment.integrator.takes_own_steps,
            median_error=median_of(self.target.errors),
            worst_error=worst_of(self.target.errors),
            rival_median_error=median_of(rival.errors),
            rival_worst_error=worst_of(rival.errors),
            rival_arguments=arguments,
            device=device_name(self.bench.device),
        )

    def _fitted_arguments(self, name: str, run: Trial) -> dict[str, float]:
        """The values that were fitted for a run of the sequence `name`."""
        return {} if name in (_CORRECTOR, _REFERENCE) else self.calibrator.arguments_of(run.scheme)

    def _close_in(self, rival: _Rival, progress: Progress) -> None:
        """Run a rival at one level after another, until it is just as accurate as the target."""
        sequence = replace(rival.sequence, frames=self.references.steps)
        runs = self.runs.setdefault(sequence.name, [])
        # The time of each run is predicted from the one before, and the first from validation.
        latest = sequence.runs[-1]._replace(seconds=rival.cost_of_last_run * self.target.seconds)
        wanted: float | None = rival.level
        for _ in range(_MOST_RUNS):
            level = None if wanted is None else self._level_to_run(sequence, wanted, latest)
            if level is None:
                break
            scheme = self.calibrator.fitted(sequence.scheme(level))
            latest = self._timed(scheme)._replace(level=level)
            runs.append(latest)
            runs.sort(key=lambda run: run.level)
            self.seconds_left -= latest.seconds_spent
            progress.advance()
            wanted = self._next_level(sequence)

        finest, accurate, *_ = self._bracket(sequence.name)
        if sequence.name == PLAIN and not accurate:
            level = self._first_new_level(sequence, finest.level)
            if level is not None and sequence.reaches_reference(level):
                self.next_to_reference = finest

    def _next_level(self, sequence: RefinementSequence) -> float | None:
        """Where to run next. None if the sequence is known well enough, or has stalled."""
        bracket = self._bracket(sequence.name)
        too_coarse, accurate, target, _ = bracket
        if accurate is None:
            return self._level_beyond(sequence, too_coarse)
        gap, aim = accurate.level - too_coarse.level, _AIM * target.error
        if accurate.error > _CLOSE * target.error or gap < _LEAST_CHANGE:
            return None
        if bracket.interpolates:
            return too_coarse.level + gap * share_of_the_way(too_coarse, accurate, aim)
        # The coarser run blew up, so bisect for the limit of stability. Go back by one level at
        # most, and not to where the error should be too large anyway.
        halfway = too_coarse.level + gap / 2
        return max(halfway, sequence.level_for(aim, accurate), accurate.level - 1)

    def _level_beyond(self, sequence: RefinementSequence, finest: Trial) -> float | None:
        """Where a sequence should be accurate, though no run is yet. None if it has stalled."""
        aim, runs = _AIM * self.target.error, self.runs[sequence.name]
        change = sequence.level_for(aim, finest) - finest.level
        if len(runs) > 1:
            coarser = runs[-2]
            if not finest.improves_on(coarser):
                return None
            # Two runs on the test samples know the rate better than validation does.
            if not coarser.diverged and min(finest.error, aim) > 0:
                gap = finest.level - coarser.level
                change = (share_of_the_way(coarser, finest, aim) - 1) * gap
        return finest.level + min(max(change, _LEAST_CHANGE), _MOST_CHANGE)

    def _level_to_run(
        self, sequence: RefinementSequence, wanted: float, known: Trial
    ) -> float | None:
        """A level near the wanted one that is affordable, new and of use, if there is any.

        Its time is predicted from the `known` run's.
        """

        def too_costly(level: float) -> bool:
            is_too_slow = sequence.seconds_at(level, known) > self._most_seconds()
            return level > 0 and (is_too_slow or _short_of_the_reference(sequence, level) < level)

        # A sequence that has stalled gains nothing past the levels that it has.
        level = min(wanted, len(sequence.refinements)) if sequence.stalled else wanted
        while too_costly(level):
            level = max(level - _LEAST_CHANGE, 0)

        # While no run is accurate, only one that is finer than them all is of use.
        runs = self.runs[sequence.name]
        if runs and not self._bracket(sequence.name).accurate and level <= runs[-1].level:
            if sequence.stalled or level < runs[-1].level:
                return None
            level += _LEAST_CHANGE

        new_level = self._first_new_level(sequence, level)
        return None if new_level is None or too_costly(new_level) else new_level

    def _first_new_level(self, sequence: RefinementSequence, level: float) -> float | None:
        """The first level from this one on whose scheme has not run, short of an accurate run.

        Steps and points come in whole numbers, so nearby levels may give the same scheme.
        """
        accurate = self._bracket(sequence.name).accurate
        already_run = [_resolution(run.scheme) for run in self.runs[sequence.name]]
        while _resolution(sequence.scheme(level)) in already_run:
            level += _LEAST_CHANGE
            if sequence.stalled or (accurate and level >= accurate.level):
                return None
        return level

    def _most_seconds(self) -> float:
        """What the next run may take. Until some rival is accurate, it may overdraw the time."""
        overdraft = 1 if math.isfinite(self._least_cost()) else _OVERDRAFT
        return min(self.most_cost * self.target.seconds, overdraft * self.seconds_left)

    def _least_cost(self) -> float:
        """The cheapest rival's cost at the target's error. Infinite while none is accurate."""
        return min(self._bracket(name).cost for name in self.runs)

    def _bracket(self, name: str) -> Bracket:
        if name == _REFERENCE and self.next_to_reference:
            (reference,) = self.runs[name]
            return Bracket(self.next_to_reference, reference, self.target, ends_at_reference=True)
        too_coarse = self.bare
        for run in self.runs[name]:
            if run.matches(self.target):
                return Bracket(too_coarse, run, self.target)
            too_coarse = run
        return Bracket(too_coarse, None, self.target)

    def _every_run(self) -> list[Trial]:
        return [run for runs in self.runs.values() for run in runs]

    def _timed(self, scheme: Scheme, finished: Trial | None = None) -> Trial:
        """A scheme's run. If it is short, its time is the median of a few that keep no frames."""
        references, compiler = self.references, self.compiler
        if finished and finished.seconds > _SECONDS_OF_TIMING:
            return finished.first(len(references.u))
        run = run_trial(self.bench, scheme, references, compiler)
        if run.seconds > _SECONDS_OF_TIMING or run.diverged == len(references.u):
            return run
        u0, horizon = references.u[:, 0], references.steps[-1:]
        timings = [
            self.bench.run(
                scheme, u0, horizon, setting=references.setting, compiler=compiler
            ).seconds
            for _ in range(_REPEATED_TIMINGS)
        ]
        return run._replace(seconds=median(timings))


def _short_of_the_reference(sequence: RefinementSequence, level: float) -> float:
    """The level, lowered until it is coarser than the reference, which never needs to be run."""
    while level > 0 and (sequence.reaches_reference(level) or sequence.overshoots_reference(level)):
        level = max(level - _LEAST_CHANGE, 0)
    return level


def _resolution(scheme: Scheme) -> tuple[object, ...]:
    return scheme.dt, scheme.points, scheme.refine


def _inaccuracy(run: Trial) -> tuple[int, float]:
    """A key that ranks runs by lost samples and then by error. Of total losses, the finest wins."""
    return run.diverged, -run.level if math.isnan(run.error) else run.error
