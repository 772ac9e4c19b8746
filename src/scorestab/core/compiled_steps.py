"""Running a scheme's step and its correction as C, within a time loop that stays in Python."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from scorestab._util.caller import warn
from scorestab._util.timing import uncounted_time
from scorestab.codegen.function import NativeFunction
from scorestab.codegen.runtime import CompiledCache
from scorestab.codegen.tracer import TensorFunction
from scorestab.core import cost
from scorestab.integrators.base import Integrator, OwnSteps
from scorestab.integrators.spectral import SpectralStep
from scorestab.problem import Problem, State, Update
from scorestab.problem.ranges import Values
from scorestab.problem.setting import append_fixed_channels, split_fixed_channels
from scorestab.stabilizers import Projection, ScoreStep, Stabilizer

# PyTorch's transforms are as fast as the generated ones, so a filter would gain nothing.
_FASTER_IN_C = (ScoreStep, Projection)


@dataclass
class Compiler:
    """Binds the parts of a scheme so that each is turned into C when it is first called.

    A part that cannot be compiled runs as it is. Runs of one scheme on one problem may share a
    compiler, and so its compiled code.

    Attributes:
        quiet: Give no warning of a missing C compiler, or of a part that has no form in C.
        steps: Compile the integrator too, and not only the correction.
        always: Compile the correction even for a run that is too short to repay that.
    """

    quiet: bool = False
    steps: bool = True
    always: bool = True
    _functions: CompiledCache[NativeFunction] = field(default_factory=CompiledCache, init=False)
    _at_values: dict[Hashable, "Compiler"] = field(default_factory=dict, init=False)

    def at(self, values: Values) -> "Compiler":
        """The compiler for the problem at other values, which are constants of the C."""
        if not values:
            return self
        fresh = Compiler(self.quiet, self.steps, self.always)
        return self._at_values.setdefault(tuple(values.items()), fresh)

    def step(self, integrator: Integrator, problem: Problem, u0: Tensor) -> Update:
        """What `integrator.bind` returns, compiled where that is possible and pays."""
        update, name = integrator.bind(problem, u0), type(integrator).__name__
        if not self.steps or isinstance(update, SpectralStep):
            return update
        if integrator.needs_time(problem.equation):  # the C would keep the time of its trace
            return update
        if problem.fixed:
            return self._compiled_update(integrator.bind, problem, u0, update, name, "step")
        if isinstance(update, OwnSteps):  # the choice of steps stays in Python
            steps = [self._compiled(step, name, n) for n, step in enumerate(update.steps)]
            return OwnSteps(steps, update.dt)
        return self._compiled_update(lambda *_: update, problem, u0, update, name, "step")

    def stabilizer(
        self, stabilizer: Stabilizer, place: int, problem: Problem, u0: Tensor, steps: int
    ) -> Update:
        """What `stabilizer.bind` returns, compiled where that is possible and pays.

        `place` is the stabilizer's number in its scheme, and `steps` the length of the run.
        """
        update = stabilizer.bind(problem, u0)
        pays = self.always or cost.worth_compiling_correction(steps / stabilizer.every, u0.numel())
        if not pays or type(stabilizer) not in _FASTER_IN_C:
            return update
        name, key = type(stabilizer).__name__, ("stabilizer", place)
        return self._compiled_update(stabilizer.bind, problem, u0, update, name, key)

    def _compiled_update(
        self,
        bind: Callable[[Problem, Tensor], Update],
        problem: Problem,
        u0: Tensor,
        bound: Update,
        name: str,
        key: Hashable,
    ) -> Update:
        """Compile an update, of which `bound` is the result of `bind` for this batch.

        Binding is traced too, with the initial condition and the fixed fields as an input. The C
        then holds for any sample, and not only for the one that was traced.
        """
        batch_initial = append_fixed_channels(problem, u0)

        def on_tensors(
            initial: Tensor, u: Tensor, previous: Tensor, *history: Tensor
        ) -> Sequence[Tensor]:
            is_bound = initial is batch_initial
            update = bound if is_bound else bind(*split_fixed_channels(problem, initial))
            new = update(State(u, previous, history))
            return new.u, new.previous, *new.history

        function = self._compiled(on_tensors, name, key)

        def on_state(state: State) -> State:
            u, previous, *history = function(batch_initial, state.u, state.previous, *state.history)
            return State(u, previous, tuple(history))

        return on_state

    def _compiled(self, function: TensorFunction, name: str, key: Hashable) -> TensorFunction:
        """`function`, compiled once for each set of shapes and dtypes with which it is called."""

        def compile_for(inputs: Sequence[Tensor]) -> NativeFunction:
            with uncounted_time():
                return NativeFunction(function, inputs)

        def explain(cause: str) -> None:
            if not self.quiet:
                warn(f"{name} runs uncompiled: {cause}")

        def call(*inputs: Tensor) -> Sequence[Tensor]:
            signature = key, *((x.shape[1:], x.dtype, x.device) for x in inputs)
            in_c = self._functions.get(signature, lambda: compile_for(inputs), explain)
            return (in_c or function)(*inputs)

        return call
