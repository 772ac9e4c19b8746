from dataclasses import dataclass
from typing import Literal, cast

from torch import Tensor

from scorestab.equations import FiniteDifference
from scorestab.integrators.base import Integrator, euler, midpoint, ssp_rk3
from scorestab.problem import Problem, State, Update

_STARTS = {"copy": lambda f, u, dt: u, "euler": euler, "midpoint": midpoint, "rk3": ssp_rk3}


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
        def f(u: Tensor) -> Tensor:
            return cast(FiniteDifference, problem.equation).tendency(u, problem.grid)

        def step(state: State) -> State:
            u, previous, history = state
            if not history:
                return State(_STARTS[self.start](f, u, problem.dt), previous, (u,))
            # Two earlier levels are kept, because a time filter needs three in all.
            return State(history[0].add(f(u), alpha=2 * problem.dt), previous, (u, history[0]))

        return step
