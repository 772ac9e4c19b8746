"""Two ways to raise the order in time of a solver that cannot be changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from scorestab.equations import Equation
from scorestab.errors import NotApplicableError
from scorestab.integrators.base import Integrator, TimedUpdate, with_time
from scorestab.problem import Problem, State, Update


@dataclass(kw_only=True)
class _Wrapper(Integrator):
    """An integrator that wraps another, and passes on its form, arguments and need of the time."""

    integrator: Integrator

    def __post_init__(self) -> None:
        self.form = self.integrator.form

    @property
    def adjustable(self) -> bool:
        return self.integrator.adjustable

    @property
    def takes_any_grid(self) -> bool:
        return self.integrator.takes_any_grid

    @property
    def solver_calls_per_step(self) -> int:
        return self.integrator.solver_calls_per_step

    def argument_value(self, name: str) -> object:
        return self.integrator.argument_value(name)

    def with_argument_values(self, values: Mapping[str, float]) -> Integrator:
        return replace(self, integrator=self.integrator.with_argument_values(values))

    def needs_time(self, equation: Equation) -> bool:
        return self.integrator.needs_time(equation)

    def check(self, equation: Equation) -> None:
        self.integrator.check(equation)

    def _inner(self, problem: Problem, u0: Tensor) -> TimedUpdate:
        """Bind the inner integrator. Its step is refused if it turns out to keep a history."""
        step = with_time(self.integrator.bind(problem, u0), self.integrator, problem.equation)

        def one_level(state: State, t: float = 0.0) -> State:
            new = step(State(state.u, state.previous), t=t)
            if new.history:
                raise NotApplicableError(f"{type(self).__name__} needs a one-step method.")
            return new

        return one_level


@dataclass(kw_only=True)
class Richardson(_Wrapper):
    """Extrapolation from one whole step and two half steps, which gains an order.

    Args:
        integrator: A one-step method. If it declares no order, it is taken to be first order.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.order = (self.integrator.order or 1) + 1

    @property
    def solver_calls_per_step(self) -> int:
        """The inner integrator's calls in one whole step and two half steps."""
        return 3 * self.integrator.solver_calls_per_step

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        if not self.adjustable:
            raise NotApplicableError("The step function has no argument dt to take half steps.")
        whole, half = (self._inner(replace(problem, dt=problem.dt / n), u0) for n in (1, 2))
        weight = 1 / (2 ** (self.integrator.order or 1) - 1)

        def step(state: State, t: float = 0.0) -> State:
            coarse, fine = whole(state, t).u, half(half(state, t), t + problem.dt / 2).u
            return State(fine.add(fine - coarse, alpha=weight), state.previous)

        return step


@dataclass(kw_only=True)
class TimeFilter(_Wrapper):
    """Guzel and Layton's filter, u* - (u* - 2uⁿ + uⁿ⁻¹) / 3. It makes backward Euler second order.

    Args:
        integrator: A one-step method.
    """

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        inner = self._inner(problem, u0)

        def step(state: State, t: float = 0.0) -> State:
            u = inner(state, t).u
            if state.history:
                u = u - (u - 2 * state.u + state.history[0]) / 3
            return State(u, state.previous, (state.u,))

        return step
