"""The leap-frog method, which has two time levels."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from scorestab.equations import FiniteDifference
from scorestab.integrators.base import Integrator
from scorestab.integrators.explicit import ForwardEuler
from scorestab.integrators.method_of_lines import (
    Step,
    euler,
    midpoint,
    runge_kutta,
    ssp_rk3,
    timed_tendency,
)
from scorestab.problem import Problem, State, Update

_FIRST_STEPS: dict[str, Step] = {
    "copy": lambda f, u, dt: u,
    "euler": euler,
    "midpoint": midpoint,
    "rk3": ssp_rk3,
}


@dataclass(kw_only=True)
class LeapFrog(Integrator):
    """Leap-frog on the equation's own differences. On KdV this is Zabusky and Kruskal's scheme.

    Args:
        start: How to take the first step. `copy` repeats the state, which costs an order of
            accuracy and seeds the parasitic mode most strongly.
    """

    start: Literal["copy", "euler", "midpoint", "rk3"] = "midpoint"

    form = FiniteDifference

    def __post_init__(self) -> None:
        self.order = 1 if self.start == "copy" else 2

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        rate, dt = timed_tendency(ForwardEuler().tendency, problem, u0), problem.dt
        first_step = runge_kutta(_FIRST_STEPS[self.start], ForwardEuler().tendency, problem, u0)

        def step(state: State, t: float = 0.0) -> State:
            u, previous, history = state
            if not history:
                return State(first_step(state, t).u, previous, (u,))
            # Two earlier levels are kept, because a time filter needs three in all.
            ahead = history[0].add(rate(u, t), alpha=2 * dt)
            return State(ahead, previous, (u, history[0]))

        return step
