"""Writing scorestab's own data format, a frame at a time. It is HDF5 that is valid netCDF-4."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import torch

from scorestab._util import files
from scorestab.equations.base import channel_name
from scorestab.grid import Grid
from scorestab.grid.axis_names import SPACE
from scorestab.problem import Problem

FORMAT = 1
RESTART = "restart_"
"""What begins the name of each dataset that only `simulate --resume` reads."""
_DATASETS_BY_SAMPLE = ("blowup_time", "fallback_dt", "flagged_time", "flagged_cause")


@contextmanager
def new_file(
    path: Path, problem: Problem, samples: int, steps: Sequence[int]
) -> Iterator[h5py.File]:
    """Create a data file with its coordinates, and an empty `u` for the caller to fill in.

    The caller may add the fixed fields, and any of `_DATASETS_BY_SAMPLE`. The file appears under
    its name only when the block ends without an error.

    Args:
        path: Where to write.
        problem: Gives the grid, the channels, the precision and dt.
        samples: The number of trajectories.
        steps: The step at which each frame is taken.
    """
    space = SPACE[: problem.grid.ndim]
    axes = ["sample", "t", "channel", *space]
    # Through a Python file, a full disk is an OSError rather than a crash inside HDF5.
    with files.atomic(path) as partial, partial.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs["scorestab_format"] = FORMAT
        file["t"] = np.asarray(steps) * problem.dt
        for name, values in zip(space, problem.grid.coordinates(), strict=True):
            file[name] = values.flatten().numpy()
        dtype = torch.empty(0, dtype=problem.dtype).numpy().dtype
        u = file.create_dataset("u", (samples, len(steps), *problem.shape), dtype)
        u.attrs["axes"] = ",".join(axes)
        file["sample"] = np.arange(samples)
        file["channel"] = [channel_name(problem.equation, c) for c in range(problem.shape[0])]
        yield file

        # Dimension scales are what makes the file netCDF-4, so that it opens in xarray.
        for axis in axes:
            file[axis].make_scale(axis)
        _attach_scales(file, "u", axes)
        for name in problem.equation.fixed:
            _attach_scales(file, name, ["sample", *space])
        for name in _DATASETS_BY_SAMPLE:
            _attach_scales(file, name, ["sample"])


def _attach_scales(file: h5py.File, name: str, axes: Sequence[str]) -> None:
    """Give each axis of a dataset its coordinates, if the file has that dataset."""
    if name in file:
        for axis, dimension in zip(axes, file[name].dims, strict=True):
            dimension.attach_scale(file[axis])


def stored_grid(path: Path, grid: Grid) -> Grid:
    """Return the grid, moved to the coordinates that a file from `new_file` has for it."""
    with h5py.File(path, locking=False) as file:
        shifts = [
            file[axis][0] - x.min().item()
            for axis, x in zip(SPACE, grid.coordinates(), strict=False)
        ]
    return replace(grid, origin=tuple(np.add(grid.origin, shifts).tolist()))
