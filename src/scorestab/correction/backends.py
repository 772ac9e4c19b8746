"""The three ways to compute a correction: in PyTorch, in C, and a tile at a time.

All give the same answer, to rounding. They work on one `LoopMemory`, so that a run can pass from
one to another, as it does when a state suddenly needs gradients.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorestab._util.precision import keep_in_backward
from scorestab.codegen.runtime import Library
from scorestab.correction import tiles
from scorestab.correction.native.library import new_runs
from scorestab.correction.native.runs import NativeRuns
from scorestab.correction.spec import CorrectionSpec
from scorestab.problem import Problem, State, Update, applied
from scorestab.problem.setting import Setting, append_fixed_channels


@dataclass
class LoopMemory:
    """All that a batch of runs remembers from one call of its correction to the next.

    Attributes:
        spec: The correction.
        setting: The samples' fixed fields.
        initial: The initial conditions, with harmless values in any obstacles.
        previous: The states just after the network's last use. `Backend.previous` is up to date.
        steps: The solver's steps so far.
    """

    spec: CorrectionSpec
    setting: Setting
    initial: Tensor
    previous: Tensor
    steps: int

    def problem(self) -> Problem:
        """The problem, with the fixed fields attached."""
        return self.setting.attach(self.spec.problem)

    def prepared(self, u: Tensor) -> Tensor:
        """`u` with harmless values in any obstacles."""
        return self.setting.prepare(self.spec.problem, u)

    def move_to(self, device: torch.device) -> None:
        self.initial, self.previous = self.initial.to(device), self.previous.to(device)
        self.setting = self.setting.map_fixed(lambda field: field.to(device))


class Corrected(NamedTuple):
    """The result of one step's correction.

    Attributes:
        u: The corrected states.
        to_guard: What the guard should look at: the states, their tiles, or nothing.
    """

    u: Tensor
    to_guard: Iterable[Tensor]


class Shortcut(NamedTuple):
    """A way past PyTorch, whose overhead can be longer than a small state's whole correction.

    Attributes:
        array: The backend's own states, shaped as the caller's array is.
        correct: Corrects `array` in place, and returns whether the guard should look at it.
        to_guard: Gives what the guard should then look at.
    """

    array: np.ndarray
    correct: Callable[[], int]
    to_guard: Callable[[], Iterable[Tensor]]

    def takes(self, u: Any) -> bool:
        """Whether `u` is a plain NumPy array of the same shape and dtype as `array`."""
        array = self.array
        return type(u) is np.ndarray and u.shape == array.shape and u.dtype == array.dtype


class Backend(ABC):
    """One way to compute the corrections of a batch of runs.

    Attributes:
        name: What the backend is called.
        needs_copies: Whether its input and result must be copied, to share nothing with the caller.
    """

    name: ClassVar[str]
    needs_copies: ClassVar[bool] = True

    def __init__(self, memory: LoopMemory) -> None:
        self._memory = memory

    def takes(self, batch: Tensor) -> bool:
        """Whether the backend can work on the device of `batch`."""
        return True

    @abstractmethod
    def take_over(self, device: torch.device) -> None:
        """Get ready to correct the next step, on that device. It may be ready already."""

    def hand_over(self) -> None:  # noqa: B027
        """Bring the memory up to date, for another backend."""

    @abstractmethod
    def correct(self, batch: Tensor) -> Corrected:
        """Correct the states [sample, channel, *space] after step number `memory.steps`."""

    def initial_to_guard(self) -> Iterable[Tensor]:
        """What the guard should look at of the initial conditions."""
        return [self._memory.initial]

    def previous(self) -> Tensor:
        """The states just after the network's last use."""
        return self._memory.previous

    def shortcut_for(self, u: object) -> Shortcut | None:
        """A faster way to correct later arrays that are like `u`, if there is one."""
        return None


