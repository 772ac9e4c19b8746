import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab._util.fingerprint import running, steady_survey
from scorestab.equations import Equation
from scorestab.errors import InputError, require_positive
from scorestab.integrators.base import Integrator
from scorestab.problem import Problem, State, Update
from scorestab.problem.ranges import Values
from scorestab.workers import shared_pools as staff
from scorestab.workers.pool import Pool
from scorestab.workers.step import Call, Levels, UserStep, parameters


@dataclass(kw_only=True)
class Function(Integrator):
    """The user's own step: a function from one NumPy state to the next. It gives no gradients.

    A sample on which it raises, crashes or hangs has diverged.

    Args:
        step: `step(u)`, named as `module.function`. `u` is [*space], or [channel, *space] when
            there are several channels. Arguments called `t`, `dt`, `dx`, `dy`, `dz` or `grid` are
            filled in, and so are those named after a fixed field.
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
    """

    step: Callable[..., Any] | None = None
    batched: bool = False
    factory: Callable[..., Any] | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    processes: int | None = None
    timeout: float | None = None

    _asked_by_the_step = None  # the names that a factory's step takes, known once this is bound

    def __post_init__(self) -> None:
        if (self.step is None) == (self.factory is None):
            raise InputError("Function takes either `step` or `factory`, as module.function.")
        if not callable(self._source):
            raise InputError(f"The step or factory must be a function, not {self._source!r}.")
        require_positive(timeout=self.timeout)
        if (self.processes or 0) < 0:
            raise InputError(f"processes must be 0 or more, not {self.processes}.")

    @property
    def _source(self) -> Any:
        return self.step if self.factory is None else self.factory

    @property
    def adjustable(self) -> bool:
        return self._takes("dt")

    @property
    def takes_any_grid(self) -> bool:
        return self.factory is not None or self._takes("dx") or self._takes("grid")

    def needs_time(self, equation: Equation) -> bool:
        return self._takes("t") or super().needs_time(equation)

    def _argument(self, name: str) -> object:
        if name in self.arguments or name not in parameters(self._source):
            return self.arguments.get(name)
        default = inspect.signature(self._source).parameters[name].default
        return ... if default is inspect.Parameter.empty else default

    def _at(self, values: Values) -> Integrator:
        return self  # they travel with each call, so that the workers stay

    def _takes(self, name: str) -> bool:
        if name in self.arguments:
            return False
        if self.factory is None or name in parameters(self.factory):
            return name in parameters(self._source)
        # Until the factory has been called, its step may take anything.
        return self._asked_by_the_step is None or name in self._asked_by_the_step

    def _fingerprinted(self, lasting: bool) -> object:
        """What decides its results, which the number of workers and their patience do not."""
        code = self._source, self.arguments
        apart = ("step", "factory", "arguments", "processes", "timeout", "_asked_by_the_step")
        others = {name: value for name, value in vars(self).items() if name not in apart}
        return code if lasting else steady_survey(*code), self.factory is None, others

    @running()  # so that what the factory changes does not count as the script's doing
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        pool = self._pool(problem)
        if self.factory is not None:
            self._asked_by_the_step = pool.ask(None)
        fixed = {name: x.squeeze(1).numpy(force=True) for name, x in problem._fixed.items()}

        def step(state: State, t: float = 0.0) -> State:
            given = [x.squeeze(1).numpy(force=True) for x in (state.u, *state.history)]
            call = Call(tuple(given), t, problem.dt, dict(problem._arguments), fixed)
            u, *history = (
                torch.from_numpy(level).to(state.u).reshape(state.u.shape)
                for level in self._advance(pool, call)
            )
            return State(u, state.previous, tuple(history))

        return step

    def _pool(self, problem: Problem) -> Pool:
        grid, is_factory = problem.grid, self.factory is not None
        offered = {"grid": grid, **dict(zip(("dx", "dy", "dz"), grid.spacing, strict=False))}
        if is_factory and "dt" in parameters(self._source):
            offered["dt"] = problem.dt
        values, fixed = dict(problem._arguments), tuple(problem.equation.fixed)
        arguments = dict(self.arguments)
        build = partial(UserStep, self._source, is_factory, offered, arguments, values, fixed)
        processes = 0 if staff.runs_here(self.processes, is_factory) else self.processes
        if processes == 0 and not is_factory:
            return Pool(build, 0)  # there is nothing to set up, and so nothing to keep
        # A module that is reloaded, or run in another folder, may find other files.
        origin = id(self._source), Path.cwd()
        setting = origin, is_factory, tuple(offered.items()), tuple(values), fixed
        solver = steady_survey(self._source, arguments)
        return staff.pool_for(solver, setting, build, processes, self.timeout)

    def _advance(self, pool: Pool, call: Call) -> Levels:
        """The next levels [sample, …], which are NaN for a sample that is lost."""
        given = call.levels
        # A solver may well refuse a state that has already blown up.
        alive = np.flatnonzero(np.isfinite(given[0].reshape(len(given[0]), -1)).all(1))
        parts = min(max(pool.size, 1), len(alive))
        groups: list[Any] = np.array_split(alive, parts) if self.batched and parts else list(alive)
        new: list[np.ndarray] = [np.full_like(given[0], np.nan)]
        while groups:
            answers = pool.map([call.of(group) for group in groups])
            again: list[np.ndarray] = []
            for group, answer in zip(groups, answers, strict=True):
                if answer.failure and group.size > 1:  # one by one, to find which sample it was
                    again.extend(group[:, None])
                elif answer.failure:
                    staff.failures.add(answer.failure)
                for index, level in enumerate(answer.value or ()):
                    if index == len(new):
                        new.append(np.full_like(level, np.nan, shape=given[0].shape))
                    new[index][group] = level
            groups = again
        return tuple(new)
