"""A corrector at work in a solver's own loop."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from scorestab import arrays
from scorestab.correction.audit import Auditor
from scorestab.correction.guard import located
from scorestab.correction.native import Runs, library_for
from scorestab.correction.rule import Rule
from scorestab.errors import InputError
from scorestab.precision import keep_in_backward, own_settings
from scorestab.problem import State, Update, applied

Array = TypeVar("Array")
_SAVED = ("corrector", "steps", "initial", "previous")
_NO_VIEW = np.empty(0, object)
_OUR_FRAMES = ("scorestab.", "contextlib")


class Correction:
    """One run's correction: it counts steps, and remembers the initial invariants."""

    @own_settings()
    def __init__(
        self, rule: Rule, u0: object, native: bool = True, previous: object = None, steps: int = 0
    ) -> None:
        self._rule, self._native, self._steps = rule, native, steps
        self._initial = self._previous = self._as_batch(u0)
        if previous is not None:
            self._previous = self._as_batch(previous).to(self._initial.dtype)
        rule.problem.require_admissible(self._initial)
        self._warned = False
        self._audited = None if steps else self._initial  # the state at the start of an audit
        self._updates: list[tuple[int, Update]] = []
        self._library = library_for(rule, self._initial) if native else None
        self._runs: Runs | None = None
        self._view = _NO_VIEW  # of the runs' states, shaped as the last array was
        if self._library:
            self._begin_in_c(getattr(u0, "shape", self._initial.shape))
        else:
            self._bind(self._initial.device)
        if not self._runs or self._runs.flagged():
            self._warn(rule.guard.causes(self._initial), 0)

    def __call__(self, u: Array) -> Array:
        """The corrected state: a new array, of the type, shape, dtype and device of `u`."""
        view, new = self._view, None
        if type(u) is np.ndarray and (u.shape, u.dtype) == (view.shape, view.dtype):  # type: ignore[attr-defined]
            view[...] = u
            self._in_c()
            (new := np.empty_like(u))[...] = view
        else:
            new = self._corrected(u)
        if self._rule.auditor and not (self._steps % self._rule.interval or self._warned):
            self._audit(self._rule.auditor, new)
        return new  # type: ignore[return-value]

    @own_settings()
    def _corrected(self, u: Any) -> Any:
        arrays.require_array(u)
        batch = self._as_batch(u)
        if batch.shape != self._previous.shape:
            raise InputError(
                f"This run started with {len(self._previous)} sample(s), and now has {len(batch)}."
            )
        tracked = batch.requires_grad or self._initial.requires_grad
        if tracked or not (self._library and batch.is_cpu and self._previous.is_cpu):
            return arrays.like(u, self._in_pytorch(batch))
        runs = self._begin_in_c(u.shape)
        runs.u[...] = batch.numpy()
        self._in_c()
        return arrays.like(u, torch.from_numpy(runs.u))

    def _begin_in_c(self, shape: tuple[int, ...]) -> Runs:
        assert self._library
        self._runs = self._runs or Runs(self._library, self._initial, self._previous, self._steps)
        self._view = _NO_VIEW if self._initial.requires_grad else self._runs.u.reshape(shape)
        return self._runs

    def _in_c(self) -> None:
        assert self._runs
        self._steps += 1
        if self._runs.correct():
            self._guard(torch.from_numpy(self._runs.u))

    def _in_pytorch(self, batch: Tensor) -> Tensor:
        if self._runs:
            self._previous = self._runs.previous() if self._steps else self._previous
            self._runs, self._view = None, _NO_VIEW
        if batch.device != self._initial.device or not self._updates:
            self._bind(batch.device)
        self._steps += 1
        inputs = [batch, self._previous, self._initial]
        with torch.set_grad_enabled(batch.requires_grad):
            state = State(batch.to(self._previous.dtype), self._previous)
            state = applied(self._updates, state, self._steps)
        if state.previous is not self._previous:
            self._previous = state.previous.clone()
            self._guard(state.u)
        return keep_in_backward(state.u, inputs)

    def _guard(self, u: Tensor) -> None:
        if not self._warned:
            guard, between = self._rule.guard, self._steps % self._rule.interval
            self._warn((guard.without_shape() if between else guard).causes(u), self._steps)

    @own_settings()
    def _audit(self, auditor: Auditor, state: object) -> None:
        number, before = self._steps // self._rule.interval, self._audited
        if before is not None and auditor.due(number):
            self._warn(auditor.causes(before, self._as_batch(state), number), self._steps)
        self._audited = self._as_batch(state).detach() if auditor.due(number + 1) else None

    def _warn(self, causes: dict[int, str], step: int) -> None:
        """Once for each run, and at the caller's own line."""
        if causes:
            self._warned, level = True, 1
            while sys._getframe(level - 1).f_globals["__name__"].startswith(_OUR_FRAMES):
                level += 1
            message = located(causes, step * self._rule.problem.dt)
            warnings.warn(f"scorestab: {message}", RuntimeWarning, stacklevel=level)

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that `Corrector.resume` needs in order to go on from here."""
        previous = self._runs.previous() if self._runs else self._previous
        return {
            "corrector": np.frombuffer(self._rule.digest, np.uint8).copy(),
            "steps": np.array(self._steps),
            "initial": self._initial.numpy(force=True).copy(),
            "previous": previous.numpy(force=True).copy(),
        }

    @classmethod
    def resumed(cls, rule: Rule, saved: Mapping[str, Any], native: bool = True) -> Self:
        if missing := [key for key in _SAVED if key not in saved]:
            raise InputError(f"This is not a saved correction: it lacks '{missing[0]}'.")
        digest, steps, initial, previous = (np.asarray(saved[key]) for key in _SAVED)
        if digest.astype(np.uint8).tobytes() != rule.digest:
            raise InputError("This run was saved by another corrector. Load that one to go on.")
        return cls(rule, initial, native, previous, int(steps.item()))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.resumed, (self._rule, self.state_dict(), self._native)

    def _bind(self, device: torch.device) -> None:
        self._initial, self._previous = self._initial.to(device), self._previous.to(device)
        with torch.set_grad_enabled(self._initial.requires_grad):
            self._updates = [
                (s.every, s.bind(self._rule.problem, self._initial)) for s in self._rule.stabilizers
            ]

    def _as_batch(self, u: object) -> Tensor:
        problem, values = self._rule.problem, arrays.to_tensor(u)
        if values.is_complex() != problem.equation.complex or not (
            values.is_complex() or values.is_floating_point()
        ):
            kind = "complex" if problem.equation.complex else "real floating-point"
            raise InputError(f"This corrector takes {kind} states, not {values.dtype}.")
        return problem.as_batch(values).to(torch.promote_types(values.dtype, torch.float32))
