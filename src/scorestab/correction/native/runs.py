"""The runs of driver.c, as Python sees them.

An exported Python module holds a copy of this file, so it keeps to NumPy and Python 3.9.
"""

from __future__ import annotations

import ctypes
import weakref
from functools import partial
from typing import Any, Protocol

import numpy as np

from scorestab.errors import InputError

MESSAGE_BYTES = 1024
"""The room for what the C has to say of a mesh."""


class LoadedCode(Protocol):
    """A compiled correction, and the pointers to its tables."""

    code: ctypes.CDLL
    constants: Any


class _MeshArrays(ctypes.Structure):
    """The `mesh` of driver.h."""

    _fields_ = (
        ("points", ctypes.c_void_p),
        ("node_count", ctypes.c_int),
        ("coordinates", ctypes.c_int),
        ("cells", ctypes.c_void_p),
        ("cell_count", ctypes.c_int),
        ("corners", ctypes.c_int),
        ("first_node", ctypes.c_int),
    )


class NativeMesh:
    """A mesh as the C has set it up. Any number of runs may share one.

    Args:
        code: The compiled correction.
        points: The nodes' coordinates, as [node, coordinate].
        cells: The nodes at each cell's corners, as [cell, corner]. They must fit in a C int.

    Attributes:
        pointer: The layout, as the C functions take it.
        size: The number of values in each channel of a state.
        checksum: A number that tells it from other meshes.
        doubts: The warnings about it.

    Raises:
        InputError: The mesh will not do.
    """

    def __init__(self, code: ctypes.CDLL, points: np.ndarray, cells: np.ndarray) -> None:
        points, cells = np.ascontiguousarray(points, float), np.ascontiguousarray(cells, np.intc)
        arrays = _MeshArrays(points.ctypes.data, *points.shape, cells.ctypes.data, *cells.shape, 0)
        message = ctypes.create_string_buffer(MESSAGE_BYTES)
        code.s_open_mesh.restype, code.s_mesh_checksum.restype = ctypes.c_void_p, ctypes.c_uint64
        self.pointer = ctypes.c_void_p(code.s_open_mesh(ctypes.byref(arrays), message))
        if not self.pointer:
            raise InputError(message.value.decode())
        weakref.finalize(self, code.s_close_mesh, self.pointer)
        self.size, self.checksum = (
            code.s_mesh_size(self.pointer),
            code.s_mesh_checksum(self.pointer),
        )
        self.doubts = message.value.decode().splitlines()


class NativeRuns:
    """One run of driver.c for each sample of a batch.

    Args:
        library: The compiled correction.
        initial: The initial conditions, with their fixed fields as further channels.
        previous: The states just after the network's last use.
        steps: The solver's steps so far.
        mesh: The mesh, if the correction is not for a grid.

    Attributes:
        pointers: The runs, as the C functions take them.
        u: The array [sample, channel, *space] on which `correct` works.
        correct: Counts one more step, and corrects `u` in place. It returns 0 unless a sample has
            failed the guard. It is the C function itself, so a call runs no Python.
    """

    def __init__(
        self,
        library: LoadedCode,
        initial: np.ndarray,
        previous: np.ndarray,
        steps: int,
        mesh: NativeMesh | None = None,
    ) -> None:
        self._library, self._mesh = library, mesh  # which own the arrays that the runs point to
        self.u = previous.copy()
        code, points = library.code, np.array(self.u.shape[2:], np.intc)
        domain = mesh.pointer if mesh else points.ctypes
        code.s_resume.restype = ctypes.c_void_p
        addresses = [
            code.s_resume(u0.ctypes, u.ctypes, ctypes.c_int64(steps), domain, library.constants)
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
