"""One PyClaw solver as a step that remembers nothing."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from scorestab import Grid
from scorestab.equations import Euler, ShallowWater

BOUNDARIES = {"periodic": "periodic", "wall": "wall", "outflow": "extrap"}
"""PyClaw's name for each kind of boundary that it can take."""

_MOST_STEPS = 10**6  # within one call, which may span a whole run


def import_clawpack() -> tuple[Any, Any]:
    """Import the modules `pyclaw` and `riemann`, without PyClaw's logging set-up.

    That would overwrite ./pyclaw.log and the root logger's handlers.
    """
    with patch("logging.config.fileConfig"):
        from clawpack import pyclaw, riemann
    return pyclaw, riemann


def _set_up(
    grid: Grid, equation: Euler | ShallowWater, family: str, settings: dict[str, Any]
) -> tuple[Any, Any]:
    """Make PyClaw's solver, and the solution that it advances."""
    pyclaw, riemann = import_clawpack()
    if isinstance(equation, Euler):
        name = "euler_with_efix_1D" if grid.ndim == 1 else "euler_4wave_2D"
        coefficients = {"gamma": equation.gamma, "gamma1": equation.gamma - 1}
    else:
        name, coefficients = f"shallow_roe_with_efix_{grid.ndim}D", {"grav": equation.gravity}
    solver = getattr(pyclaw, f"{family}Solver{grid.ndim}D")(getattr(riemann, name))
    for key, value in {"max_steps": _MOST_STEPS, **settings}.items():
        setattr(solver, key, value)
    for axis, sides in enumerate(grid.sides):
        lower, upper = (getattr(pyclaw.BC, BOUNDARIES[side.kind]) for side in sides)
        solver.bc_lower[axis], solver.bc_upper[axis] = lower, upper
    axes = zip(grid.origin, grid.length, grid.points, "xy", strict=False)
    domain = pyclaw.Domain(
        [
            pyclaw.Dimension(origin, origin + length, n, name=axis)
            for origin, length, n, axis in axes
        ]
    )
    state = pyclaw.State(domain, equation.channels)
    state.problem_data.update(coefficients)
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    return solver, solution


def make_step(
    grid: Grid, equation: Euler | ShallowWater, family: str, settings: dict[str, Any]
) -> Callable[[np.ndarray, float], np.ndarray]:
    """Set up one solver, as the factory of a `Function`.

    Args:
        grid: A grid of cells, in 1D or 2D.
        equation: The fluid, with its coefficient.
        family: How the solver's class name begins, "Claw" or "SharpClaw".
        settings: Attributes to set on the solver.

    Returns:
        `step(u, dt)`. It raises ArithmeticError where a density or a pressure is not positive.
    """
    solver, solution = _set_up(grid, equation, family, settings)
    state = solution.state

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
        new = np.ascontiguousarray(state.q)
        require_positive(new)
        return new

    return step
