"""The user's own NumPy step, as an integrator."""

import os
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from scorestab import workers
from scorestab._util.arrays import as_a_step_sees
from scorestab._util.fingerprint import script_paused, steady_survey
from scorestab.equations import Equation
from scorestab.errors import InputError, require_positive
from scorestab.integrators.base import Integrator
from scorestab.problem import Problem, State, Update

_CODE = {"code": True}  # marks an argument that is never taken from a corrector's file

# The attributes that a fingerprint covers in a way of its own, or that change no result.
_NOT_PLAIN_SETTINGS = (
    *("step", "factory", "arguments", "python", "_name"),
    *("processes", "timeout", "_asked_by_the_step"),
)


@dataclass(kw_only=True)
class Function(Integrator):
    """The user's own step: a function from one NumPy state to the next. It gives no gradients.

    A sample on which it raises, crashes or hangs has diverged.

    Args:
        step: `step(u)`, or its name as `module.function`. `u` is `[*space]`, or
            `[channel, *space]` when there are several channels. Arguments called `t`, `dt`, `dx`,
            `dy`, `dz` or `grid` are filled in, and so are those named after a fixed field.
            A mesh is passed as `mesh` or `grid`, and has no `dx`.
            With one called `history`, a tuple of arrays like `u` that is empty at first, it
            returns the next state and the next history.
        batched: Pass several samples at once, along a new first axis.
        factory: In place of `step`, for a solver that is costly to set up: `factory(grid)` returns
            the step. It is called once for each grid or mesh in each process, and for each `dt` if
            it takes it.
        arguments: More arguments for the factory, or else for the step.
        processes: How many workers share the calls; 0 makes them in this process. By default one a
            core, but 0 for a `step` that your own program passes.
        timeout: Seconds after which a worker's call has hung. By default 100 times the slowest so
            far, and at least 30.
        python: The interpreter of the solver's own environment, under which the workers then run.
            It needs Python 3.9 or later and NumPy, but not scorestab. Name the step or factory as
            text. Its `grid` is a plain object that has the numbers of the grid or mesh as
            attributes.

    Raises:
        InputError: There is not exactly one of `step` and `factory`, that one is not callable,
            `processes` is negative, `timeout` is not positive, or `python` is not a program.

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

    step: str | Callable[..., Any] | None = field(default=None, metadata=_CODE)
    batched: bool = False
    factory: str | Callable[..., Any] | None = field(default=None, metadata=_CODE)
    arguments: dict[str, Any] = field(default_factory=dict)
    processes: int | None = None
    timeout: float | None = None
    python: str | None = field(default=None, metadata=_CODE)

    # The names that a factory's step takes. Only calling the factory shows them, so each instance
    # learns them when it is bound. Pickles hold this attribute.
    _asked_by_the_step = None
    # With `python`, where the solver is found.
    _name = None

    def __post_init__(self) -> None:
        if (self.step is None) == (self.factory is None):
            raise InputError("Function takes either `step` or `factory`, as module.function.")
        require_positive(timeout=self.timeout)
        if self.processes is not None and self.processes < 0:
            raise InputError(f"processes must be 0 or more, not {self.processes}.")
        if self.python is not None:
            self.python = os.fspath(self.python)
            self._name = self._locate(self.python)
            return
        if isinstance(self._source, str):
            setattr(self, "step" if self.factory is None else "factory", _imported(self._source))
        if not callable(self._source):
            raise InputError(f"The step or factory must be a function, not {self._source!r}.")

    @property
    def adjustable(self) -> bool:
        """Whether the solver takes `dt`, so that it can be refined in time.

        For a factory this is true until `bind` has shown what its step takes.
        """
        return self._takes("dt")

    @property
    def takes_any_grid(self) -> bool:
        """Whether the solver is told of its grid or mesh, so that it can be refined in space."""
        takes_mesh = self._takes("mesh") and self._parameters.get("mesh") is ...
        return self.factory is not None or takes_mesh or self._takes("dx") or self._takes("grid")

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
            self._asked_by_the_step = pool.ask(workers.WHAT_IT_TAKES)
        fixed = {name: as_a_step_sees(x) for name, x in problem.fixed.items()}

        def step(state: State, t: float = 0.0) -> State:
            levels = tuple(as_a_step_sees(x) for x in (state.u, *state.history))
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
        return self.arguments.get(name, self._parameters.get(name))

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
        others = {name: x for name, x in vars(self).items() if name not in _NOT_PLAIN_SETTINGS}
        code: object
        if lasting:
            code = self._source, self.arguments
        elif self._name:
            code = workers.named_solver(self._name).digest, self.arguments
        else:
            code = steady_survey(self._source, self.arguments)
        return code, self.factory is None, others

    @property
    def _source(self) -> Any:
        """Whichever of the step and the factory was given."""
        return self.step if self.factory is None else self.factory

    @property
    def _parameters(self) -> Mapping[str, Any]:
        """The parameters of the step or the factory that may be filled in, with their defaults."""
        if self._name:
            return workers.named_solver(self._name).parameters
        return workers.offerable_parameters(self._source)

    def _takes(self, name: str) -> bool:
        """Whether the factory or the step has a parameter of that name, for us to fill in."""
        if name in self.arguments:
            return False
        if name in self._parameters:
            return True
        if self.factory is None:
            return False
        # Until the factory has been called, its step may take anything.
        return self._asked_by_the_step is None or name in self._asked_by_the_step

    def _pool(self, problem: Problem) -> workers.Pool:
        """The pool that calls the step on this problem's grid."""
        is_factory = self.factory is not None
        offered = workers.grid_arguments(problem.grid)
        if is_factory and "dt" in self._parameters:
            offered["dt"] = problem.dt
        values, fixed = dict(problem.values), tuple(problem.equation.fixed)
        settings = workers.StepSettings(is_factory, offered, dict(self.arguments), values, fixed)
        if self._name:
            return workers.pool_for_named(self._name, settings, self.processes, self.timeout)
        return workers.pool_for(self._source, settings, self.processes, self.timeout)

    def _locate(self, python: str) -> workers.SolverName:
        """Check the settings of a solver in another environment, and find its interpreter."""
        if not isinstance(self._source, str):
            raise InputError(
                'With `python`, name the step or factory as text, such as "solver.step", since it '
                "is the other interpreter that imports it."
            )
        if self.processes == 0:
            raise InputError("With `python` the solver runs in workers, so processes cannot be 0.")
        return workers.SolverName.locate(self._source, python)


def takes_history(function: Function) -> bool:
    """Whether the step is a multi-level one. A factory's may be, until it has been bound."""
    return function._takes("history")  # noqa: SLF001


def argument_names(solver: Integrator) -> list[str]:
    """The arguments of a user's step or factory, or else the solver's own public attributes."""
    if isinstance(solver, Function):
        return [*solver.arguments, *solver._parameters]  # noqa: SLF001
    return [name for name in vars(solver) if not name.startswith("_")]


def worker_count(solver: Integrator, problem: Problem) -> int:
    """How many workers share a solver's calls on a problem. It is 0 if they are made here."""
    return solver._pool(problem).size if isinstance(solver, Function) else 0  # noqa: SLF001


def takes_samples_singly(solver: Integrator) -> bool:
    """Whether a solver is called once for each sample, so that a batch saves it nothing."""
    return isinstance(solver, Function) and not solver.batched


def _imported(name: str) -> Any:
    """Import the step or the factory that is named as `module.function`."""
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # other people's code, which may fail in any way
        raise InputError(
            f"Cannot import {name}: {type(error).__name__}: {error}. A function is named as "
            "module.function, its file being in the current folder or beside the config. If it "
            "needs another environment, set `python` to that one's interpreter."
        ) from error
