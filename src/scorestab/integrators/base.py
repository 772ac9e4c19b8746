"""The integrator interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Protocol, cast

from torch import Tensor

from scorestab._util.plain_numbers import PlainSettings
from scorestab.equations import Equation
from scorestab.equations.time import takes_time, timed_methods
from scorestab.errors import NotApplicableError
from scorestab.problem import Problem, State, Update
from scorestab.problem.ranges import Values, arguments_of, remade


class TimedUpdate(Protocol):
    def __call__(self, state: State, /, t: float = 0.0) -> State:
        """The state one step after the time `t`."""


class Integrator(PlainSettings, ABC):
    """A time stepper.

    Attributes:
        form: The protocol that the equation must meet.
        order: The order of accuracy in time, or None for a step that is exact or unknown.
        takes_own_steps: Whether it chooses steps of its own within dt, so that it does best in one
            long call.
    """

    form: type = Equation
    order: int | None = None
    takes_own_steps = False
    _pure = False  # other people's steps may remember their calls, which compiled code would not

    @abstractmethod
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        """Return the function that takes one step, for states like `u0`."""

    @property
    def adjustable(self) -> bool:
        """Whether it can take steps other than the problem's own."""
        return True

    @property
    def takes_any_grid(self) -> bool:
        """Whether it can run on a finer grid than the problem's own."""
        return True

    def _argument(self, name: str) -> object:
        """The value of an argument of that name; None if it has none, and ... if that is open."""
        return arguments_of(self).get(name)

    def _at(self, values: Values) -> "Integrator":
        return remade(self, values)

    def needs_time(self, equation: Equation) -> bool:
        """Whether its steps differ from one time to another."""
        return bool(timed_methods(equation))

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, self.form):
            meaning = (self.form.__doc__ or "").partition("\n")[0].rstrip(".")
            raise NotApplicableError(
                f"{type(self).__name__} needs the form {self.form.__name__} ({meaning}), which "
                f"{type(equation).__name__} does not offer."
            )


@dataclass
class OwnSteps:
    """An update by as many steps as each sample needs.

    Attributes:
        steps: Taken in turn. Each maps the field and the time that is left to their next values.
    """

    steps: Sequence[Callable[[Tensor, Tensor], Sequence[Tensor]]]
    dt: float

    def __call__(self, state: State) -> State:
        u = state.u
        left = u.new_full((len(u), *[1] * (u.ndim - 1)), self.dt)
        for step in cycle(self.steps):
            if u.is_meta:
                break
            if len(going := left.flatten().nonzero()[:, 0]) == len(u):
                u, left = step(u, left)
            elif len(going):
                new = step(u[going], left[going])
                u, left = (x.index_copy(0, going, y) for x, y in zip((u, left), new, strict=True))
            else:
                break
        return State(u, state.previous, state.history)


def with_time(step: Update, integrator: Integrator, equation: Equation) -> TimedUpdate:
    """A bound step that can be told the time, whether or not it takes it."""
    if takes_time(step):
        return cast(TimedUpdate, step)
    if integrator.needs_time(equation):
        raise NotApplicableError(
            f"{type(equation).__name__} depends on time, and the step of "
            f"{type(integrator).__name__} has no argument t."
        )
    return lambda state, t=0.0: step(state)
