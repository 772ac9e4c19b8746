"""What a run costs, estimated without running it, and whether compiling it pays.

Work is counted in point updates, each of which advances one point, node or cell by one step. The
estimates are good to a small factor, enough to choose between plans. Reported times are measured.
"""

import math
from collections.abc import Sequence

from scorestab.core.scheme import Scheme
from scorestab.integrators import Compilable, Integrator
from scorestab.problem import Problem

# An integrator that takes its own steps does not say how many. This is the guess for one call on
# the problem's grid, and it comes from the built-in finite volumes.
_UPDATES_IN_A_CALL = 30

# Compiling takes a few seconds, which a run must save. These say when one is likely to.
_UPDATES_WORTH_COMPILING = 1e8
_SECONDS_WORTH_COMPILING = 6.0
# A reference that costs this many times as much as the solver is a burden on the user's own run.
COSTLY_REFERENCE = 100

# Below this, a run is over too soon for the handling of its memory to matter.
_UPDATES_OF_A_LONG_RUN = 1e6

# A correction in PyTorch takes about this long for each call, and for each value in it.
_SECONDS_PER_CORRECTION, _SECONDS_PER_VALUE = 5e-4, 5e-7

# So does a user's step that is a few lines of NumPy.
_SECONDS_PER_NUMPY_STEP, _SECONDS_PER_NUMPY_VALUE = 5e-5, 1.5e-8
_CLEARLY_SLOWER = 4  # times that, which is beyond the noise of a timing


def step_count(problem: Problem, scheme: Scheme, steps: Sequence[int]) -> float:
    """The scheme's own steps in a run with frames at the problem's `steps`."""
    return steps[-1] * problem.dt / scheme.own_dt(problem, steps)


def solver_calls(problem: Problem, scheme: Scheme, steps: Sequence[int]) -> int:
    """The calls of the underlying solver for one sample, which a budget of `calls` pays for."""
    return round(step_count(problem, scheme, steps)) * scheme.integrator.solver_calls_per_step


def point_updates(problem: Problem, scheme: Scheme, steps: Sequence[int]) -> float:
    """The work for one sample, in a run with frames at the problem's `steps`."""
    count = step_count(problem, scheme, steps)
    if scheme.integrator.takes_own_steps:
        count *= _UPDATES_IN_A_CALL * _refinement(problem, scheme)
    return count * scheme.own_grid(problem).size


def relative_cost(problem: Problem, scheme: Scheme, steps: Sequence[int]) -> float:
    """The scheme's work, as a multiple of its integrator's at the problem's own grid and step."""
    count = problem.dt / scheme.own_dt(problem, steps)
    if scheme.integrator.takes_own_steps:
        count *= _refinement(problem, scheme)
    return count * scheme.own_grid(problem).size / problem.grid.size


def seconds_of_a_call(values: int, measured: float | None = None) -> float:
    """What one call of a user's step costs, on a state of that many values.

    It is what a few lines of NumPy take, unless the `measured` time is far longer. So a timing,
    which differs from run to run, changes no choice for a solver that is cheap anyway.
    """
    usual = _SECONDS_PER_NUMPY_STEP + _SECONDS_PER_NUMPY_VALUE * values
    if not measured or measured <= _CLEARLY_SLOWER * usual:
        return usual
    return 2.0 ** round(math.log2(measured))  # rounded, so that noise seldom changes a choice


def cost_of_refining(
    integrator: Integrator, ndim: int, step_halvings: float, spacing_halvings: float
) -> float:
    """The factor by which the work grows when the time step and the spacing are halved so often."""
    # An integrator that takes its own steps shortens them with the spacing.
    power = ndim + 1 if integrator.takes_own_steps else ndim
    return 2 ** (step_halvings + power * spacing_halvings)


def is_long_run(problem: Problem, scheme: Scheme, steps: Sequence[int], samples: int) -> bool:
    """Whether a run of that many samples is long enough to gain from tuning the allocator."""
    return point_updates(problem, scheme, steps) * samples > _UPDATES_OF_A_LONG_RUN


def worth_compiling_run(
    problem: Problem, scheme: Scheme, steps: Sequence[int], samples: float
) -> bool:
    """Whether to compile the scheme for one run of that many samples."""
    if not isinstance(scheme.integrator, Compilable):
        return False
    return point_updates(problem, scheme, steps) * samples > _UPDATES_WORTH_COMPILING


def worth_compiling_audits(problem: Problem, reference: Scheme, interval: int) -> bool:
    """Whether to compile the reference for audits, of which the number is not known ahead."""
    if not isinstance(reference.integrator, Compilable):
        return False
    return relative_cost(problem, reference, [interval]) > COSTLY_REFERENCE


def worth_compiling_correction(calls: float, values: int) -> bool:
    """Whether to compile a correction that is called so often, on states of so many values."""
    seconds = calls * (_SECONDS_PER_CORRECTION + _SECONDS_PER_VALUE * values)
    return seconds > _SECONDS_WORTH_COMPILING


def _refinement(problem: Problem, scheme: Scheme) -> float:
    """How many times finer the scheme's grid is, and so how much shorter its stable step."""
    return scheme.refine or scheme.own_grid(problem).shape[0] / problem.grid.shape[0]
