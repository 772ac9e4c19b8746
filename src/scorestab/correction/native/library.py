"""A correction's C, compiled for this process."""

import ctypes
import threading
import weakref
from functools import partial

import numpy as np
import torch
from torch import Tensor

from scorestab._util import registry
from scorestab._util.caller import warn
from scorestab._util.fingerprint import fingerprint
from scorestab.codegen import build
from scorestab.codegen.function import Library, agrees
from scorestab.codegen.operations import Untraceable
from scorestab.correction.native import program as in_c
from scorestab.correction.spec import CorrectionSpec
from scorestab.problem import State, applied
from scorestab.problem.fixed_fields import cleaned, unpacked
from scorestab.stabilizers.constraint import Constraint

_MOST_KEPT = 16
_libraries: dict[object, Library | None] = {}
_compiling = threading.RLock()


def library_for(rule: CorrectionSpec, u0: Tensor) -> Library | None:
    """The correction in C, or None if PyTorch has to do it.

    On the CPU, that brings a warning with the cause, once for each correction.
    """
    if not u0.is_cpu:
        return None
    # A stabilizer of the user's own is never compiled, so only its name can matter.
    parts = [s if registry.entry_of(type(s)) else type(s).__name__ for s in rule.stabilizers]
    bounds = rule.guard.limits, rule.guard.roughest
    key = fingerprint(rule.problem, parts, bounds, u0.dtype, build.chosen_compiler())
    with _compiling:
        if key not in _libraries:
            _libraries[key] = _attempted(rule, u0[:1].detach())
            for oldest in list(_libraries)[:-_MOST_KEPT]:
                del _libraries[oldest]
        return _libraries[key]


def _attempted(rule: CorrectionSpec, start: Tensor) -> Library | None:
    try:
        for stabilizer in rule.stabilizers:
            if registry.entry_of(type(stabilizer)) is None:
                name = type(stabilizer).__name__
                if isinstance(stabilizer, Constraint):
                    raise Untraceable("its `constrain` is a Python function")
                raise Untraceable(f"no package registers {name}, which may have side effects")
        build.compiler()  # which fails sooner than the trace would end
        return compiled(rule, start)
    except Exception as error:  # whatever it is, PyTorch gives the same answers
        _say_why(error)
        return None


def _say_why(error: Exception) -> None:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    if not isinstance(error, Untraceable | build.NoCompilerError):
        cause = f"{type(error).__name__}: {cause}"
    warn(
        f"the correction runs in PyTorch, which may be many times slower than C: {cause}. "
        "Pass native=False to choose that without this warning."
    )


@torch.no_grad()
def compiled(rule: CorrectionSpec, start: Tensor) -> Library:
    """Held to PyTorch, on other values than those that were traced, and for two intervals."""
    source, facts = in_c.traced(rule, 0.9 * start.roll(1, -1)), in_c.facts(rule, start)
    driver = (in_c.rendered("correction.native", f"driver.{x}", name="s", **facts) for x in "hc")
    library = Library(source, in_c.named("".join(driver), "s"))
    problem, example = unpacked(rule.problem, start)
    updates = rule.bound(problem, example)
    state = State(example, example)
    for step in sorted({s.every * n for s in rule.stabilizers for n in (1, 2)}):
        given = state._replace(
            u=cleaned(problem, example.lerp(example.roll(1, -1), 0.3 / step) * 1.01)
        )
        runs = Runs(library, start, state.previous, step - 1)
        runs.u[...] = given.u.numpy()
        runs.correct()
        state = applied(updates, given, step)
        if not agrees(torch.from_numpy(runs.u), state.u):
            raise Untraceable(
                "a stabilizer remembers its calls, or reads the state behind PyTorch's back"
            )
    return library


class Runs:
    """One run in C for each sample. `correct` works on `u`, in place, and returns a status."""

    def __init__(self, library: Library, initial: Tensor, previous: Tensor, steps: int) -> None:
        code, self._library, pointer = library.code, library, ctypes.c_void_p
        code.s_resume.restype = pointer
        starts, self.u = initial.contiguous(), previous.numpy(force=True).copy()
        handles = [
            code.s_resume(
                pointer(u0.data_ptr()),
                pointer(u.ctypes.data),
                ctypes.c_int64(steps),
                library.constants,
            )
            for u0, u in zip(starts, self.u, strict=True)
        ]
        self._handles = [pointer(handle) for handle in handles if handle]
        weakref.finalize(self, lambda handles: [code.s_free(h) for h in handles], self._handles)
        if not all(handles):
            raise MemoryError("There is no memory for the correction.")
        listed = (pointer * (len(handles) + 1))(*handles)
        self.correct = partial(code.s_correct_all, listed, pointer(self.u.ctypes.data))

    def flagged(self) -> bool:
        return any(map(self._library.code.s_status, self._handles))

    def previous(self) -> Tensor:
        found = np.empty_like(self.u)
        for handle, out in zip(self._handles, found, strict=True):
            self._library.code.s_previous(handle, ctypes.c_void_p(out.ctypes.data))
        return torch.from_numpy(found)
