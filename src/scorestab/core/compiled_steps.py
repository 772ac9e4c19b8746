"""Steps in C, for runs that are long enough to pay for a compiler's start-up."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from scorestab._util.timing import uncounted_time
from scorestab.codegen.function import NativeFunction, TensorFunction
from scorestab.integrators.base import Integrator, OwnSteps
from scorestab.integrators.spectral import SpectralStep
from scorestab.problem import Problem, State, Update
from scorestab.problem.fixed_fields import packed, unpacked
from scorestab.problem.ranges import Values
from scorestab.stabilizers import Projection, ScoreStep, Stabilizer

_WORTH_IT = 6.0  # seconds in PyTorch, by these two rates
_SECONDS_A_CALL, _SECONDS_A_POINT = 5e-4, 5e-7


@dataclass
class Compiler:
    """Compiles each update when it is first called. Runs of one scheme and problem may share one.

    Attributes:
        quiet: Give no warning where an update has to stay as it is.
        steps: Compile the integrator too, and not only the correction.
        always: Compile the correction even for a run that is too short to repay that.
    """

    quiet: bool = False
    steps: bool = True
    always: bool = True
    _versions: dict[Hashable, TensorFunction | None] = field(default_factory=dict)
    _others: dict[Hashable, "Compiler"] = field(default_factory=dict)

    def at(self, values: Values) -> "Compiler":
        """For the problem at other values, which are constants of the code."""
        fresh = Compiler(self.quiet, self.steps, self.always)
        return self._others.setdefault(tuple(values.items()), fresh) if values else self

    def step(self, integrator: Integrator, problem: Problem, u0: Tensor) -> Update:
        update, name = integrator.bind(problem, u0), type(integrator).__name__
        # A compiled step would keep the time at which it was traced.
        if (
            not self.steps
            or isinstance(update, SpectralStep)
            or integrator.needs_time(problem.equation)
        ):
            return update
        if problem._fixed:
            return self._update(integrator.bind, problem, u0, update, name, "step")
        if isinstance(update, OwnSteps):
            steps = [self._function(step, name, n) for n, step in enumerate(update.steps)]
            return OwnSteps(steps, update.dt)
        return self._update(lambda *_: update, problem, u0, update, name, "step")

    def stabilizer(
        self, part: Stabilizer, place: int, problem: Problem, u0: Tensor, steps: int
    ) -> Update:
        """`place` is its number in the scheme, and `steps` the length of the run."""
        seconds = steps / part.every * (_SECONDS_A_CALL + _SECONDS_A_POINT * u0.numel())
        update = part.bind(problem, u0)
        # PyTorch's transforms are as fast as ours, so a filter gains nothing.
        if type(part) not in (ScoreStep, Projection) or not (self.always or seconds > _WORTH_IT):
            return update
        name = type(part).__name__
        return self._update(part.bind, problem, u0, update, name, ("stabilizer", place))

    def _update(
        self,
        bind: Callable[[Problem, Tensor], Update],
        problem: Problem,
        u0: Tensor,
        plain: Update,
        name: str,
        key: Hashable,
    ) -> Update:
        """`plain` is already bound. The C binds again, so that it takes any sample's start."""
        first = packed(problem, u0)

        def flat(start: Tensor, u: Tensor, previous: Tensor, *history: Tensor) -> Sequence[Tensor]:
            update = plain if start is first else bind(*unpacked(problem, start))
            new = update(State(u, previous, history))
            return new.u, new.previous, *new.history

        function = self._function(flat, name, key)

        def apply(state: State) -> State:
            u, previous, *history = function(first, state.u, state.previous, *state.history)
            return State(u, previous, tuple(history))

        return apply

    def _function(self, function: TensorFunction, name: str, key: Hashable) -> TensorFunction:
        def call(*inputs: Tensor) -> Sequence[Tensor]:
            kind = key, *((x.shape[1:], x.dtype, x.device) for x in inputs)
            if kind not in self._versions:
                self._versions[kind] = None
                try:
                    with uncounted_time():
                        self._versions[kind] = NativeFunction(function, inputs)
                except Exception as error:  # no compiler, or code that cannot be traced
                    if not self.quiet:
                        cause = str(error).strip().partition("\n")[0]
                        message = f"scorestab: {name} runs uncompiled: {cause}"
                        warnings.warn(message, RuntimeWarning, stacklevel=2)
            return (self._versions[kind] or function)(*inputs)

        return call
