"""Writing scorestab's own data format, a frame at a time. It is HDF5 that is valid netCDF-4."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import torch

from scorestab._util import files
from scorestab._util.progress import say
from scorestab.data import xdmf_writer
from scorestab.equations.base import channel_name
from scorestab.errors import InputError
from scorestab.grid import Domain, Grid, Mesh
from scorestab.grid.axis_names import SPACE
from scorestab.grid.mesh_files import xdmf
from scorestab.grid.mesh_files.opening import XDMF_SUFFIXES
from scorestab.problem import Problem

FORMAT = 1
RESTART = "restart_"
"""What begins the name of each dataset that only `simulate --resume` reads."""
_DATASETS_BY_SAMPLE = ("blowup_time", "fallback_dt", "flagged_time", "flagged_cause")


def files_written(path: Path, grid: Domain) -> list[Path]:
    """Return the files that `new_file` makes for a path. The last is the HDF5 file."""
    is_xdmf = path.suffix.lower() in XDMF_SUFFIXES and isinstance(grid, Mesh)
    return [path, path.with_suffix(".h5")] if is_xdmf else [path]


def data_file_of(path: Path) -> Path:
    """Return the data file that an XDMF file from `new_file` describes, or else `path` itself."""
    if path.suffix.lower() not in XDMF_SUFFIXES or not path.is_file() or h5py.is_hdf5(path):
        return path
    name = xdmf.information(path).get(xdmf_writer.DATA_FILE_NOTE)
    return path.parent / name if name else path


@contextmanager
def new_file(
    path: Path, problem: Problem, samples: int, steps: Sequence[int]
) -> Iterator[h5py.File]:
    """Create a data file with its coordinates, and an empty `u` for the caller to fill in.

    The caller may add the fixed fields, and any of `_DATASETS_BY_SAMPLE`. The file appears under
    its name only when the block ends without an error.

    Args:
        path: Where to write. On a mesh it may end in .xdmf, and then describes an .h5 file.
        problem: Gives the grid, the channels, the precision and dt.
        samples: The number of trajectories.
        steps: The step at which each frame is taken.

    Raises:
        InputError: XDMF is asked for, but cannot describe this file.
    """
    data_path = files_written(path, problem.grid)[-1]
    if data_path == path:
        if path.suffix.lower() in XDMF_SUFFIXES:
            say(f"Warning: XDMF is written only on a mesh, so {path} will be an HDF5 file.")
        with _new_data_file(path, problem, samples, steps) as file:
            yield file
        return
    assert isinstance(problem.grid, Mesh)
    if ":" in path.name:
        raise InputError(f"XDMF cannot refer to {data_path.name}, since that name has a colon.")
    # Neither file appears until both are written, and the one that is opened appears last.
    with files.atomic(path) as partial, _new_data_file(data_path, problem, samples, steps) as file:
        yield file
        partial.write_bytes(
            xdmf_writer.describe(file, data_path.name, problem.grid, problem.equation.fixed)
        )


@contextmanager
def _new_data_file(
    path: Path, problem: Problem, samples: int, steps: Sequence[int]
) -> Iterator[h5py.File]:
    grid = problem.grid
    space = [grid.centring] if isinstance(grid, Mesh) else list(SPACE[: grid.ndim])
    axes = ["sample", "t", "channel", *space]
    # Through a Python file, a full disk is an OSError rather than a crash inside HDF5.
    with files.atomic(path) as partial, partial.open("wb+") as raw, h5py.File(raw, "w") as file:
        file.attrs["scorestab_format"] = FORMAT
        file["t"] = np.asarray(steps) * problem.dt
        if isinstance(grid, Mesh):
            file.attrs["centring"], file[grid.centring] = grid.centring, np.arange(grid.size)
            file["points"], file["cells"] = grid.points, grid.cells
        else:
            for name, values in zip(space, grid.coordinates(), strict=True):
                file[name] = values.flatten().numpy()
        if taken := file.keys() & set(problem.equation.fixed):
            raise InputError(f"The fixed field '{min(taken)}' has a name that {path} needs itself.")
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


def stored_mesh(file: h5py.File) -> Mesh:
    """Return the mesh in a file from `new_file`."""
    return Mesh(file["points"][:], file["cells"][:], centring=file.attrs["centring"])


def stored_grid(path: Path, grid: Domain) -> Domain:
    """Return the grid, moved to the coordinates that a file from `new_file` has for it."""
    if not isinstance(grid, Grid):  # a mesh is written where it lies
        return grid
    with h5py.File(data_file_of(path), locking=False) as file:
        shifts = [
            file[axis][0] - x.min().item()
            for axis, x in zip(SPACE, grid.coordinates(), strict=False)
        ]
    return replace(grid, origin=tuple(np.add(grid.origin, shifts).tolist()))
