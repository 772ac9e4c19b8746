import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.equations.time import takes_time
from scorestab.errors import InputError
from scorestab.integrators.base import Integrator
from scorestab.problem import Problem, State, Update


@dataclass(kw_only=True)
class Function(Integrator):
    """The user's own step: a function from one NumPy state to the next. It gives no gradients.

    Args:
        step: `step(u)`, named as `module.function`. `u` is [*space], or [channel, *space] when
            there are several channels. Arguments called `t`, `dt`, `dx` or `dy` are filled in.
        batched: Pass all samples at once, along a new first axis.
    """

    step: Callable[..., Any]
    batched: bool = False

    def __post_init__(self) -> None:
        if not callable(self.step):
            raise InputError(f"The step {self.step!r} is the user's own function.")

    @property
    def adjustable(self) -> bool:
        return "dt" in inspect.signature(self.step).parameters

    @property
    def takes_any_grid(self) -> bool:
        return "dx" in inspect.signature(self.step).parameters

    def needs_time(self, equation: Equation) -> bool:
        return takes_time(self.step) or super().needs_time(equation)

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        offered = {"dt": problem.dt, **dict(zip(("dx", "dy"), problem.grid.spacing, strict=False))}
        wanted = inspect.signature(self.step).parameters

        def call(u: np.ndarray, t: float) -> np.ndarray:
            arguments = {k: value for k, value in (offered | {"t": t}).items() if k in wanted}
            result = np.array(self.step(u, **arguments), order="C")  # it may reuse its own buffer
            if result.shape != u.shape:
                raise InputError(
                    f"The step function returned the shape {list(result.shape)} for a state of "
                    f"shape {list(u.shape)}. It must return the next state."
                )
            return result

        def step(state: State, t: float = 0.0) -> State:
            states = state.u.squeeze(1).numpy(force=True).copy()  # the function may work in place
            with np.errstate(all="ignore"):
                if self.batched:
                    states = call(states, t)
                else:
                    # A solver may well refuse a state that has already blown up.
                    states = np.stack([call(s, t) if np.isfinite(s).all() else s for s in states])
            u = torch.from_numpy(states).to(state.u).reshape(state.u.shape)
            return State(u, state.previous, state.history)

        return step
