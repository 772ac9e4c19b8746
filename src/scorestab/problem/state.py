"""The state that the time loop carries, and the updates that act on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class State(NamedTuple):
    """What the time loop carries from step to step. Each tensor is [sample, channel, *space].

    Attributes:
        u: The field.
        previous: The field just after the last learned correction; at first, the initial one.
        history: A multi-level integrator's earlier levels, newest first. If it is empty, the
            integrator starts afresh.
    """

    u: Tensor
    previous: Tensor
    history: tuple[Tensor, ...] = ()


Update = Callable[[State], State]
"""A step or a stabilizer. A step that also takes `t` is told the time at its start."""


def on_field(function: Callable[[Tensor], Tensor]) -> Update:
    """Turn a map of the field into a map of the state.

    Args:
        function: Takes and returns a field [sample, channel, *space].

    Returns:
        An update that replaces `state.u`, and leaves the rest of the state as it is.
    """
    return lambda state: State(function(state.u), state.previous, state.history)


@dataclass
class NeedsTime:
    """A stabilizer's update that is also told the time, in a run with steps of `dt`."""

    update: Callable[[State, float], State]
    dt: float

    def __call__(self, state: State, t: float = 0.0) -> State:
        return self.update(state, t)


def applied(updates: list[tuple[int, Update]], state: State, step: int, start: float = 0) -> State:
    """Apply the stabilizers that are due after a step, in order, and return the new state.

    Args:
        updates: A pair (every, update) for each bound stabilizer.
        state: The result of the step.
        step: Its number, counted from 1.
        start: The time at which the run began.
    """
    for every, update in updates:
        if step % every:
            continue
        if isinstance(update, NeedsTime):
            state = update(state, start + step * update.dt)
        else:
            state = update(state)
    return state
