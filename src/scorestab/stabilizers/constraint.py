"""The user's own function, applied after each correction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scorestab import workers
from scorestab._util.arrays import as_a_step_sees
from scorestab.errors import InputError
from scorestab.problem import NeedsTime, Problem, State, Update
from scorestab.stabilizers.base import Stabilizer


@dataclass(kw_only=True)
class Constraint(Stabilizer):
    """A stabilizer that applies a function of one NumPy state, such as a solver's boundary values.

    Gradients pass through it unchanged. That gives the loss its exact gradient where the function
    is an orthogonal projection on to a set that holds the reference, as boundary values and a
    pressure projection are.

    Args:
        function: It is called as a step is, and may take `t`, `dt`, `dx`, `dy`, `dz` and `grid`.
            On a mesh it may take `mesh`, and no spacing.
        every: The number of time steps between applications.
    """

    function: Callable[..., Any]
    every: int = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        fixed = {name: as_a_step_sees(x) for name, x in problem.fixed.items()}
        try:
            function = workers.UserStep(
                self.function,
                is_factory=False,
                offered=workers.grid_arguments(problem.grid),
                arguments={},
                values={},
                fixed=tuple(fixed),
            )
        except InputError as error:
            raise _as_constrain(error) from None

        def apply(state: State, t: float = 0.0) -> State:
            u = as_a_step_sees(state.u).copy()
            call = workers.Call(levels=(u,), t=t, dt=problem.dt, values={}, fixed=fixed)
            for sample in workers.finite_samples(u):
                try:
                    (u[sample],) = function(call.of(sample))
                except InputError as error:
                    raise _as_constrain(error) from None
            new = torch.from_numpy(u).to(state.u).view_as(state.u)
            if state.u.requires_grad:
                new = new + (state.u - state.u.detach())
            return State(new, new.clone(), state.history)

        if "t" in function.wanted:
            return NeedsTime(apply, problem.dt)
        return apply


def _as_constrain(error: InputError) -> InputError:
    """Reword a complaint about a step, so that it names the argument that the user gave."""
    return InputError(f"`constrain` is called as a step is. {error}")
