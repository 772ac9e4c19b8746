"""Processes that run other people's code, so that its globals and crashes stay its own.

A `UserStep` wraps the user's function. `pool_for` gives the pool that calls it, and `advance` takes
a batch of states through that pool by one step. A sample on which the step fails becomes NaN, and
the failure goes to whichever of `FailureLog.recording`, `ignoring_failures` and `raising_failures`
is innermost. A `scope` bounds the life of workers.

A worker itself runs `serve`, which calls a `UserStep`.
"""

from scorestab.workers.dispatch import advance, finite_samples
from scorestab.workers.failures import (
    FailureLog,
    current_failure_log,
    ignoring_failures,
    raising_failures,
)
from scorestab.workers.pool import Pool
from scorestab.workers.shared_pools import pool_for, scope
from scorestab.workers.step import Call, UserStep, grid_arguments, offerable_parameters

__all__ = [
    "Call",
    "FailureLog",
    "Pool",
    "UserStep",
    "advance",
    "current_failure_log",
    "finite_samples",
    "grid_arguments",
    "ignoring_failures",
    "offerable_parameters",
    "pool_for",
    "raising_failures",
    "scope",
]
