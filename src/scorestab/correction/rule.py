"""What a run needs of its corrector."""

from typing import NamedTuple

from scorestab.correction.limits import Guard
from scorestab.problem import Problem, State, Update
from scorestab.stabilizers import Stabilizer


class Rule(NamedTuple):
    """The solver is no part of it, and may not pickle."""

    problem: Problem
    stabilizers: list[Stabilizer]
    guard: Guard
    digest: bytes


def applied(updates: list[tuple[int, Update]], state: State, step: int) -> State:
    """The state after those of (every, update) that are due at that step."""
    for every, update in updates:
        if step % every == 0:
            state = update(state)
    return state
