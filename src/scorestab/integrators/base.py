"""The base class of integrators, and the kinds of step that they return."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Protocol, cast

from torch import Tensor

from scorestab._util.plain_numbers import PlainSettings
from scorestab.equations import Equation
from scorestab.equations.time import takes_time, timed_methods
from scorestab.errors import NotApplicableError
from scorestab.problem import Problem, State, Update
from scorestab.problem.ranges import arguments_of, remade


class TimedUpdate(Protocol):
    """A step that is told the time at which it begins."""

    def __call__(self, state: State, /, t: float = 0.0) -> State:
        """Return the state one step after the time `t`."""


class Integrator(PlainSettings, ABC):
    """A time stepper. A subclass writes `bind`, and states its `form` and its `order`.

    Attributes:
        form: The form, or the class, that the equation must have. An integrator that states one
            needs a uniform grid.
        order: The order of accuracy in time, or None for a step that is exact or unknown.
        takes_own_steps: Whether it chooses steps of its own within dt, so that it does best in one
            long call.

    Example:
        >>> import numpy as np
        >>> from scorestab import Grid, Problem, Scheme, on_field, solve
        >>> from scorestab.equations import FiniteDifference, Oscillator
        >>> class Heun(Integrator):
        ...     form, order = FiniteDifference, 2
        ...
        ...     def bind(self, problem, u0):
        ...         def euler(u):
        ...             return u + problem.dt * problem.equation.tendency(u, problem.grid)
        ...
        ...         return on_field(lambda u: (u + euler(euler(u))) / 2)
        >>> problem = Problem(equation=Oscillator(), grid=Grid(1), dt=0.5)
        >>> u0 = np.array([[1.0], [0.0]])
        >>> solve(problem, Scheme(Heun()), u0, [0.5]).u.flatten().tolist()
        [0.875, 0.5]
    """

    form: type = Equation
    order: int | None = None
    takes_own_steps = False

    @abstractmethod
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        """Do the set-up for one run.

        Args:
            problem: The equation, the grid and the time step.
            u0: The initial states [sample, channel, *space]. Make new tensors like these, so that
                any dtype and device works.

        Returns:
            A function that takes one step, from `State` to `State`. To serve an equation that
                depends on time, it also takes `t`, the time at which the step begins.

        Raises:
            NotApplicableError: The method cannot solve this problem.
        """

    @property
    def adjustable(self) -> bool:
        """Whether it can take time steps other than the problem's own."""
        return True

    @property
    def takes_any_grid(self) -> bool:
        """Whether it can run on a finer grid than the problem's own."""
        return True

    @property
    def solver_calls_per_step(self) -> int:
        """How many steps of the underlying solver one step takes, for budgets and costs."""
        return 1

    def argument_value(self, name: str) -> object:
        """Look up one of the integrator's arguments, which a config's `ranges` may then vary.

        An integrator that wraps another passes the question on.

        Args:
            name: The argument's name.

        Returns:
            Its value. None if there is no such argument, and `...` if it has no value yet.
        """
        return arguments_of(self).get(name)

    def with_argument_values(self, values: Mapping[str, float]) -> "Integrator":
        """Make the integrator for a sample whose varied numbers have these values.

        Args:
            values: The numbers by name. Some may belong to the equation, and are passed over.

        Returns:
            The integrator made again with those arguments, or itself if none is its own.
        """
        return remade(self, values)

    def needs_time(self, equation: Equation) -> bool:
        """Whether its steps on `equation` differ from one time to another."""
        return bool(timed_methods(equation))

    def check(self, equation: Equation) -> None:
        """Refuse an equation that the integrator cannot solve.

        Args:
            equation: The equation to be solved.

        Raises:
            NotApplicableError: The equation does not offer `form`.
        """
        if not isinstance(equation, self.form):
            raise NotApplicableError(
                f"{type(self).__name__} needs the form {self.form.__name__} "
                f"({_meaning(self.form)}), which {type(equation).__name__} does not offer."
            )


class Compilable:
    """A marker for integrators whose step scorestab may compile to C.

    Long reference solutions and audits then run as C, where there is a compiler. Inherit from it
    beside `Integrator` if the step is PyTorch operations on its arguments and nothing else. A step
    that counts its calls or remembers them must not, since the C would do neither.
    """


def _meaning(form: type) -> str:
    """The first line of a form's docstring, as a phrase for the middle of a sentence."""
    summary = (form.__doc__ or "").partition("\n")[0].rstrip(".")
    return re.sub(r"^(A|An|The) ", lambda article: article[0].lower(), summary)


@dataclass
class OwnSteps:
    """An update that covers dt by as many steps as each sample needs.

    Attributes:
        steps: Functions that are taken in turn. Each maps the field, and the time that is left of
            dt, to their next values.
    """

    steps: Sequence[Callable[[Tensor, Tensor], Sequence[Tensor]]]
    dt: float

    def __call__(self, state: State) -> State:
        u = state.u
        time_left = u.new_full((len(u), *[1] * (u.ndim - 1)), self.dt)
        for step in cycle(self.steps):
            if u.is_meta:  # it has no values, by which the loop could end
                break
            unfinished = time_left.flatten().nonzero()[:, 0]
            if len(unfinished) == 0:
                break
            if len(unfinished) == len(u):
                u, time_left = step(u, time_left)
            else:
                their_u, their_time = step(u[unfinished], time_left[unfinished])
                u = u.index_copy(0, unfinished, their_u)
                time_left = time_left.index_copy(0, unfinished, their_time)
        return State(u, state.previous, state.history)


def with_time(step: Update, integrator: Integrator, equation: Equation) -> TimedUpdate:
    """Let a bound step be told the time, whether or not it takes that.

    Raises:
        NotApplicableError: The step needs the time, and has no argument for it.
    """
    if takes_time(step):
        return cast(TimedUpdate, step)
    if integrator.needs_time(equation):
        raise NotApplicableError(
            f"{type(equation).__name__} depends on time, and the step of "
            f"{type(integrator).__name__} has no argument t."
        )
    return lambda state, t=0.0: step(state)
