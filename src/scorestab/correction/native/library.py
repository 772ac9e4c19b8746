"""A whole correction's C, compiled for this process."""

import torch
from torch import Tensor

from scorestab._util import registry
from scorestab._util.caller import warn
from scorestab._util.fingerprint import fingerprint
from scorestab.codegen import build
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.runtime import PREFIX, CompiledCache, Library, decoy, require_agreement
from scorestab.correction.native.program import driver, template_variables, traced
from scorestab.correction.native.runs import NativeRuns
from scorestab.correction.spec import CorrectionSpec
from scorestab.problem import State, applied
from scorestab.problem.setting import Setting, split_fixed_channels
from scorestab.stabilizers import Stabilizer
from scorestab.stabilizers.constraint import Constraint

# An ensemble starts many runs with one corrector, and should trace it once. The bound is for a
# sweep over coefficients, in which each value has its own code and constants.
_LIBRARIES = CompiledCache[Library](capacity=16)


def library_for(spec: CorrectionSpec, initial: Tensor) -> Library | None:
    """The correction in C for states like `initial`, or None if PyTorch has to do the work.

    On the CPU, None comes with a warning of the cause, once for each correction.
    """
    if not initial.is_cpu:
        return None

    def compile() -> Library:
        for stabilizer in spec.stabilizers:
            _require_registered(stabilizer)
        return checked_library(spec, initial[:1].detach())

    # A stabilizer of the user's own is never compiled, so only its name can matter.
    parts = [part if _is_registered(part) else type(part).__name__ for part in spec.stabilizers]
    bounds = spec.guard.limits, spec.guard.roughest
    key = fingerprint(spec.problem, parts, bounds, initial.dtype, build.chosen_compiler())
    return _LIBRARIES.get(key, compile, explain=_say_why)


def _is_registered(stabilizer: Stabilizer) -> bool:
    return registry.entry_of(type(stabilizer)) is not None


def _require_registered(stabilizer: Stabilizer) -> None:
    """Refuse the user's own code, whose side effects the C would silently leave out."""
    if _is_registered(stabilizer):
        return
    if isinstance(stabilizer, Constraint):
        raise Untraceable("its `constrain` is a Python function")
    name = type(stabilizer).__name__
    raise Untraceable(f"no package registers {name}, which may have side effects")


def _say_why(cause: str) -> None:
    warn(
        f"the correction runs in PyTorch, which may be many times slower than C: {cause}. "
        "Pass native=False to choose that without this warning."
    )


@torch.no_grad()
def checked_library(spec: CorrectionSpec, initial: Tensor) -> Library:
    """Trace and compile the correction, and check it against PyTorch.

    `initial` is one sample, with its fixed fields as further channels. The check covers each
    stabilizer's first two uses, and so finds one that remembers its calls.
    """
    unit = traced(spec, decoy(initial))
    header, code = driver(PREFIX, template_variables(spec, initial), exported=False)
    library = Library(unit, header + code)

    problem, u0 = split_fixed_channels(spec.problem, initial)
    updates, state = spec.bind(problem, u0), State(u0, u0)
    for step in sorted({n * part.every for part in spec.stabilizers for n in (1, 2)}):
        # Any admissible state will do that differs from the initial one, and from step to step.
        u = Setting.of(problem).prepare(problem, u0.lerp(u0.roll(1, -1), 0.3 / step) * 1.01)
        runs = NativeRuns(library, initial.numpy(), state.previous.numpy(force=True), step - 1)
        runs.u[...] = u.numpy()
        runs.correct()
        state = applied(updates, state._replace(u=u), step)
        require_agreement(
            torch.from_numpy(runs.u),
            state.u,
            "a stabilizer remembers its calls, or reads the state behind PyTorch's back",
        )
    return library
