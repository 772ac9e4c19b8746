"""Calibrating the solver: fitting the arguments that `calibrate` names to the training data.

People who run coarse grids fit their coefficients, so a fair rival does too. The best values differ
from one grid to another, and so each refinement of the solver is fitted by itself.

The search moves in the unit cube, where each coordinate is the share of the way through an
argument's range.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from scipy.stats import qmc
from torch import Tensor

from scorestab import workers
from scorestab._util.progress import Progress
from scorestab._util.sampling import spread
from scorestab.core.scheme import Scheme, refinement, rescaled
from scorestab.data.drawing import TRAINING
from scorestab.data.splits import ReferenceSolutions, TrainingSet
from scorestab.errors import InputError
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.budget import (
    CALIBRATION_SAMPLES,
    calibration_runs,
    calibration_steps,
)
from scorestab.fitting.evaluation.own_error import measured_by
from scorestab.fitting.evaluation.trial import warm_up
from scorestab.fitting.experiment import Experiment
from scorestab.integrators.arguments import with_arguments
from scorestab.problem import Problem, with_values
from scorestab.problem.ranges import Ranges

Arguments = dict[str, float]
"""A value for each argument that is calibrated."""

_FRAMES = 25  # of each run: enough for a mean over time, and small in memory
_SHARE_OF_THE_SCAN = 0.4  # of a first search's runs: the rest refine the scan's best point
_SHORTEST_RUNS = 0.3  # of a training run: a shorter one shows too little of how errors add up
_FIRST_STEP, _LAST_STEP = 0.06, 2e-3  # of the local search, as shares of a range
_BLOW_UP_FACTOR = 10.0  # a blow-up counts as this many runs that have merely lost the solution
_DIGITS = 4  # of a fitted value, so that the value which is printed is the one that was run
_AT_A_BOUND = 0.01  # of a range


class Fitted(NamedTuple):
    """The values that a search found, their typical error, and that of the first values tried."""

    arguments: Arguments
    error: float
    first_error: float


def calibrate(experiment: Experiment) -> Fitted:
    """Fit the solver on the problem's own grid and time step.

    The error may not change at all near the solver's own values, as when a coarse wave does not
    move. So the search scans the whole of each range before it looks closely.
    """
    problem, references = _early_training_solutions(experiment)
    bench = replace(Bench.of(experiment), problem=problem)
    runs, count = calibration_runs(experiment), len(experiment.calibrate)
    # Halton's points fill the cube evenly, however few. The first is a corner, and is left out.
    scan = qmc.Halton(count, scramble=False).random(1 + int(_SHARE_OF_THE_SCAN * runs))[1:]
    starts = [experiment.own_arguments, *(_at(experiment.bounds, point) for point in scan)]
    return _Search(experiment, Scheme(experiment.integrator), references, bench).best(starts, runs)


@dataclass
class Calibrator:
    """Gives each refinement of the solver the values of its arguments that suit it.

    Each search begins at a guess from the refinements that are fitted already, and so needs few
    runs. Without `calibrate`, a refinement keeps the solver's own values.

    Attributes:
        train: The training set to fit to. With none, a refinement gets only the guess.
        seconds: About how long the search for one refinement may take.
    """

    experiment: Experiment
    bench: Bench
    train: TrainingSet | None = None
    seconds: float = math.inf
    _known: dict[str, tuple[Scheme, Arguments]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        bare = Scheme(self.experiment.integrator)
        if self.experiment.fitted_arguments:
            self._known[_key(bare)] = bare, self.experiment.fitted_arguments

    def fitted(self, scheme: Scheme) -> Scheme:
        """The scheme, which is the user's solver or a refinement of it, with its fitted values."""
        if _key(scheme) not in self._known:
            if not self.experiment.calibrate:
                return scheme
            self._known[_key(scheme)] = scheme, self._fit(scheme)
        _, arguments = self._known[_key(scheme)]
        return replace(scheme, integrator=with_arguments(scheme.integrator, arguments))

    def arguments_of(self, scheme: Scheme) -> Arguments:
        """The values that `fitted` has given a scheme: none, if it kept the solver's own."""
        _, arguments = self._known.get(_key(scheme), (scheme, {}))
        return arguments

    def _fit(self, scheme: Scheme) -> Arguments:
        guess = self._guess(scheme)
        if self.train is None:
            return guess
        key = ("calibrate", _key(scheme))
        return self.bench.journal.remember(key, lambda: self._best_near(scheme, guess))

    def _best_near(self, scheme: Scheme, guess: Arguments) -> Arguments:
        """The best values near a guess, by as many runs as there is time for."""
        assert self.train
        experiment, references = self.experiment, self._references
        bench = replace(self.bench, problem=self.train.problem)
        scheme = rescaled(scheme, experiment.problem, self.train.problem)
        # Workers are set up with the first values that they meet, so those must be sound.
        at_own_values = with_values(bench.problem, experiment.own_arguments)
        warm_up(replace(bench, problem=at_own_values), scheme, references)

        # Where time is short, a few brief runs find more than one or two whole ones would.
        horizon = references.steps[-1]
        brief = references.first(until_step=math.ceil(_SHORTEST_RUNS * horizon))
        search = _Search(experiment, scheme, brief, bench)
        if math.isclose(search.error(guess), search.error_of_a_blow_up, rel_tol=1e-3):
            guess = experiment.own_arguments
            search = _Search(experiment, scheme, brief, bench)
            search.error(guess)
        # The time of that one run says how many steps the whole search can afford.
        affordable_steps = self.seconds / search.seconds * brief.steps[-1]
        fewest_runs = 2 * len(guess) + 3  # enough to fit a quadratic, and to take two steps by it
        longer = references.first(until_step=int(min(affordable_steps / fewest_runs, horizon)))
        if longer.steps[-1] > brief.steps[-1]:
            search = _Search(experiment, scheme, longer, bench)

        runs = min(affordable_steps / search.references.steps[-1], calibration_runs(experiment))
        starts = [guess, experiment.own_arguments] if runs >= 2 * fewest_runs else [guess]
        return search.best(starts, max(int(runs), fewest_runs)).arguments

    def _guess(self, scheme: Scheme) -> Arguments:
        """Values for a scheme, interpolated in the spacing between those of its neighbours.

        The solver's own values count as right on the reference's grid or, if the reference is not
        the solver refined, in the limit of a fine grid.
        """
        experiment, problem = self.experiment, self.experiment.problem
        finest = experiment.reference if experiment.refines_its_solver else None

        def relative_spacing(of: Scheme) -> float:
            return 1 / refinement(of, problem)[0]

        by_spacing = {relative_spacing(finest) if finest else 0.0: experiment.own_arguments}
        for known, arguments in self._known.values():
            by_spacing[relative_spacing(known)] = arguments
        spacings, spacing = sorted(by_spacing), relative_spacing(scheme)
        points = np.array([_shares(experiment.bounds, by_spacing[each]) for each in spacings])
        return _at(experiment.bounds, [np.interp(spacing, spacings, axis) for axis in points.T])

    @cached_property
    def _references(self) -> ReferenceSolutions:
        """The training solutions to fit to, with the finer originals of their initial conditions.

        A training set does not keep those, so they are drawn again.
        """
        assert self.train
        references = _first_solutions(self.train, self.experiment)
        if self.experiment.data.supplied:
            return references
        if len(references.u) < min(CALIBRATION_SAMPLES, self.experiment.data.train):
            # Many domains share the samples, and a rival gets as many as the corrected solver had.
            _, references = _early_training_solutions(self.experiment)
            return references
        u0, setting = self.experiment.generator().draw(
            len(references.u), TRAINING, on=self.train.problem
        )
        if not torch.equal(
            u0, references.u[:, 0].to(u0.dtype)
        ):  # e.g. the data began after a warm-up
            return references
        with_originals = replace(
            references.setting, fine_initial=setting.fine_initial, fine_grid=setting.fine_grid
        )
        return references._replace(setting=with_originals)


