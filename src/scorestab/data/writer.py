"""scorestab's own data format, written a frame at a time."""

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


@contextmanager
def new_file(
    path: Path, problem: Problem, samples: int, steps: Sequence[int]
) -> Iterator[h5py.File]:
    """A file with its coordinates, and `u` to fill in."""
    space = SPACE[: problem.grid.ndim]
    # Through a Python file, a full disk is an OSError rather than a crash inside HDF5.
    with files.atomic(path) as partial, partial.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs["scorestab_format"] = FORMAT
        file["t"] = np.asarray(steps) * problem.dt
        for name, values in zip(space, problem.grid.coordinates(), strict=True):
            file[name] = values.flatten().numpy()
        dtype = torch.empty(0, dtype=problem.dtype).numpy().dtype
        u = file.create_dataset("u", (samples, len(steps), *problem.shape), dtype)
        u.attrs["axes"] = ",".join(axes := ["sample", "t", "channel", *space])
        file["sample"] = np.arange(samples)
        file["channel"] = [channel_name(problem.equation, c) for c in range(problem.shape[0])]
        yield file
        # With dimension scales it is netCDF-4 too, and opens in xarray.
        for name, dimension in zip(axes, u.dims, strict=True):
            file[name].make_scale(name)
            dimension.attach_scale(file[name])
        for name in set(problem.equation.fixed) & set(file):
            for axis, dimension in zip(["sample", *space], file[name].dims, strict=True):
                dimension.attach_scale(file[axis])
        for name in {"blowup_time", "fallback_dt", "flagged_time", "flagged_cause"} & set(file):
            file[name].dims[0].attach_scale(file["sample"])


def stored_grid(path: Path, grid: Grid) -> Grid:
    """The grid, moved to the coordinates that a file of ours has for it."""
    with h5py.File(path, locking=False) as file:
        shifts = [
            file[axis][0] - x.min().item()
            for axis, x in zip(SPACE, grid.coordinates(), strict=False)
        ]
    return replace(grid, origin=tuple(np.add(grid.origin, shifts).tolist()))
