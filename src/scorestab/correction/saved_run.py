"""A correction in mid-run, as arrays that the user can store.

An exported Python module holds a copy of this file, so it keeps to NumPy and Python 3.9.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scorestab.errors import InputError

_SAVED_KEYS = ("corrector", "steps", "initial", "previous")
_FIXED_PREFIX = "fixed_"  # of the key under which a fixed field is saved


class SavedRun(NamedTuple):
    """All that a batch of runs needs to go on.

    Attributes:
        stamp: The bytes by which it knows its corrector.
        steps: The solver's steps so far.
        initial: The initial conditions.
        previous: The states just after the network's last use.
        fixed: The fixed fields by name.
    """

    stamp: bytes
    steps: int
    initial: np.ndarray
    previous: np.ndarray
    fixed: dict[str, np.ndarray]

    def as_arrays(self) -> dict[str, np.ndarray]:
        """Copies of the arrays by name, which `np.savez` or an HDF5 group can hold."""
        values = np.frombuffer(self.stamp, np.uint8), self.steps, self.initial, self.previous
        arrays = dict(zip(_SAVED_KEYS, values))
        arrays.update({_FIXED_PREFIX + name: field for name, field in self.fixed.items()})
        return {key: np.array(value, order="C") for key, value in arrays.items()}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any]) -> SavedRun:
        """Undo `as_arrays`. `saved` may be an open .npz file or HDF5 group."""
        for key in _SAVED_KEYS:
            if key not in saved:
                raise InputError(f"This is not a saved correction: it lacks '{key}'.")
        stamp, steps, initial, previous = (np.asarray(saved[key]) for key in _SAVED_KEYS)
        fixed = {
            key.removeprefix(_FIXED_PREFIX): np.asarray(saved[key])
            for key in saved
            if key.startswith(_FIXED_PREFIX)
        }
        return cls(stamp.astype(np.uint8).tobytes(), int(steps.item()), initial, previous, fixed)

    def require_stamp(self, *stamps: bytes) -> None:
        """Refuse the run unless it was saved with one of these stamps."""
        if self.stamp not in stamps:
            raise InputError(
                "This run was saved by another corrector, or on another grid or mesh. Load that "
                "corrector, and move it there with `on`."
            )
