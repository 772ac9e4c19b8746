"""One PyClaw solver as a step that remembers nothing."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from scorestab import Grid
from scorestab.equations import Euler, ShallowWater

BOUNDARIES = {"periodic": "periodic", "wall": "wall", "outflow": "extrap"}


def import_clawpack() -> tuple[Any, Any]:
    """Without its logging set-up, which overwrites ./pyclaw.log and the root logger's handlers."""
    with patch("logging.config.fileConfig"):
        from clawpack import pyclaw, riemann
    return pyclaw, riemann


def make_step(
    grid: Grid, equation: Euler | ShallowWater, family: str, settings: dict[str, Any]
) -> Callable[[np.ndarray, float], np.ndarray]:
    pyclaw, riemann = import_clawpack()
    if isinstance(equation, Euler):
        name = "euler_with_efix_1D" if grid.ndim == 1 else "euler_4wave_2D"
        coefficients = {"gamma": equation.gamma, "gamma1": equation.gamma - 1}
    else:
        name, coefficients = f"shallow_roe_with_efix_{grid.ndim}D", {"grav": equation.gravity}
    solver = getattr(pyclaw, f"{family}Solver{grid.ndim}D")(getattr(riemann, name))
    for key, value in {"max_steps": 10**6, **settings}.items():
        setattr(solver, key, value)
    for axis, sides in enumerate(grid.sides):
        lower, upper = (getattr(pyclaw.BC, BOUNDARIES[side.kind]) for side in sides)
        solver.bc_lower[axis], solver.bc_upper[axis] = lower, upper
    axes = zip(grid.origin, grid.length, grid.points, "xy", strict=False)
    domain = pyclaw.Domain([pyclaw.Dimension(a, a + span, n, name=x) for a, span, n, x in axes])
    state = pyclaw.State(domain, equation.channels)
    state.problem_data.update(coefficients)
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)

    def require_positive(u: np.ndarray) -> None:
        for quantity, values in equation.positive_quantities(torch.from_numpy(u)[None]).items():
            if not (values > 0).all():
                raise ArithmeticError(f"PyClaw's {quantity} is not positive.")

    def step(u: np.ndarray, dt: float) -> np.ndarray:
        require_positive(u)
        batch = torch.from_numpy(u)[None]
        rate = max(
            speeds.abs().max().item() / dx
            for axis, dx in enumerate(grid.spacing)
            for speeds in equation.wave_speeds(batch, axis)
        )
        # Its first step would otherwise be the last of the previous call.
        solver.dt, solver.dt_old = min(solver.cfl_desired / rate, dt), None
        solver.status["numsteps"], solver.accept_step = 0, True
        solver.cfl.set_global_max(solver.cfl_desired)
        state.q[...], state.t = u, 0.0
        solver.evolve_to_time(solution, dt)
        require_positive(new := np.ascontiguousarray(state.q))
        return new

    return step
