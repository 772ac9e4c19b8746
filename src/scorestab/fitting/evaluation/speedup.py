"""The speed-up: what the user's own solver costs, refined to the corrector's error.

Validation samples say how to refine the solver. Every figure then comes from runs on the test
samples, so that the sentence, the plot and the table rest on the same numbers.
"""

import math
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any, NamedTuple

from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.data.splits import Splits, Truth
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.methods import summary
from scorestab.fitting.evaluation.refine import (
    PLAIN,
    Exploration,
    Family,
    Trial,
    in_words,
    measured,
    reference_run,
)
from scorestab.fitting.experiment import Experiment

REFERENCE = "reference"
_EXPLORED_SAMPLES = 4
_FEWEST_TEST_SAMPLES = 4
# Of the time allowed: for exploring, and for the first run of the likeliest rival.
_SHARE_OF_EXPLORING, _SHARE_OF_FIRST_RUN = 0.3, 0.45
_OVERDRAFT = 2  # times the seconds that are left
_NEARLY_AS_COSTLY = 2.5  # a search that came this near the reference's cost has left no room
_AIM = 0.9  # of the corrector's error, so that one run is usually enough to pass it
_CLOSE = 0.75  # a run with this share of that error is near enough to interpolate from
_MOST_RUNS = 5  # of one family, on the test samples
_LEAST_CHANGE, _MOST_CHANGE = 0.2, 2  # of the level, from one of those runs to the next
_WORTH_A_RUN = 2  # a family is tried if it is expected to cost less than this times the best
_SECONDS_OF_TIMING = 1.0  # a shorter run is timed three times more


class Speedup(NamedTuple):
    """The comparison with the refined solver.

    Attributes:
        figure: What results.json holds as `speedup`.
        runs: What it holds as `refinement`: the runs on which the figure rests.
        seconds_saved: By one corrected sample, up to the horizon.
    """

    figure: dict[str, Any]
    runs: list[dict[str, Any]]
    seconds_saved: float


def measure_speedup(
    experiment: Experiment,
    corrected: Scheme,
    splits: Splits,
    bench: Bench,
    compiler: Compiler | None = None,
    allowance: float = math.inf,
) -> Speedup:
    """Compare `corrected` with the refined solver.

    Args:
        compiler: For the correction. The solver is timed as it stands.
        allowance: About how many seconds the rival's runs may take. Where all the test samples
            would take longer, the first few are used.
    """
    solver, problem, test = experiment.integrator, bench.problem, splits.test
    few = splits.validation.first(min(experiment.search.samples, _EXPLORED_SAMPLES))
    if solver.takes_own_steps:  # it does best in one call, so all are judged at the horizon alone
        few, test = few.ends(), test.ends()
    plain = Family(PLAIN, solver, problem, test.steps)
    contest = _Contest(bench, test, corrected, plain, compiler, experiment.compare.refine)
    with Progress("Refining the solver", None) as progress:
        if contest.bare.matches(contest.target):
            return contest.result()
        reference = reference_run(experiment, bench, test)
        reference_cost = reference.seconds / contest.target.seconds if reference else math.inf
        contest.most_cost = min(contest.most_cost, reference_cost)

        target = measured(bench, corrected, few, compiler)
        exploring = _SHARE_OF_EXPLORING * allowance
        most_seconds = contest.most_cost * target.seconds
        exploration = Exploration(solver, bench, few, target, most_seconds, exploring, progress)
        families = exploration.families()
        costs = [exploration.expected_seconds(family) / target.seconds for family in families]

        seconds = min(costs[0], contest.most_cost) * contest.target.seconds
        affordable = len(test.u) * min(_SHARE_OF_FIRST_RUN * allowance / seconds, 1)
        if (samples := max(int(affordable), _FEWEST_TEST_SAMPLES)) < len(test.u):
            contest = replace(contest, truth=test.first(samples))
        contest.allowance = (1 - _SHARE_OF_EXPLORING) * allowance
        for family, cost in zip(families, costs, strict=True):
            if family is families[0] or cost < _WORTH_A_RUN * contest.cheapest_match():
                level = exploration.expected_level(family, _AIM * target.error)
                # The runs on validation say what the first one here will cost.
                last = family.runs[-1]
                last = last._replace(seconds=last.seconds / target.seconds * contest.target.seconds)
                contest.close_in(replace(family, frames=test.steps), level, last, progress)
        if reference:
            contest.admit(reference._replace(seconds=reference_cost * contest.target.seconds))
    return contest.result()


