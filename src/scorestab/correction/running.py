"""A corrector at work in a solver's own loop."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays, caller
from scorestab._util.precision import standard_torch_settings
from scorestab.correction import tiles
from scorestab.correction.backends import (
    Backend,
    LoopMemory,
    NativeBackend,
    TiledBackend,
    TorchBackend,
)
from scorestab.correction.findings import Causes, SolverDetector, describe_failures
from scorestab.correction.monitor import Monitor
from scorestab.correction.native.library import library_for
from scorestab.correction.saved_run import SavedRun
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError
from scorestab.grid import Domain, Mesh
from scorestab.grid.orientation import Orientation, orient
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed, require_unmasked
from scorestab.problem.misfits import misfit_hint
from scorestab.problem.setting import Setting, append_fixed_channels

AnyArray = TypeVar("AnyArray")


class Correction:
    """The correction of one run, or one batch of runs. Call it after every step of the solver.

    Get one from `Corrector.start` or `Corrector.resume`. It counts the steps, so that each filter
    and the network act at their own intervals, and it remembers what they need of earlier states.
    So each run needs a correction of its own. It can be pickled in mid-run. If the corrector
    needs no solver, each call is a whole step.

    It also checks that the states are like those of training. The first check that fails gives a
    `RuntimeWarning`, and the run goes on.

    Example:
        >>> import numpy as np
        >>> import scorestab
        >>> u = np.sin(2 * np.pi * np.arange(256) / 256)
        >>> correct = scorestab.load("burgers").start(u, native=False)
        >>> for _ in range(3):
        ...     u = correct(u)  # in a real loop, correct(step(u))
        >>> u.shape, u.dtype
        ((256,), dtype('float64'))
        >>> int(correct.state_dict()["steps"])
        3
    """

    @standard_torch_settings()
    def __init__(
        self,
        spec: CorrectionSpec,
        u0: object,
        native: bool = True,
        fixed: Mapping[str, Any] | None = None,
        previous: object = None,
        steps: int = 0,
    ) -> None:
        self._spec, self._wants_native = spec, native
        self._reader = _StateReader(spec.problem)
        self._memory = memory = self._first_memory(u0, fixed, previous, steps)
        self._monitor = Monitor(spec.guard, spec.auditor, spec.interval)
        self._has_warned = False
        self._detector = None
        if not spec.needs_solver:
            self._detector = SolverDetector(None if steps else _in_numpy(u0))

        self._pytorch = TorchBackend(memory)  # which does whatever the preferred backend cannot
        self._backend = self._preferred = self._choose_backend()
        self._backend.take_over(memory.initial.device)
        self._shortcut = self._backend.shortcut_for(u0)

        self._check_start()
        if isinstance(self._backend, TiledBackend):
            memory.initial = memory.previous  # a local correction has no use for that large copy

    def __call__(self, u: AnyArray) -> AnyArray:
        """Correct the state after one more step of the solver.

        Args:
            u: One state or a batch, with as many samples as the run started with. It is a NumPy
                array, a tensor or an xarray DataArray.

        Returns:
            A corrected copy of `u`, with its type, shape, dtype, device and labels. Gradients pass
            through, if `u` requires them.

        Raises:
            InputError: `u` is of another kind, or does not fit the problem or the run.
        """
        memory, shortcut = self._memory, self._shortcut
        corrected: Any
        if shortcut and shortcut.takes(u):
            shortcut.array[...] = u
            memory.steps += 1
            if shortcut.correct() and not self._has_warned:
                self._guard(shortcut.to_guard())
            corrected = np.empty_like(u)
            corrected[...] = shortcut.array
        else:
            corrected = self._correct_any_array(u)
        if self._detector and self._detector.calls_left:
            self._look_for_a_solver(self._detector, u, corrected)
        if self._spec.auditor and not (memory.steps % self._spec.interval or self._has_warned):
            self._audit(corrected)
        return corrected

    def state_dict(self) -> dict[str, np.ndarray]:
        """Return all that `Corrector.resume` needs to go on from here.

        Returns:
            NumPy arrays by name, which `np.savez` or an HDF5 group can hold. They are copies. The
            solver's current state is not among them, so save that too.
        """
        memory = self._memory
        initial, previous = (
            u.numpy(force=True) for u in (memory.initial, self._backend.previous())
        )
        fixed = {name: field.numpy(force=True) for name, field in memory.setting.fixed.items()}
        return SavedRun(self._spec.stamp, memory.steps, initial, previous, fixed).as_arrays()

    @classmethod
    def resumed(cls, spec: CorrectionSpec, saved: Mapping[str, Any], native: bool = True) -> Self:
        """Rebuild a correction, as unpickling does. Programs call `Corrector.resume` instead.

        Args:
            spec: The corrector's parts.
            saved: The result of `state_dict`.
            native: Whether to run as C where that is possible.

        Returns:
            The correction, at the step at which it was saved.

        Raises:
            InputError: `saved` is incomplete, or comes from another corrector.
        """
        run = SavedRun.from_arrays(saved)
        run.require_stamp(spec.stamp)
        return cls(spec, run.initial, native, run.fixed, run.previous, run.steps)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.resumed, (self._spec, self.state_dict(), self._wants_native)

    def _first_memory(
        self, u0: object, fixed: Mapping[str, Any] | None, previous: object, steps: int
    ) -> LoopMemory:
        """Read the user's initial conditions and fixed fields, and refuse any that will not do."""
        spec, problem = self._spec, self._spec.problem
        initial, orientation = self._reader.read_initial(u0)
        setting = Setting(fixed=as_fixed(problem, fixed, initial, orientation))
        require_unmasked(setting.attach(problem), u0)
        initial = setting.prepare(problem, initial)
        for part in tiles.split(spec, initial, setting) if tiles.is_tiled(spec) else [initial]:
            require_admissible(problem.equation, part)
        memory = LoopMemory(spec, setting, initial, initial, steps)
        if previous is not None:
            memory.previous = self._reader.read(previous)[0].to(initial.dtype)
        return memory

    def _choose_backend(self) -> Backend:
        """The backend for states like the initial ones, if they need no gradients."""
        memory = self._memory
        if tiles.is_tiled(self._spec):
            return TiledBackend(memory)
        if self._wants_native:
            initial = append_fixed_channels(memory.problem(), memory.initial)
            if library := library_for(self._spec, initial):
                return NativeBackend(memory, library)
        return self._pytorch

    @standard_torch_settings()
    def _correct_any_array(self, u: Any) -> Any:
        memory = self._memory
        arrays.require_array(u)
        needs_gradients = getattr(u, "requires_grad", False) or memory.initial.requires_grad
        backend = self._pytorch if needs_gradients else self._preferred
        batch, orientation = self._reader.read(u, copy=backend.needs_copies)
        if batch.shape != memory.previous.shape:
            raise InputError(
                f"This run started with {len(memory.previous)} sample(s), and now has {len(batch)}."
            )
        if np.ma.isMaskedArray(u):
            require_unmasked(memory.problem(), u)
        self._switch_to(backend if backend.takes(batch) else self._pytorch, batch.device)
        self._shortcut = self._backend.shortcut_for(u)
        memory.steps += 1
        corrected = self._backend.correct(batch)
        self._guard(corrected.to_guard)
        as_laid_out = orientation.undo(corrected.u, u.shape)
        return arrays.like(u, as_laid_out, copy=self._backend.needs_copies)

    def _switch_to(self, backend: Backend, device: torch.device) -> None:
        if backend is not self._backend:
            self._backend.hand_over()
            self._backend, self._shortcut = backend, None
        backend.take_over(device)

    def _check_start(self) -> None:
        memory, is_resumed = self._memory, self._memory.steps > 0
        parts = self._backend.initial_to_guard()
        for causes in self._monitor.start_causes(memory.initial, parts, memory.setting, is_resumed):
            self._warn(causes, step=0)
        if not is_resumed:  # the first interval's audit begins here
            self._monitor.audit_causes(memory.initial.detach().clone, 0, memory.setting)

    def _guard(self, parts: Iterable[Tensor]) -> None:
        if not self._has_warned:
            step = self._memory.steps
            self._warn(self._monitor.guard_causes(parts, step), step)

    @standard_torch_settings()
    def _audit(self, u: object) -> None:
        memory = self._memory

        def read_state() -> Tensor:
            return memory.prepared(self._reader.read(u)[0].detach())

        causes = self._monitor.audit_causes(read_state, memory.steps, memory.setting)
        self._warn(causes, memory.steps)

    @staticmethod
    def _look_for_a_solver(detector: SolverDetector, given: object, returned: object) -> None:
        """Warn of a solver that should not be there. The other checks go on, in case it is not."""
        if complaint := detector.complaint(_in_numpy(given), _in_numpy(returned)):
            caller.warn(complaint)

    def _warn(self, causes: Causes, step: int) -> None:
        """Warn of the first failed check of the run, and of no later one."""
        if causes and not self._has_warned:
            self._has_warned = True
            caller.warn(describe_failures(causes, step * self._spec.problem.dt))


