"""A correction's C, compiled for this process."""

import ctypes
import weakref
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor

from scorestab import registry
from scorestab.arguments import encode
from scorestab.correction import in_c
from scorestab.correction.rule import Rule
from scorestab.fixed_fields import cleaned, unpacked
from scorestab.native import build
from scorestab.native.function import Library, agrees
from scorestab.native.operations import Untraceable
from scorestab.problem import State, applied

_MOST_KEPT = 16
_libraries: dict[object, Library | None] = {}


def library_for(rule: Rule, u0: Tensor) -> Library | None:
    """None if PyTorch has to do it. Stabilizers that nobody registered may have side effects."""
    if not u0.is_cpu or not all(registry.entry_of(type(s)) for s in rule.stabilizers):
        return None
    with suppress(Exception):  # no compiler, or code that has no form in C
        parts = (rule.problem.equation, *rule.stabilizers)
        settings = [{k: v for k, v in vars(part).items() if k != "denoiser"} for part in parts]
        bounds = rule.guard.limits, rule.guard.roughest
        described = encode(settings, registry.describe), bounds, build.compiler()
        key = rule.digest, repr(rule.problem.grid), type(parts[0]), repr(described), u0.dtype
        if key not in _libraries:
            _libraries[key] = None
            _libraries[key] = compiled(rule, u0[:1].detach())
            while len(_libraries) > _MOST_KEPT:
                del _libraries[next(iter(_libraries))]
        return _libraries[key]
    return None


@torch.no_grad()
def compiled(rule: Rule, start: Tensor) -> Library:
    """Held to PyTorch, on other values than those that were traced, and for two intervals."""
    source, facts = in_c.traced(rule, 0.9 * start.roll(1, -1)), in_c.facts(rule, start)
    driver = (in_c.rendered("correction", f"driver.{x}", name="s", **facts) for x in "hc")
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
