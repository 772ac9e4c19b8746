"""The runs of driver.c, as Python sees them.

An exported Python module holds a copy of this file, so it keeps to NumPy and Python 3.9.
"""

from __future__ import annotations

import ctypes
import weakref
from functools import partial
from typing import Any, Protocol

import numpy as np


class LoadedCode(Protocol):
    """A compiled correction, and the pointers to its tables."""

    code: ctypes.CDLL
    constants: Any


class NativeRuns:
    """One run of driver.c for each sample of a batch.

    Args:
        library: The compiled correction.
        initial: The initial conditions, with their fixed fields as further channels.
        previous: The states just after the network's last use.
        steps: The solver's steps so far.

    Attributes:
        pointers: The runs, as the C functions take them.
        u: The array [sample, channel, *space] on which `correct` works.
        correct: Counts one more step, and corrects `u` in place. It returns 0 unless a sample has
            failed the guard. It is the C function itself, so a call runs no Python.
    """

    def __init__(
        self, library: LoadedCode, initial: np.ndarray, previous: np.ndarray, steps: int
    ) -> None:
        self._library = library  # which owns the constants that the runs point to
        self.u = previous.copy()
        code, points = library.code, np.array(self.u.shape[2:], np.intc)
        code.s_resume.restype = ctypes.c_void_p
        addresses = [
            code.s_resume(
                u0.ctypes, u.ctypes, ctypes.c_int64(steps), points.ctypes, library.constants
            )
            for u0, u in zip(np.ascontiguousarray(initial), self.u)
        ]
        self.pointers = [ctypes.c_void_p(address) for address in addresses if address]
        weakref.finalize(self, _free, code, self.pointers)
        if not all(addresses):
            raise MemoryError("There is no memory for the correction.")
        null_terminated = (ctypes.c_void_p * (len(addresses) + 1))(*addresses)
        states = self.u.ctypes.data_as(ctypes.c_void_p)
        self.correct = partial(code.s_correct_all, null_terminated, states)

    def any_failed(self) -> bool:
        """Whether any sample has failed the guard so far."""
        return any(map(self._library.code.s_status, self.pointers))

    def previous(self) -> np.ndarray:
        """A copy of the states just after the network's last use."""
        states = np.empty_like(self.u)
        for run, state in zip(self.pointers, states):
            self._library.code.s_previous(run, state.ctypes)
        return states


def _free(code: ctypes.CDLL, runs: list[ctypes.c_void_p]) -> None:
    for run in runs:
        code.s_free(run)
