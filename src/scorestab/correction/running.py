"""A corrector at work in a solver's own loop."""

import warnings
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from scorestab import arrays
from scorestab.correction.native import Runs, library_for
from scorestab.correction.rule import Rule
from scorestab.errors import InputError
from scorestab.precision import keep_in_backward, own_settings
from scorestab.problem import State, Update, applied

Array = TypeVar("Array")
_SAVED = ("corrector", "steps", "initial", "previous")


class Correction:
    """One run's correction: it counts steps, and remembers the initial invariants."""

    @own_settings()
    def __init__(self, rule: Rule, u0: object, native: bool = True) -> None:
        self._rule, self._native = rule, native
        self._initial = self._previous = self._as_batch(u0)
        rule.problem.require_admissible(self._initial)
        self._steps = 0
        self._warned = False
        self._updates: list[tuple[int, Update]] = []
        self._library = library_for(rule, self._initial) if native else None
        self._runs: Runs | None = None
        self._view = np.empty(0, object)  # of the runs' states, shaped as the last array was
        if self._library is None:
            self._bind(self._initial.device)
        self._guard(self._initial)

    def __call__(self, u: Array) -> Array:
        """The corrected state: a new array, of the type, shape, dtype and device of `u`."""
        view = self._view
        if type(u) is np.ndarray and (u.shape, u.dtype) == (view.shape, view.dtype):  # type: ignore[attr-defined]
            view[...] = u
            self._in_c()
            (new := np.empty_like(u))[...] = view
            return new  # type: ignore[return-value]
        arrays.require_array(u)
        with own_settings():
            batch = self._as_batch(u)
            if batch.shape != self._previous.shape:
                raise InputError(
                    f"This run started with {len(self._previous)} sample(s), and now has "
                    f"{len(batch)}."
                )
            tracked = batch.requires_grad or self._initial.requires_grad
            if tracked or not (self._library and batch.is_cpu and self._previous.is_cpu):
                return arrays.like(u, self._in_pytorch(batch))
            self._runs = self._runs or Runs(
                self._library, self._initial, self._previous, self._steps
            )
            self._view = self._runs.u.reshape(u.shape)  # type: ignore[attr-defined]
            self._runs.u[...] = batch.numpy()
            self._in_c()
            return arrays.like(u, torch.from_numpy(self._runs.u))

    def _in_c(self) -> None:
        assert self._runs
        self._steps += 1
        if self._runs.correct() and not self._warned:
            self._guard(torch.from_numpy(self._runs.u), stacklevel=4)

    def _in_pytorch(self, batch: Tensor) -> Tensor:
        if self._runs:
            self._previous, self._runs, self._view = (
                self._runs.previous(),
                None,
                np.empty(0, object),
            )
        if batch.device != self._initial.device or not self._updates:
            self._bind(batch.device)
        self._steps += 1
        inputs = [batch, self._previous, self._initial]
        with torch.set_grad_enabled(batch.requires_grad):
            state = State(batch.to(self._previous.dtype), self._previous)
            state = applied(self._updates, state, self._steps)
        if state.previous is not self._previous:
            self._previous = state.previous.clone()
            self._guard(state.u, stacklevel=4)
        return keep_in_backward(state.u, inputs)

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that `Corrector.resume` needs in order to go on from here."""
        return {
            "corrector": np.frombuffer(self._rule.digest, np.uint8).copy(),
            "steps": np.array(self._steps),
            "initial": self._initial.numpy(force=True).copy(),
            "previous": (self._runs.previous() if self._runs else self._previous)
            .numpy(force=True)
            .copy(),
        }

    @classmethod
    def resumed(cls, rule: Rule, saved: Mapping[str, Any], native: bool = True) -> Self:
        if missing := [key for key in _SAVED if key not in saved]:
            raise InputError(f"This is not a saved correction: it lacks '{missing[0]}'.")
        digest, steps, initial, previous = (np.asarray(saved[key]) for key in _SAVED)
        if digest.astype(np.uint8).tobytes() != rule.digest:
            raise InputError("This run was saved by another corrector. Load that one to go on.")
        run = cls(rule, initial, native)
        run._steps, run._previous = (
            int(steps.item()),
            run._as_batch(previous).to(run._initial.dtype),
        )
        return run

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

    def _guard(self, u: Tensor, stacklevel: int = 3) -> None:
        if not self._warned and (complaint := self._rule.guard.complaint(u)):
            self._warned = True
            warnings.warn(f"scorestab: {complaint}.", RuntimeWarning, stacklevel)