def _in_numpy(u: object) -> np.ndarray:
    """The values of any of the user's arrays, without a copy where that is possible."""
    values = arrays.to_tensor(u, copy=False)
    return values.to(torch.promote_types(values.dtype, torch.float32)).numpy(force=True)


def _other_mesh_hint(shape: Sequence[int], domain: Domain) -> str:
    """A sentence, after a space, for a state whose length nothing on its mesh explains."""
    if not isinstance(domain, Mesh) or domain.size in shape or misfit_hint(shape, domain):
        return ""
    return " A run keeps the mesh that it began on, which corrector.on(mesh) chooses."


class _StateReader:
    """Turns the user's arrays into batches, and warns once of each doubt about their axes."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._initial_orientation = Orientation()
        self._doubts_told: set[str] = set()

    def read_initial(self, u0: object) -> tuple[Tensor, Orientation]:
        """Read the initial conditions, whose labels may cast doubt on later arrays with none."""
        batch, self._initial_orientation = self.read(u0)
        return batch, self._initial_orientation

    def read(self, u: object, copy: bool = True) -> tuple[Tensor, Orientation]:
        """The state as [sample, channel, *space], and how it lay in the user's array."""
        problem = self._problem
        orientation = orient(u, problem.grid, problem.equation)
        if arrays.is_labelled(u):
            self._tell(orientation.doubts)
        else:
            self._tell(self._initial_orientation.doubt_about_bare("This state"))
        values = orientation.apply(arrays.to_tensor(u, copy))
        if problem.equation.complex:
            kind, is_of_that_kind = "complex", values.is_complex()
        else:
            kind, is_of_that_kind = "real floating-point", values.is_floating_point()
        if not is_of_that_kind:
            raise InputError(f"This corrector takes {kind} states, not {values.dtype}.")
        dtype = torch.promote_types(values.dtype, torch.float32)
        try:
            return problem.as_batch(values).to(dtype), orientation
        except InputError as error:
            raise InputError(f"{error}{_other_mesh_hint(values.shape, problem.grid)}") from None

    def _tell(self, doubts: Iterable[str]) -> None:
        for doubt in doubts:
            if doubt not in self._doubts_told:
                self._doubts_told.add(doubt)
                caller.warn(doubt)
