"""The integrator of a corrector whose network takes the whole step."""

from dataclasses import dataclass

from torch import Tensor

from scorestab.equations import Equation
from scorestab.integrators.base import Compilable, Integrator
from scorestab.problem import Problem, Update


@dataclass
class NoStep(Integrator, Compilable):
    """Leaves the state unchanged. It takes the solver's place under `fit(solver=False)`."""

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        return lambda state: state

    @property
    def adjustable(self) -> bool:
        """False: the network has learned one time step, and would take that whatever dt is."""
        return False

    @property
    def takes_any_grid(self) -> bool:
        return False

    @property
    def solver_calls_per_step(self) -> int:
        return 0

    def needs_time(self, equation: Equation) -> bool:
        return False
