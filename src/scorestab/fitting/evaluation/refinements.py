"""A sequence of refinements: one integrator at ever shorter time steps and on ever finer grids.

Level 0 is the problem's own step and grid, and each refinement leads one level further. A level
need not be whole: 1.5 is the first refinement and half of the second, in the logarithm. From the
runs that it has seen, a sequence predicts the cost of a level, and the level of an error.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from scipy.fft import next_fast_len

from scorestab.core.cost import cost_of_refining
from scorestab.core.scheme import Scheme, refined
from scorestab.core.scheme import refinement as factors_of
from scorestab.fitting.evaluation.trial import Trial
from scorestab.integrators import Integrator
from scorestab.problem import Problem

PLAIN = "refined"
"""The name of the sequence that refines the solver as it stands, at its own order."""

# The range of believable rates, in halvings of the error for each level: from that at a contact
# discontinuity to that of third order. A run that does better has hit a lucky step, such as
# upwinding's at a Courant number of 1.
_LEAST_RATE, _MOST_RATE = 0.5, 3
_ROUNDING = 1e-6  # of a halving: two steps or spacings that differ by less are the same


class Halvings(NamedTuple):
    """A refinement, as the number of times that it halves the time step and the grid's spacing."""

    step: float
    spacing: float


SHORTER_STEP = Halvings(step=1, spacing=0)
FINER_GRID = Halvings(step=0, spacing=1)
STEP_AND_GRID = Halvings(step=1, spacing=1)
# An explicit step of diffusion is stable only if it shrinks as the square of the spacing.
FOR_DIFFUSION = Halvings(step=2, spacing=1)


@dataclass(eq=False)
class RefinementSequence:
    """One integrator, and the refinements that have paid for it.

    Attributes:
        frames: The problem's steps at which errors are measured, and on which a scheme must land.
        reference: The scheme of the reference solutions, if it is this solver refined and no more.
            Errors are measured against it, so there is nothing to gain past its step or its grid.
        whole_factors: Whether the grid is refined by whole factors alone, as a mesh must be. Values
            that are fitted on a smaller domain then hold at the same spacing on the problem's.
        refinements: What leads from each level to the next. Past them, the last one repeats.
        runs: One at each whole level so far, on validation samples.
        stalled: Whether no further refinement helps.
    """

    name: str
    integrator: Integrator
    problem: Problem
    frames: list[int]
    refinements: list[Halvings] = field(default_factory=list)
    runs: list[Trial] = field(default_factory=list)
    stalled: bool = False
    reference: Scheme | None = None
    whole_factors: bool = False

    def extend(self, refinement: Halvings, run: Trial) -> None:
        """Add a level, with the run that showed its refinement to pay."""
        self.refinements.append(refinement)
        self.runs.append(run)

    def scheme(self, level: float) -> Scheme:
        """The scheme at a level, with its step shortened if it would miss a frame."""
        problem, halvings = self.problem, self._halvings_at(level)
        scheme = self._on_finer_grid(halvings.spacing)
        if self.integrator.takes_own_steps:  # it smears least in one long call
            return replace(scheme, dt=problem.dt * self.frames[-1])
        scheme = replace(scheme, dt=problem.dt / 2**halvings.step)
        dt = scheme.own_dt(problem, self.frames)
        return replace(scheme, dt=dt if dt < problem.dt else None)

    def reaches_reference(self, level: float) -> bool:
        """Whether a level is at least as fine as the reference, in both its step and its grid."""
        return min(self._beyond_reference(level), default=-1) > -_ROUNDING

    def overshoots_reference(self, level: float) -> bool:
        """Whether a level is finer than the reference, in its step or its grid."""
        return max(self._beyond_reference(level), default=-1) > _ROUNDING

    def _beyond_reference(self, level: float) -> list[float]:
        """How many halvings a level is past the reference: in each spacing, and in the step."""
        if self.reference is None:
            return []

        def sizes(scheme: Scheme) -> list[float]:
            dt = 1 if self.integrator.takes_own_steps else scheme.own_dt(self.problem, self.frames)
            return [*(1 / factor for factor in factors_of(scheme, self.problem)), dt]

        pairs = zip(sizes(self.reference), sizes(self.scheme(level)), strict=True)
        return [math.log2(finest / own) for finest, own in pairs]

    def seconds_at(self, level: float, known: Trial) -> float:
        """The time that a level should take, scaled from a `known` run by the work of each."""
        new, old = self._halvings_at(level), self._halvings_at(known.level)
        more, ndim = (
            Halvings(new.step - old.step, new.spacing - old.spacing),
            self.problem.grid.ndim,
        )
        return known.seconds * cost_of_refining(self.integrator, ndim, more.step, more.spacing)

    def level_for(self, error: float, known: Trial, optimism: float = 1) -> float:
        """The level that should have `error`, extrapolated from a `known` run.

        The error is taken to fall at the rate that it showed on validation, times `optimism`.
        From a run that blew up there is nothing to extrapolate, so the guess is one level on.
        """
        if known.diverged or not (known.error > 0 and error > 0):
            return known.level + 1
        rate = optimism * self._rate_before(known.level + 1)
        return known.level + math.log2(known.error / error) / rate

    def _rate_before(self, level: float) -> float:
        """How many times the error halved on the way to a level, or to the last that was run.

        Until two runs show a rate, it is the integrator's declared order, or else 1.
        """
        last_run = len(self.runs) - 1
        if last_run > 0:
            index = min(max(math.floor(level), 1), last_run)
            coarser, finer = self.runs[index - 1], self.runs[index]
            if not coarser.diverged and finer.error > 0:
                return min(max(math.log2(coarser.error / finer.error), _LEAST_RATE), _MOST_RATE)
        return self.integrator.order or 1

    def _halvings_at(self, level: float) -> Halvings:
        """All the refinements up to a level, added together."""
        usual = FINER_GRID if self.integrator.takes_own_steps else SHORTER_STEP
        refinements = self.refinements or [usual]
        step = spacing = 0.0
        for n in range(math.ceil(level)):
            refinement, share = refinements[min(n, len(refinements) - 1)], min(level - n, 1)
            if self.whole_factors and refinement.spacing:
                share = math.log2(round(2 ** (spacing + share))) - spacing
            step += share * refinement.step
            spacing += share * refinement.spacing
        return Halvings(step, spacing)

    def _on_finer_grid(self, halvings: float) -> Scheme:
        """The integrator on the problem's grid with its spacing halved so often."""
        bare, coarse = Scheme(self.integrator), self.problem.grid
        scheme = refined(bare, coarse, 2**halvings)
        if all(factor == 1 for factor in factors_of(scheme, self.problem)):
            return bare
        # A large prime factor would slow an FFT severalfold, and so inflate the speed-up.
        if halvings % 1 and all(coarse.periodic) and not self.whole_factors:
            points = scheme.own_grid(self.problem).shape
            return replace(bare, points=[next_fast_len(n) for n in points])
        return scheme