class TorchBackend(Backend):
    """The stabilizers as they are. This works on any device, and lets gradients through."""

    name = "PyTorch"

    def __init__(self, memory: LoopMemory) -> None:
        super().__init__(memory)
        self._updates: list[tuple[int, Update]] = []
        self._bound_on: torch.device | None = None

    def take_over(self, device: torch.device) -> None:
        memory = self._memory
        if memory.initial.device != device:
            memory.move_to(device)
        if self._bound_on != device:
            with torch.set_grad_enabled(memory.initial.requires_grad):
                self._updates = memory.spec.bind(memory.problem(), memory.initial)
            self._bound_on = device

    def correct(self, batch: Tensor) -> Corrected:
        memory = self._memory
        inputs = [batch, memory.previous, memory.initial]
        with torch.set_grad_enabled(batch.requires_grad):
            u = batch.to(memory.previous.dtype)
            state = applied(self._updates, State(memory.prepared(u), memory.previous), memory.steps)
            corrected = memory.setting.restore(state.u, u)
        used_network = state.previous is not memory.previous
        if used_network:
            memory.previous = state.previous.clone()
        return Corrected(keep_in_backward(corrected, inputs), [state.u] if used_network else [])


class NativeBackend(Backend):
    """The correction as C, for states on the CPU that need no gradients.

    The C has a guard of its own, which says only whether a sample failed. The guard in Python is
    then asked why.
    """

    name = "C"

    def __init__(self, memory: LoopMemory, library: Library) -> None:
        super().__init__(memory)
        self._library = library
        self._runs: NativeRuns | None = None

    def takes(self, batch: Tensor) -> bool:
        return batch.is_cpu and self._memory.previous.is_cpu

    def take_over(self, device: torch.device) -> None:
        if not self._runs:
            memory = self._memory
            initial = append_fixed_channels(memory.problem(), memory.initial).numpy(force=True)
            previous = memory.previous.numpy(force=True)
            domain = memory.spec.problem.grid
            self._runs = new_runs(self._library, domain, initial, previous, memory.steps)

    def hand_over(self) -> None:
        if self._memory.steps:  # until then, the memory's own states may carry gradients
            self._memory.previous = self.previous()
        self._runs = None

    def correct(self, batch: Tensor) -> Corrected:
        assert self._runs
        self._runs.u[...] = batch.numpy()
        failed = self._runs.correct()
        return Corrected(torch.from_numpy(self._runs.u), self._latest_states() if failed else [])

    def initial_to_guard(self) -> Iterable[Tensor]:
        assert self._runs
        return [self._memory.initial] if self._runs.any_failed() else []

    def previous(self) -> Tensor:
        return torch.from_numpy(self._runs.previous()) if self._runs else self._memory.previous

    def shortcut_for(self, u: object) -> Shortcut | None:
        if not self._runs or type(u) is not np.ndarray:  # a subclass may have a mask
            return None
        return Shortcut(self._runs.u.reshape(u.shape), self._runs.correct, self._latest_states)

    def _latest_states(self) -> list[Tensor]:
        assert self._runs
        return [self._memory.prepared(torch.from_numpy(self._runs.u))]


class TiledBackend(Backend):
    """PyTorch on one tile at a time, for a state so large that each copy of it counts."""

    name = "tiles"
    needs_copies = False

    def take_over(self, device: torch.device) -> None:
        self._memory.move_to(device)

    def correct(self, batch: Tensor) -> Corrected:
        memory = self._memory
        u = tiles.corrected(memory.spec, batch, memory.previous, memory.setting, memory.steps)
        if memory.steps % memory.spec.interval:
            return Corrected(u, [])
        memory.previous.copy_(u)
        return Corrected(u, self._tiles_of(u))

    def initial_to_guard(self) -> Iterable[Tensor]:
        return self._tiles_of(self._memory.initial)

    def _tiles_of(self, u: Tensor) -> Iterable[Tensor]:
        return tiles.split(self._memory.spec, u, self._memory.setting)