@dataclass
class _Contest:
    """The corrected scheme and its rivals, on the same test samples.

    Attributes:
        most_cost: No rival is run that would cost more than this many times the corrected scheme.
        allowance: The seconds that are left for the rivals' runs.
    """

    bench: Bench
    truth: Truth
    corrected: Scheme
    plain: Family
    compiler: Compiler | None
    most_cost: float
    allowance: float = math.inf
    runs: dict[str, list[Trial]] = field(init=False)

    def __post_init__(self) -> None:
        self.target = self._timed(self.corrected)
        self.bare = self._timed(self.plain.scheme(0))
        self.runs = {PLAIN: [self.bare]}

    def close_in(self, family: Family, level: float, known: Trial, progress: Progress) -> None:
        """Run the family from that level on, until one run is just as accurate as the target.

        `known` is a run from which the first one's cost can be foreseen.
        """
        runs = self.runs.setdefault(family.name, [])
        for _ in range(_MOST_RUNS):
            chosen = self._affordable(family, level, known)
            if chosen is None:
                return
            known = self._timed(family.scheme(chosen))._replace(level=chosen)
            runs.append(known)
            runs.sort(key=lambda run: run.level)
            self.allowance -= known.seconds * known.share_run
            progress.advance()
            if (wanted := self._next_level(family)) is None:
                return
            level = wanted

    def admit(self, reference: Trial) -> None:
        """Count the reference as a rival, unless a far cheaper one might be as accurate."""
        costliest = max(run.seconds for runs in self.runs.values() for run in runs)
        if reference.seconds < _NEARLY_AS_COSTLY * costliest:
            self.runs[REFERENCE] = [reference]

    def cheapest_match(self) -> float:
        """The least cost at the target's error, relative to the target's. Infinite if unknown."""
        return min(map(self._cost_at_equal_error, self.runs))

    def result(self) -> Speedup:
        """The figure, from the runs so far."""
        target, name = self.target, min(self.runs, key=self._cost_at_equal_error)
        too_coarse, rival = self._bracket(name)
        if is_bound := rival is None:
            # A bound rests on the best that was tried, since a wasteful scheme would inflate it.
            rival = min((run for runs in self.runs.values() for run in runs), key=_inaccuracy)
            times = rival.seconds / target.seconds
        else:
            times = self._cost_at_equal_error(name)
        assert rival
        beats_bare = not self.bare.matches(target)
        if not beats_bare:  # whatever the noise in the timings says
            name, rival = PLAIN, self.bare
            times = min(self.bare.seconds / target.seconds, 1.0)
        interpolated = (
            beats_bare and not is_bound and too_coarse and _interpolates(too_coarse, rival, target)
        )
        figure = {
            "times": times,
            "rival": summary(rival.scheme),
            "rival_in_words": "the reference" if name == REFERENCE else in_words(rival.scheme),
            "bound": is_bound,
            "error": target.error,
            "rival_error": rival.error,
            "samples": len(self.truth.u),
            "beats_bare_solver": beats_bare,
            "interpolated": bool(interpolated),
            "last_time_only": self.plain.integrator.takes_own_steps,
        }
        rows = [
            {
                "family": family,
                "scheme": summary(run.scheme),
                "error": run.error,
                "diverged": run.diverged,
                "cost": run.seconds / target.seconds,
            }
            for family, runs in {"corrector": [target], **self.runs}.items()
            for run in runs
        ]
        return Speedup(figure, rows, (times - 1) * target.seconds / len(self.truth.u))

    def _bracket(self, name: str) -> tuple[Trial | None, Trial | None]:
        """The family's last run that falls short of the target, and its first that matches it."""
        too_coarse = None
        for run in self.runs[name]:
            if run.matches(self.target):
                return too_coarse or self.bare, run
            too_coarse = run
        return too_coarse, None

    def _cost_at_equal_error(self, name: str) -> float:
        """Relative to the target's, on a line between two runs in the logarithms of both."""
        too_coarse, enough = self._bracket(name)
        if enough is None:
            return math.inf
        seconds = enough.seconds
        if too_coarse and _interpolates(too_coarse, enough, self.target):
            share = _share_of_the_way(too_coarse, enough, self.target.error)
            seconds = too_coarse.seconds * (enough.seconds / too_coarse.seconds) ** share
        return seconds / self.target.seconds

    def _next_level(self, family: Family) -> float | None:
        """Where to run next. None if the family is known well enough, or has stopped improving."""
        too_coarse, enough = self._bracket(family.name)
        assert too_coarse
        if enough is None:
            return self._level_beyond(family, too_coarse)
        gap, aim = enough.level - too_coarse.level, _AIM * self.target.error
        if enough.error > _CLOSE * self.target.error or gap < _LEAST_CHANGE:
            return None
        if _interpolates(too_coarse, enough, self.target):
            return too_coarse.level + gap * _share_of_the_way(too_coarse, enough, aim)
        # The coarser run diverged, so this looks for the limit of stability.
        return max(too_coarse.level + gap / 2, family.level_for(aim, enough), enough.level - 1)

    def _level_beyond(self, family: Family, finest: Trial) -> float | None:
        """Where the family should be accurate, though none of its runs is. None if it cannot be."""
        aim, runs = _AIM * self.target.error, self.runs[family.name]
        change = family.level_for(aim, finest) - finest.level
        if len(runs) > 1:
            coarser = runs[-2]
            if not finest.cuts(coarser, 1):
                return None
            # Two runs on the test samples know the rate better than validation does.
            if not coarser.diverged and min(finest.error, aim) > 0:
                change = (_share_of_the_way(coarser, finest, aim) - 1) * (
                    finest.level - coarser.level
                )
        return finest.level + min(max(change, _LEAST_CHANGE), _MOST_CHANGE)

    def _affordable(self, family: Family, level: float, known: Trial) -> float | None:
        """A level near that one which is new, helps and is not too costly, if there is any."""
        runs, (_, enough) = self.runs[family.name], self._bracket(family.name)
        level = min(level, len(family.moves)) if family.stalled else level
        while level > 0 and family.seconds_at(level, known) > self._most_seconds:
            level = max(level - _LEAST_CHANGE, 0)
        if enough is None and runs and level <= runs[-1].level:
            if family.stalled or level < runs[-1].level:
                return None
            level += _LEAST_CHANGE
        # Steps and points come in whole numbers, so nearby levels may give the same scheme.
        tried = [(run.scheme.dt, run.scheme.points) for run in runs]
        while ((scheme := family.scheme(level)).dt, scheme.points) in tried:
            level += _LEAST_CHANGE
            if family.stalled or (enough and level >= enough.level):
                return None
        too_costly = family.seconds_at(level, known) > self._most_seconds
        return None if too_costly and level > 0 else level

    @property
    def _most_seconds(self) -> float:
        """What the next run may take. Until some rival is as accurate, it may overdraw."""
        overdraft = 1 if math.isfinite(self.cheapest_match()) else _OVERDRAFT
        return min(self.most_cost * self.target.seconds, overdraft * self.allowance)

    def _timed(self, scheme: Scheme) -> Trial:
        """A warm run. If it is short, its time is the median of three that keep no frames."""
        run = measured(self.bench, scheme, self.truth, self.compiler)
        u0, horizon, given = self.truth.u[:, 0], self.truth.steps[-1:], self.truth.given
        if run.seconds > _SECONDS_OF_TIMING or run.diverged == len(u0):
            return run
        again = (self.bench.run(scheme, u0, horizon, None, given, self.compiler) for _ in range(3))
        return run._replace(seconds=median(outcome.seconds for outcome in again))


def _interpolates(too_coarse: Trial, enough: Trial, target: Trial) -> bool:
    """Whether the target's error lies on a stretch where more work gives less error."""
    alike = too_coarse.diverged == enough.diverged == target.diverged
    between = too_coarse.error > target.error >= enough.error > 0
    return alike and between and enough.seconds > too_coarse.seconds


def _share_of_the_way(too_coarse: Trial, enough: Trial, error: float) -> float:
    """Where that error lies in the logarithm, from 0 at the first run's to 1 at the second's."""
    return math.log(too_coarse.error / error) / math.log(too_coarse.error / enough.error)


def _inaccuracy(run: Trial) -> tuple[int, float]:
    return run.diverged, -run.level if math.isnan(run.error) else run.error
