"""Processes that run other people's code, so that its globals and crashes stay its own.

A `UserStep` wraps the user's function. `pool_for` gives the pool that calls it, and `advance` takes
a batch of states through that pool by one step. A sample on which the step fails becomes NaN, and
the failure goes to whichever of `FailureLog.recording`, `ignoring_failures` and `raising_failures`
is innermost. A `scope` bounds the life of workers. Where one `Crew` of them serves many domains,
each worker keeps their steps on a `Shelf`.

A solver in another Python environment is known by its `SolverName`, and `pool_for_named` gives its
pool. Every worker runs the same `program`, under our interpreter or under that one.
"""

from scorestab.workers.dispatch import advance, finite_samples
from scorestab.workers.failures import (
    FailureLog,
    current_failure_log,
    ignoring_failures,
    raising_failures,
)
from scorestab.workers.named import SolverName
from scorestab.workers.pool import Pool
from scorestab.workers.program.step import (
    WHAT_IT_TAKES,
    Call,
    StepSettings,
    UserStep,
    grid_arguments,
    offerable_parameters,
)
from scorestab.workers.shared_pools import named_solver, pool_for, pool_for_named, scope

__all__ = [
    "WHAT_IT_TAKES",
    "Call",
    "FailureLog",
    "Pool",
    "SolverName",
    "StepSettings",
    "UserStep",
    "advance",
    "current_failure_log",
    "finite_samples",
    "grid_arguments",
    "ignoring_failures",
    "named_solver",
    "offerable_parameters",
    "pool_for",
    "pool_for_named",
    "raising_failures",
    "scope",
]
