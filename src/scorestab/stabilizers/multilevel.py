"""Remedies for the parasitic mode of multi-level integrators."""

from dataclasses import dataclass

from torch import Tensor

from scorestab.problem import Problem, State, Update
from scorestab.stabilizers.base import LocalStabilizer, Stabilizer


@dataclass(kw_only=True)
class Restart(LocalStabilizer):
    """A stabilizer that forgets the earlier time levels, so that the integrator starts afresh.

    Args:
        every: The number of time steps between applications.
    """

    every: int = 1

    def stencil_reach(self) -> int:
        return 0

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        return lambda state: State(state.u, state.previous)


@dataclass(kw_only=True)
class RobertAsselinWilliams(Stabilizer):
    """The Robert–Asselin–Williams time filter for leap-frog.

    Args:
        strength: ν, the damping of the parasitic mode.
        share: α, the part of the displacement that the middle level takes. 1 is Robert–Asselin.
        every: The number of time steps between applications.
    """

    strength: float = 0.05
    share: float = 0.53
    every: int = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        def apply(state: State) -> State:
            if len(state.history) < 2:
                return state
            middle, oldest, *rest = state.history
            displacement = self.strength / 2 * (oldest - 2 * middle + state.u)
            return State(
                state.u + (self.share - 1) * displacement,
                state.previous,
                (middle + self.share * displacement, oldest, *rest),
            )

        return apply
