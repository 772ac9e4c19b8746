"""A whole correction's C, compiled for this process."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from scorestab._util import registry
from scorestab._util.caller import warn
from scorestab._util.fingerprint import fingerprint
from scorestab.codegen import build
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.products import LEAST_ROWS
from scorestab.codegen.runtime import PREFIX, CompiledCache, Library, decoy, require_agreement
from scorestab.codegen.source import TranslationUnit
from scorestab.correction.native.meshes.probe import on_probe
from scorestab.correction.native.program import (
    driver,
    is_on_a_mesh,
    template_variables,
    traced,
    traced_for_any_mesh,
)
from scorestab.correction.native.runs import NativeMesh, NativeRuns
from scorestab.correction.spec import CorrectionSpec
from scorestab.grid import Domain, Mesh
from scorestab.problem import State, applied
from scorestab.problem.setting import Setting, split_fixed_channels
from scorestab.stabilizers import Stabilizer
from scorestab.stabilizers.constraint import Constraint

# An ensemble starts many runs with one corrector, and should trace it once. The bound is for a
# sweep over coefficients, in which each value has its own code and constants.
_LIBRARIES = CompiledCache[Library](capacity=16)
# Runs on one mesh share its set-up, for as long as the mesh lives.
_MESHES = WeakKeyDictionary[Mesh, WeakKeyDictionary[Library, NativeMesh]]()


def library_for(spec: CorrectionSpec, initial: Tensor) -> Library | None:
    """The correction in C for states like `initial`, or None if PyTorch has to do the work.

    On the CPU, None comes with a warning of the cause, once for each correction.
    """
    if not initial.is_cpu:
        return None
    if is_on_a_mesh(spec) and spec.problem.grid.size < LEAST_ROWS:
        _say_why(f"the C needs a mesh of {LEAST_ROWS} values or more")
        return None

    def compile() -> Library:
        for stabilizer in spec.stabilizers:
            _require_registered(stabilizer)
        return checked_library(spec, initial[:1].detach())

    # A stabilizer of the user's own is never compiled, so only its name can matter.
    parts = [part if _is_registered(part) else type(part).__name__ for part in spec.stabilizers]
    bounds = spec.guard.limits, spec.guard.roughest
    # The code for one mesh serves any other.
    problem = on_probe(spec).problem if is_on_a_mesh(spec) else spec.problem
    key = fingerprint(problem, parts, bounds, initial.dtype, build.chosen_compiler())
    return _LIBRARIES.get(key, compile, explain=_say_why)


def new_runs(
    library: Library, domain: Domain, initial: np.ndarray, previous: np.ndarray, steps: int
) -> NativeRuns:
    """A batch of runs on a domain. The other arguments are those of `NativeRuns`."""
    if not isinstance(domain, Mesh):
        return NativeRuns(library, initial, previous, steps)
    set_up = _MESHES.setdefault(domain, WeakKeyDictionary())
    if library not in set_up:
        set_up[library] = NativeMesh(library.code, domain.points, domain.cells)
    return NativeRuns(library, initial, previous, steps, set_up[library])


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
    text = None
    if is_on_a_mesh(spec):
        # On a small mesh, the check covers the C's set-up too, and takes no time.
        spec = on_probe(spec)
        initial = initial[..., torch.arange(spec.problem.grid.size) % initial.shape[-1]]
        unit, text = traced_for_any_mesh(spec, _traced_for_python, initial.dtype)
    else:
        unit = traced(spec, decoy(initial))
    header, code = driver(PREFIX, template_variables(spec, initial), exported=False)
    library = Library(unit, header + code, text)

    problem, u0 = split_fixed_channels(spec.problem, initial)
    updates, state = spec.bind(problem, u0), State(u0, u0)
    for step in sorted({n * part.every for part in spec.stabilizers for n in (1, 2)}):
        # Any admissible state will do that differs from the initial one, and from step to step.
        u = Setting.of(problem).prepare(problem, u0.lerp(u0.roll(1, -1), 0.3 / step) * 1.01)
        previous = state.previous.numpy(force=True)
        runs = new_runs(library, problem.grid, initial.numpy(), previous, step - 1)
        runs.u[...] = u.numpy()
        runs.correct()
        state = applied(updates, state._replace(u=u), step)
        require_agreement(
            torch.from_numpy(runs.u),
            state.u,
            "a stabilizer remembers its calls, or reads the state behind PyTorch's back",
        )
    return library


def _traced_for_python(spec: CorrectionSpec, initial: Tensor, any_extent: bool) -> TranslationUnit:
    return traced(spec, initial, any_extent=any_extent)
