"""A corrector at work in a solver's own loop."""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays, caller
from scorestab._util.precision import keep_in_backward, own_settings
from scorestab.correction import tiles
from scorestab.correction.audit import Auditor
from scorestab.correction.guard import located
from scorestab.correction.native.library import Runs, library_for
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError
from scorestab.grid.orientation import Orientation, orient
from scorestab.problem import State, Update, applied
from scorestab.problem.fixed_fields import as_fixed, cleaned, packed, require_unmasked, with_fixed
from scorestab.problem.setting import Given

Array = TypeVar("Array")
_SAVED, _FIXED = ("corrector", "steps", "initial", "previous"), "fixed_"
_NO_VIEW = np.empty(0, object)


class Correction:
    """One run's correction: it counts steps, and remembers the initial invariants."""

    @own_settings()
    def __init__(
        self,
        rule: CorrectionSpec,
        u0: object,
        native: bool = True,
        fixed: Mapping[str, Any] | None = None,
        previous: object = None,
        steps: int = 0,
    ) -> None:
        self._rule, self._native, self._steps = rule, native, steps
        self._warned, self._tiled = False, tiles.is_tiled(rule)
        self._doubts_told: set[str] = set()
        self._orientation_at_start = Orientation()
        self._initial, self._orientation_at_start = self._as_batch(u0)
        self._fixed = as_fixed(rule.problem, fixed, self._initial, self._orientation_at_start)
        self._problem = with_fixed(rule.problem, self._fixed)
        require_unmasked(self._problem, u0)
        self._previous = self._initial = cleaned(self._problem, self._initial)
        if previous is not None:
            self._previous = self._as_batch(previous)[0].to(self._initial.dtype)
        self._audited = None  # the state at the start of an audit
        if rule.auditor and not steps:
            self._audited = self._initial.detach().clone()
        self._updates: list[tuple[int, Update]] = []
        self._runs: Runs | None = None
        self._view = _NO_VIEW  # of the runs' states, shaped as the last array was
        self._library = None
        self._warn(rule.guard.fixed_causes(self._fixed), 0)
        if self._tiled:
            self._warn(tiles.causes(rule, self._initial, self._fixed, admissible=True), 0)
            self._warn_of_start()
            self._initial = self._previous  # a local correction has no use for it
            return
        require_admissible(rule.problem.equation, self._initial)
        if native:
            self._library = library_for(rule, packed(self._problem, self._initial))
        if self._library:
            self._begin_in_c(u0)
        else:
            self._bind(self._initial.device)
        if not self._runs or self._runs.flagged():
            self._warn(rule.guard.causes(self._initial), 0)
        self._warn_of_start()

    def __call__(self, u: Array) -> Array:
        """Return a corrected copy of `u`, with its type, shape, dtype, device and labels."""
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
        tracked = getattr(u, "requires_grad", False) or self._initial.requires_grad
        batch, orientation = self._as_batch(u, copy=tracked or not self._tiled)
        if batch.shape != self._previous.shape:
            raise InputError(
                f"This run started with {len(self._previous)} sample(s), and now has {len(batch)}."
            )
        require_unmasked(self._problem, u)
        if self._tiled and not tracked:
            return arrays.like(u, orientation.undo(self._in_tiles(batch), u.shape), copy=False)
        if tracked or not (self._library and batch.is_cpu and self._previous.is_cpu):
            new = self._in_pytorch(batch)
        else:
            runs = self._begin_in_c(u)
            runs.u[...] = batch.numpy()
            self._in_c()
            new = torch.from_numpy(runs.u)
        return arrays.like(u, orientation.undo(new, u.shape))

    def _begin_in_c(self, u: object) -> Runs:
        """The runs in C. If `u` is a plain NumPy array, the next such goes straight to them."""
        assert self._library
        if not self._runs:
            start = packed(self._problem, self._initial)
            self._runs = Runs(self._library, start, self._previous, self._steps)
        self._view = _NO_VIEW
        if type(u) is np.ndarray and not self._initial.requires_grad:
            self._view = self._runs.u.reshape(u.shape)
        return self._runs

    def _in_c(self) -> None:
        assert self._runs
        self._steps += 1
        if self._runs.correct() and not self._warned:
            self._guard(cleaned(self._problem, torch.from_numpy(self._runs.u)))

    def _in_pytorch(self, batch: Tensor) -> Tensor:
        if self._runs:
            self._previous = self._runs.previous() if self._steps else self._previous
            self._runs, self._view = None, _NO_VIEW
        if batch.device != self._initial.device or not self._updates:
            self._bind(batch.device)
        self._steps += 1
        inputs, problem = [batch, self._previous, self._initial], self._problem
        with torch.set_grad_enabled(batch.requires_grad):
            given = batch.to(self._previous.dtype)
            state = applied(
                self._updates, State(cleaned(problem, given), self._previous), self._steps
            )
            new = cleaned(problem, state.u, given)
        if state.previous is not self._previous:
            self._previous = state.previous.clone()
            self._guard(state.u)
        return keep_in_backward(new, inputs)

    def _in_tiles(self, batch: Tensor) -> Tensor:
        self._steps += 1
        self._move(batch.device)
        new = torch.empty_like(batch, memory_format=torch.contiguous_format)
        tiles.corrected(self._rule, batch, self._previous, self._fixed, self._steps, new)
        if self._steps % self._rule.interval == 0:
            self._previous.copy_(new)
            if not self._warned:
                self._warn(tiles.causes(self._rule, new, self._fixed), self._steps)
        return new

    def _guard(self, u: Tensor) -> None:
        if not self._warned:
            guard, between = self._rule.guard, self._steps % self._rule.interval
            self._warn((guard.without_shape() if between else guard).causes(u), self._steps)

    @own_settings()
    def _audit(self, auditor: Auditor, state: object) -> None:
        def now() -> Tensor:
            return cleaned(self._problem, self._as_batch(state)[0].detach())

        number, before = self._steps // self._rule.interval, self._audited
        if before is not None and auditor.due(number):
            self._warn(auditor.causes(before, now(), number, Given(fixed=self._fixed)), self._steps)
        self._audited = now() if auditor.due(number + 1) else None

    def _warn_of_start(self) -> None:
        """A resumed run has had this warning, and may not have kept its start."""
        if not self._steps:
            self._warn(self._rule.guard.start_causes(self._initial), 0)

    def _warn(self, causes: dict[int, str], step: int) -> None:
        """Warn of the first failed check of the run, and of no later one."""
        if causes and not self._warned:
            self._warned = True
            caller.warn(located(causes, step * self._rule.problem.dt))

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that `Corrector.resume` needs in order to go on from here."""
        previous = self._runs.previous() if self._runs else self._previous
        states = {"initial": self._initial, "previous": previous}
        states |= {_FIXED + name: field for name, field in self._fixed.items()}
        return {
            "corrector": np.frombuffer(self._rule.digest, np.uint8).copy(),
            "steps": np.array(self._steps),
            **{name: u.numpy(force=True).copy() for name, u in states.items()},
        }

    @classmethod
    def resumed(cls, rule: CorrectionSpec, saved: Mapping[str, Any], native: bool = True) -> Self:
        if missing := [key for key in _SAVED if key not in saved]:
            raise InputError(f"This is not a saved correction: it lacks '{missing[0]}'.")
        digest, steps, initial, previous = (np.asarray(saved[key]) for key in _SAVED)
        if digest.astype(np.uint8).tobytes() != rule.digest:
            raise InputError("This run was saved by another corrector. Load that one to go on.")
        fixed = {
            k.removeprefix(_FIXED): np.asarray(saved[k]) for k in saved if k.startswith(_FIXED)
        }
        return cls(rule, initial, native, fixed, previous, int(steps.item()))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.resumed, (self._rule, self.state_dict(), self._native)

    def _move(self, device: torch.device) -> None:
        self._initial, self._previous = self._initial.to(device), self._previous.to(device)
        self._fixed = {name: field.to(device) for name, field in self._fixed.items()}
        self._problem = with_fixed(self._rule.problem, self._fixed)

    def _bind(self, device: torch.device) -> None:
        self._move(device)
        with torch.set_grad_enabled(self._initial.requires_grad):
            self._updates = self._rule.bound(self._problem, self._initial)

    def _as_batch(self, u: object, copy: bool = True) -> tuple[Tensor, Orientation]:
        """The user's state as [sample, channel, *space], and how it lay in their array."""
        problem = self._rule.problem
        orientation = orient(u, problem.grid, problem.equation)
        doubts = orientation.doubts
        if not arrays.is_labelled(u):
            doubts = self._orientation_at_start.doubt_about_bare("This state")
        for doubt in doubts:
            if doubt not in self._doubts_told:
                self._doubts_told.add(doubt)
                caller.warn(doubt)
        values = orientation.apply(arrays.to_tensor(u, copy))
        if values.is_complex() != problem.equation.complex or not (
            values.is_complex() or values.is_floating_point()
        ):
            kind = "complex" if problem.equation.complex else "real floating-point"
            raise InputError(f"This corrector takes {kind} states, not {values.dtype}.")
        dtype = torch.promote_types(values.dtype, torch.float32)
        return problem.as_batch(values).to(dtype), orientation
