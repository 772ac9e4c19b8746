"""The user's own NumPy step, as an integrator."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab import workers
from scorestab._util.fingerprint import script_paused, steady_survey
from scorestab.equations import Equation
from scorestab.errors import InputError, require_positive
from scorestab.integrators.base import Integrator
from scorestab.problem import Problem, State, Update


@dataclass(kw_only=True)
class Function(Integrator):
    """The user's own step: a function from one NumPy state to the next. It gives no gradients.

    A sample on which it raises, crashes or hangs has diverged.

    Args:
        step: `step(u)`, which a config names as `module.function`. `u` is `[*space]`, or
            `[channel, *space]` when there are several channels. Arguments called `t`, `dt`, `dx`,
            `dy`, `dz` or `grid` are filled in, and so are those named after a fixed field.
            With one called `history`, a tuple of arrays like `u` that is empty at first, it
            returns the next state and the next history.
        batched: Pass several samples at once, along a new first axis.
        factory: In place of `step`, for a solver that is costly to set up: `factory(grid)` returns
            the step. It is called once for each grid and process, and for each `dt` if it takes it.
        arguments: More arguments for the factory, or else for the step.
        processes: How many workers share the calls; 0 makes them in this process. By default one a
            core, but 0 for a `step` that your own program passes.
        timeout: Seconds after which a worker's call has hung. By default 100 times the slowest so
            far, and at least 30.

    Raises:
        InputError: There is not exactly one of `step` and `factory`, that one is not callable,
            `processes` is negative, or `timeout` is not positive.

    Example:
        Upwind advection at a Courant number of 1 moves a pulse by one point in each step.

        >>> import numpy as np
        >>> from scorestab import Grid, Problem, Scheme, solve
        >>> from scorestab.integrators import Function
        >>> def upwind(u, dt, dx):
        ...     return u - dt / dx * (u - np.roll(u, 1))
        >>> problem = Problem(grid=Grid(4), dt=0.25)
        >>> u0 = np.array([1.0, 0.0, 0.0, 0.0])
        >>> solve(problem, Scheme(Function(step=upwind)), u0, [0.5]).u.ravel().tolist()
        [0.0, 0.0, 1.0, 0.0]
    """

    step: Callable[..., Any] | None = None
    batched: bool = False
    factory: Callable[..., Any] | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    processes: int | None = None
    timeout: float | None = None

    # The names that a factory's step takes. Only calling the factory shows them, so each instance
    # learns them when it is bound. Pickles hold this attribute.
    _asked_by_the_step = None

    def __post_init__(self) -> None:
        if (self.step is None) == (self.factory is None):
            raise InputError("Function takes either `step` or `factory`, as module.function.")
        if not callable(self._source):
            raise InputError(f"The step or factory must be a function, not {self._source!r}.")
        require_positive(timeout=self.timeout)
        if self.processes is not None and self.processes < 0:
            raise InputError(f"processes must be 0 or more, not {self.processes}.")

    @property
    def adjustable(self) -> bool:
        """Whether the solver takes `dt`, so that it can be refined in time.

        For a factory this is true until `bind` has shown what its step takes.
        """
        return self._takes("dt")

    @property
    def takes_any_grid(self) -> bool:
        """Whether the solver is told of its grid, so that it can be refined in space."""
        return self.factory is not None or self._takes("dx") or self._takes("grid")

    def needs_time(self, equation: Equation) -> bool:
        """Say whether the steps differ from one time to another.

        Args:
            equation: The equation that is solved.

        Returns:
            Whether the step takes `t`, or the equation depends on time.
        """
        return self._takes("t") or super().needs_time(equation)

    @script_paused()  # so that what the factory changes does not count as the script's doing
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        """Set up the solver for a problem, or find it set up already.

        Args:
            problem: The grid, the time step and the equation.
            u0: The initial conditions, which this integrator does not need.

        Returns:
            The function that takes one step of a batch, from the time `t`.

        Raises:
            InputError: The factory fails, or the solver cannot run in the workers that `processes`
                asks for. A step that cannot be called, or that returns no state, is refused at
                its first call.
        """
        pool = self._pool(problem)
        if self.factory is not None:
            self._asked_by_the_step = pool.ask(None)
        fixed = {name: _as_the_step_sees(x) for name, x in problem.fixed.items()}

        def step(state: State, t: float = 0.0) -> State:
            levels = tuple(_as_the_step_sees(x) for x in (state.u, *state.history))
            call = workers.Call(levels, t, problem.dt, dict(problem.values), fixed)
            u, *history = (
                torch.from_numpy(level).to(state.u).reshape(state.u.shape)
                for level in workers.advance(pool, call, self.batched)
            )
            return State(u, state.previous, tuple(history))

        return step

    def argument_value(self, name: str) -> object:
        """Look up an argument of the step or the factory, so that it can be given a range.

        Args:
            name: The argument's name.

        Returns:
            Its value in `arguments`, or else its default. That is `...` if it has neither, and
                None if there is no such argument.
        """
        if name in self.arguments or name not in workers.offerable_parameters(self._source):
            return self.arguments.get(name)
        default = inspect.signature(self._source).parameters[name].default
        return ... if default is inspect.Parameter.empty else default

    def with_argument_values(self, values: Mapping[str, float]) -> Integrator:
        """Give the integrator for other values of the arguments that have a range.

        Args:
            values: The new values, by name.

        Returns:
            This same integrator. The values travel with each call, so that the workers stay.
        """
        return self

    def __fingerprint__(self, lasting: bool) -> object:
        """What decides the results, which the number of workers and their patience do not."""
        left_out = ("step", "factory", "arguments", "processes", "timeout", "_asked_by_the_step")
        others = {name: value for name, value in vars(self).items() if name not in left_out}
        code = self._source, self.arguments
        return code if lasting else steady_survey(*code), self.factory is None, others

    @property
    def _source(self) -> Any:
        """Whichever of the step and the factory was given."""
        return self.step if self.factory is None else self.factory

    def _takes(self, name: str) -> bool:
        """Whether the factory or the step has a parameter of that name, for us to fill in."""
        if name in self.arguments:
            return False
        if name in workers.offerable_parameters(self._source):
            return True
        if self.factory is None:
            return False
        # Until the factory has been called, its step may take anything.
        return self._asked_by_the_step is None or name in self._asked_by_the_step

    def _pool(self, problem: Problem) -> workers.Pool:
        """The pool that calls the step on this problem's grid."""
        is_factory = self.factory is not None
        offered = workers.grid_arguments(problem.grid)
        if is_factory and "dt" in workers.offerable_parameters(self._source):
            offered["dt"] = problem.dt
        values, fixed = dict(problem.values), tuple(problem.equation.fixed)
        source, arguments = self._source, dict(self.arguments)
        # A module that is reloaded, or run in another folder, may find other files.
        origin = id(source), Path.cwd()
        return workers.pool_for(
            source,
            arguments,
            build=partial(workers.UserStep, source, is_factory, offered, arguments, values, fixed),
            build_key=(origin, is_factory, tuple(offered.items()), tuple(values), fixed),
            is_factory=is_factory,
            processes=self.processes,
            timeout=self.timeout,
        )


def takes_history(function: Function) -> bool:
    """Whether the step is a multi-level one. A factory's may be, until it has been bound."""
    return function._takes("history")  # noqa: SLF001


def takes_samples_singly(solver: Integrator) -> bool:
    """Whether a solver is called once for each sample, so that a batch saves it nothing."""
    return isinstance(solver, Function) and not solver.batched


def _as_the_step_sees(x: Tensor) -> np.ndarray:
    """A batch [sample, channel, *space] in NumPy, without the channel axis if there is only one."""
    return x.squeeze(1).numpy(force=True)