def _early_training_solutions(experiment: Experiment) -> tuple[Problem, ReferenceSolutions]:
    """The first few training solutions with their problem, before the rest have been made."""
    if experiment.data.supplied:
        train = experiment.supplied_splits(quiet=True).train[0]
        problem, references = train.problem, _first_solutions(train, experiment)
    else:
        generator, problem = experiment.generator(), experiment.training_problems[0]
        count, cpu = min(CALIBRATION_SAMPLES, experiment.data.train), torch.device("cpu")
        last = max(generator.training_steps, 1)
        steps = spread(last + 1, _FRAMES)
        u0, setting = generator.draw(count, TRAINING, on=problem)
        u0 = generator.warmed(u0, setting, cpu, problem)
        u = generator.solved(u0, steps, setting, "Solutions to calibrate on", cpu, problem)
        references = ReferenceSolutions(u, steps, setting)
    return problem, references.with_scales(references.scales(problem.equation, problem.grid))


def _first_solutions(train: TrainingSet, experiment: Experiment) -> ReferenceSolutions:
    """The first few trajectories of a training set, at frames that the solver's steps land on.

    They are as many and as long as the budget of calls has set aside.

    Raises:
        InputError: There are no two such frames.
    """
    if train.alignment is None or train.most_spans(train.alignment[0]) < 1:
        raise InputError("calibrate needs two frames that are a whole number of steps dt apart.")
    stride, steps = train.alignment
    longest = max(min(train.most_spans(stride), calibration_steps(experiment) // steps), 1)
    first, spans = train.first_frames(stride, longest)[0], spread(longest + 1, _FRAMES)
    frames = [first + stride * span for span in spans]
    u = torch.stack([train.source.read(n, frames) for n in train.samples[:CALIBRATION_SAMPLES]])
    setting = train.setting[:CALIBRATION_SAMPLES].later(first * steps // stride)
    return ReferenceSolutions(u, [steps * span for span in spans], setting)


def at_their_bounds(bounds: Ranges, arguments: Arguments) -> list[str]:
    """The names of the arguments whose value is at an end of its range, or very near."""
    shares = {name: bounds[name].share(arguments[name]) for name in bounds if name in arguments}
    return [name for name, share in shares.items() if min(share, 1 - share) < _AT_A_BOUND]


def bound_warning(name: str, value: float) -> str:
    """What to tell the user of an argument that was fitted to an end of its range."""
    return (
        f"{name} was fitted to {value:g}, at an end of its range. A wider range in `calibrate` may "
        "give a better solver."
    )


class _OutOfRunsError(Exception):
    """A search has made all the runs that it may."""


@dataclass
class _Search:
    """A search for the values at which one scheme follows some solutions best.

    Attributes:
        seconds: The time of its runs so far.
        errors: The typical error at each of the values that it has run.
    """

    experiment: Experiment
    scheme: Scheme
    references: ReferenceSolutions
    bench: Bench
    seconds: float = 0.0
    errors: dict[tuple[float, ...], float] = field(default_factory=dict)

    def best(self, starts: list[Arguments], runs: int) -> Fitted:
        """Try the `starts`, and go on from the best of them, with at most that many runs in all."""
        bounds = self.experiment.bounds
        with Progress("Calibrating the solver", runs) as progress, suppress(_OutOfRunsError):

            def error(arguments: Arguments) -> float:
                if tuple(arguments.values()) not in self.errors:
                    if len(self.errors) >= runs:
                        raise _OutOfRunsError
                    progress.advance()
                return self.error(arguments)

            start = _shares(bounds, min(starts, key=error))
            # Near its minimum an error is V-shaped, so its square is the parabola that COBYQA fits.
            _descend(lambda point: error(_at(bounds, point)) ** 2, start)

        values = min(self.errors, key=self.errors.__getitem__)  # of equals, the first that was run
        arguments = dict(zip(bounds, values, strict=True))
        return Fitted(arguments, self.error(arguments), first_error=self.error(starts[0]))

    def error(self, arguments: Arguments) -> float:
        """The typical error of the samples at those values.

        It is the square of the mean of their errors' square roots, so that one run in which a wave
        barely survives does not decide the values.
        """
        values = tuple(arguments.values())
        if values not in self.errors:
            self.errors[values] = self._run(arguments)
        return self.errors[values]

    @cached_property
    def error_of_a_blow_up(self) -> float:
        """What a run that blows up counts as, in the unit of the error.

        The user's own error may have any unit. A run that stays at its start shows its size.
        """
        if not self.bench.own_error:
            return _BLOW_UP_FACTOR
        true = self.references.u
        at_start = true[:, :1].expand_as(true)[:, 1:]
        still = measured_by(self.bench.own_error, at_start, true[:, 1:], self.bench.problem.grid)
        return _BLOW_UP_FACTOR * max(still.nan_to_num(0, posinf=0).max().item(), 1)

    def _run(self, arguments: Arguments) -> float:
        # The values travel with the problem, as a range's do, so that the workers stay.
        bench = replace(self.bench, problem=with_values(self.bench.problem, arguments))
        try:
            with workers.ignoring_failures():
                outcome = bench.run_beside(self.scheme, self.references)
        except InputError:  # a factory may refuse some values, such as those that are unstable
            if arguments == self.experiment.own_arguments:
                raise
            return self.error_of_a_blow_up
        self.seconds += outcome.seconds
        worst = self.error_of_a_blow_up
        errors = self._errors_by_sample(outcome).nan_to_num(worst, posinf=worst)
        return errors.sqrt().mean().item() ** 2

    def _errors_by_sample(self, outcome: Outcome) -> Tensor:
        """The user's own error, or else the usual one, with each field's part capped at 1 by tanh.

        Without the cap, a field that is nearly zero could be wrong by many times its size, and so
        outweigh the rest.
        """
        references, equation = self.references, self.bench.problem.equation
        if self.bench.own_error:
            return self.bench.errors_by_sample(outcome, references)
        run, true = (equation.observable(u[:, 1:].flatten(0, 1)) for u in (outcome.u, references.u))
        grid = self.bench.problem.grid
        by_field = references.scales(equation, grid).ranked.errors_by_field(run, true, grid)
        return torch.stack([*by_field.values()]).tanh().mean(0).view(len(outcome.u), -1).mean(1)


def _descend(loss: Callable[[np.ndarray], float], start: np.ndarray) -> None:
    """Call `loss` at ever better points of the unit cube, by a method that needs few of them."""
    options = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP}
    minimize(loss, start, method="COBYQA", bounds=Bounds(0, 1), options=options)


def _at(bounds: Ranges, point: Iterable[float]) -> Arguments:
    """The values at a point of the unit cube, rounded to a few digits."""
    arguments = {}
    for (name, bound), share in zip(bounds.items(), point, strict=True):
        value, width = float(bound.at(np.asarray(share))), bound.high - bound.low
        size = min(value, width) if bound.log else width
        rounded = round(value, _DIGITS - 1 - math.floor(math.log10(size)))
        arguments[name] = min(max(rounded, bound.low), bound.high)
    return arguments


def _shares(bounds: Ranges, arguments: Arguments) -> np.ndarray:
    """The point of the unit cube that has those values. This inverts `_at`."""
    return np.array([bound.share(arguments[name]) for name, bound in bounds.items()]).clip(0, 1)


def _key(scheme: Scheme) -> str:
    """What tells one refinement of the solver from another."""
    dt = None if scheme.integrator.takes_own_steps else scheme.dt
    return repr((type(scheme.integrator), dt, scheme.points, scheme.refine))
