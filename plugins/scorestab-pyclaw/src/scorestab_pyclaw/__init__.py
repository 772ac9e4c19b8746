"""PyClaw's classic and SharpClaw solvers, for Euler's equations and shallow water."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from scorestab import InputError, Problem, Update
from scorestab.equations import Equation, Euler, ShallowWater
from scorestab.integrators import Function, Integrator, NotApplicableError
from scorestab_pyclaw.solver import BOUNDARIES, make_step

__all__ = ["ClawClassic", "SharpClaw"]

_LIMITER_NUMBERS = {"minmod": 1, "superbee": 2, "vanleer": 3, "MC": 4}  # as Clawpack counts them


class _PyClaw(Integrator):
    """One of PyClaw's solvers, run in worker processes."""

    takes_own_steps = True
    processes: int | None

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, Euler | ShallowWater):
            raise NotApplicableError(f"{type(self).__name__} solves Euler and ShallowWater alone.")

    def _bind_solver(self, problem: Problem, u0: Tensor, family: str, **settings: Any) -> Update:
        """Bind a solver of that family, with `settings` as attributes of PyClaw's object."""
        grid = problem.grid
        kinds = {side.kind for pair in grid.sides for side in pair}
        if grid.centring != "cell" or grid.ndim > 2 or kinds - BOUNDARIES.keys():
            raise NotApplicableError(
                f"PyClaw takes cells in 1D or 2D, and the boundaries {', '.join(BOUNDARIES)}."
            )
        if self.processes is not None and self.processes < 1:
            raise InputError("processes must be 1 or more: PyClaw's solvers cannot share one.")
        # Each solver gets processes of its own, since its coefficients and arrays are Fortran's
        # globals, which a second solver would overwrite.
        return Function(
            factory=make_step,
            arguments={"equation": problem.equation, "family": family, "settings": settings},
            processes=self.processes or torch.get_num_threads(),
        ).bind(problem, u0)


@dataclass(kw_only=True)
class ClawClassic(_PyClaw):
    """LeVeque's wave propagation with Roe's solver. It takes its own steps within dt.

    Args:
        limiter: The limiter of the waves.
        split: Take one axis at a time, rather than add transverse waves.
        processes: How many workers share the samples. By default one a core.
    """

    limiter: Literal["minmod", "superbee", "vanleer", "MC"] = "MC"
    split: bool = True
    processes: int | None = None

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        limiter = _LIMITER_NUMBERS[self.limiter]
        in_2d = {"dimensional_split": self.split, "transverse_waves": 2}  # of both orders
        settings = in_2d if problem.grid.ndim == 2 else {}
        return self._bind_solver(problem, u0, "Claw", limiters=limiter, **settings)


@dataclass(kw_only=True)
class SharpClaw(_PyClaw):
    """WENO-5 with a ten-stage, fourth-order Runge–Kutta method. It takes its own steps within dt.

    Args:
        processes: How many workers share the samples. By default one a core.
    """

    processes: int | None = None

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        return self._bind_solver(problem, u0, "SharpClaw")
