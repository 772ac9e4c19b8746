"""scorestab's own data format, written a frame at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import torch

from scorestab import files
from scorestab.problem import Problem

FORMAT = 1
RESTART = "restart_"


@contextmanager
def new_file(
    path: Path, problem: Problem, samples: int, steps: Sequence[int]
) -> Iterator[h5py.File]:
    """A file with its coordinates, and `u` to fill in."""
    space = "xy"[: problem.grid.ndim]
    # Through a Python file, a full disk is an OSError rather than a crash inside HDF5.
    with files.atomic(path) as partial, partial.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs["scorestab_format"] = FORMAT
        file["t"] = np.asarray(steps) * problem.dt
        for name, values in zip(space, problem.grid.coordinates(), strict=True):
            file[name] = values.flatten().numpy()
        dtype = torch.empty(0, dtype=problem.dtype).numpy().dtype
        u = file.create_dataset("u", (samples, len(steps), *problem.shape), dtype)
        u.attrs["axes"] = ",".join(["sample", "t", "channel", *space])
        yield file
