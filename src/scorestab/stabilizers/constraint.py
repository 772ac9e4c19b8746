"""The user's own function, applied after each correction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab.errors import InputError
from scorestab.problem import NeedsTime, Problem, State, Update
from scorestab.stabilizers.base import Stabilizer
from scorestab.workers.step import Call, UserStep


@dataclass(kw_only=True)
class Constraint(Stabilizer):
    """Apply a function of one NumPy state, such as a solver's boundary values or projection.

    Gradients pass through it unchanged. For an orthogonal projection on to a set that holds the
    reference, as both of those are, that gives the loss its exact gradient.

    Args:
        function: It is called as a step is, and may take `t`, `dt`, `dx`, `dy`, `dz` and `grid`.
        every: Steps between applications.
    """

    function: Callable[..., Any]
    every: int = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        grid = problem.grid
        offered = {"grid": grid, **dict(zip(("dx", "dy", "dz"), grid.spacing, strict=False))}
        fixed = {name: x.squeeze(1).numpy(force=True) for name, x in problem._fixed.items()}
        try:
            function = UserStep(self.function, False, offered, {}, {}, tuple(fixed))
        except InputError as error:
            raise _as_constrain(error) from None

        def apply(state: State, t: float = 0.0) -> State:
            u = state.u.squeeze(1).numpy(force=True).copy()
            call = Call((u,), t, problem.dt, {}, fixed)
            # The function may well refuse a state that has already blown up.
            for sample in np.flatnonzero(np.isfinite(u.reshape(len(u), -1)).all(1)):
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
    return InputError(f"`constrain` is called as a step is. {error}")
