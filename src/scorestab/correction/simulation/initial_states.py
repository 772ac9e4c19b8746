"""Reading the initial conditions and fixed fields that `simulate` starts from."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays, files
from scorestab._util.progress import say
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive, is_complex
from scorestab.data.reading.axes import find_axes
from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.coordinates import find_clues
from scorestab.data.reading.fields import full_name
from scorestab.data.reading.formats import open_file
from scorestab.data.reading.meshes import with_centring
from scorestab.data.reading.settings import Reading
from scorestab.data.regions import require_same_region
from scorestab.data.supplied import OnGrid
from scorestab.equations.fixed import MASK, has_obstacles
from scorestab.equations.time import timed_methods
from scorestab.errors import InputError
from scorestab.grid import Domain, Mesh
from scorestab.grid.axis_names import SPACE, is_coordinate, is_placeholder, plain_name
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed
from scorestab.problem.setting import Setting

_BYTES_A_REAL, _BYTES_A_COMPLEX = 8, 16


class InitialStates(NamedTuple):
    """The initial conditions in a user's file.

    Attributes:
        u: The states [sample, channel, *space], on the problem's grid.
        fixed: Their fixed fields.
        grid: The problem's grid, at the origin that the file has.
    """

    u: Tensor
    fixed: dict[str, Tensor]
    grid: Domain


def initial_states(
    source: str, reading: Reading, problem: Problem, fields: Sequence[str] = (), quiet: bool = False
) -> InitialStates:
    """Read the states in a bare .npy file, or else the first frames of a data file.

    Args:
        source: The file's path.
        reading: What the user said of its layout.
        problem: The problem that the states must fit.
        fields: NAME=FILE for each fixed field that the data file does not hold.
        quiet: Print no warnings, as when the file will be read again.
    """
    warnings: list[str] = []
    supplied = dict(_fixed_field(option, problem, warnings) for option in fields)
    if array := _bare_array(source, reading, problem):
        states = _bare_states(array, problem, supplied)
    else:
        archive = Archive(source, reading, problem, initial_only=True)
        states = _first_frames(archive, problem, supplied)
        warnings += _warnings(archive, problem, supplied)
    if not quiet:
        for warning in warnings:
            say(f"Warning: {warning}")
    return states


def _first_frames(archive: Archive, problem: Problem, supplied: dict[str, Any]) -> InitialStates:
    """The first frame of each trajectory. `supplied` are the fixed fields from other files."""
    checks.require_fit(archive, problem)
    if archive.grid is None and archive.mesh is None and archive.points != problem.grid.shape:
        raise InputError(
            f"{archive.name} has {list(archive.points)} points and no coordinates to resample by, "
            f"but the grid has {list(problem.grid.shape)}."
        )
    on_grid, samples = OnGrid(archive, problem), range(len(archive))
    for sample in samples:
        require_same_region(archive, sample, problem.grid)
    fixed = on_grid.fixed(samples, supplied)
    if MASK in supplied and archive.points == problem.grid.shape:
        archive.mask = lambda sample: fixed[MASK][sample, None].numpy()
    u = torch.cat([on_grid.read(sample, [0]) for sample in samples])
    return InitialStates(u, fixed, on_grid.where_stored)


def _warnings(archive: Archive, problem: Problem, supplied: dict[str, Any]) -> list[str]:
    """The ways in which a run from this file may not be what the user meant."""
    warnings = [*archive.warnings, *checks.stated_contradictions(archive, problem)]
    if archive.layout.contents.attributes.get("", {}).get("scorestab_format"):
        warnings.append(
            f"this starts from the first frame of {archive.name}. "
            "To go on from its last, use --resume."
        )
    if archive.times is not None and archive.times[0] and timed_methods(problem.equation):
        warnings.append(
            f"{archive.name} begins at t = {archive.times[0]:g}, but the run begins at t = 0."
        )
    for name, field in supplied.items():
        if archive.is_reoriented and not arrays.is_labelled(field):
            warnings.append(
                f"--fixed {name} has no labels, so it is taken with x first and its coordinates "
                f"ascending, though {archive.name} is not in that order."
            )
    return warnings


def _fixed_field(option: str, problem: Problem, warnings: list[str]) -> tuple[str, Any]:
    """The name and the values of NAME=FILE. Any doubts about the file go into `warnings`.

    The values are a DataArray if the file has labels for them.
    """
    name, _, path = option.partition("=")
    if not path:
        raise InputError(f"--fixed takes NAME=FILE, not '{option}'.")
    contents = open_file(Path(path), None)
    if isinstance(problem.grid, Mesh):
        return name, _field_on_mesh(name, path, contents, problem.grid)
    fields = {key: array for key, array in contents.arrays.items() if not is_coordinate(key)}
    array = fields[full_name(fields, name)] if len(fields) != 1 else next(iter(fields.values()))
    files.require_memory(_BYTES_A_REAL * math.prod(array.shape), path)
    clues = find_clues(contents, array, [array.name], True, problem)
    if "x" not in clues.values and all(map(is_placeholder, array.dims)):
        return name, array.read()
    import xarray

    space = SPACE[: problem.grid.ndim]
    clues.values.pop("t", None)
    try:
        axes = find_axes(array, clues, problem, ("sample", *space))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    warnings += [f"{path}: {warning}" for warning in clues.warnings]
    dims = [axis if axis in space else f"dim_{n}" for n, axis in enumerate(axes)]
    coordinates = {axis: clues.values[axis] for axis in space if axis in clues.values}
    return name, xarray.DataArray(array.read(), coordinates, dims)


def _field_on_mesh(name: str, path: str, contents: Contents, mesh: Mesh) -> Any:
    """A fixed field on `mesh`: a bare array as it is, or a file's field moved from its own mesh."""
    if list(contents.arrays) == ["array"]:
        files.require_memory(_BYTES_A_REAL * math.prod(contents.arrays["array"].shape), path)
        return contents.arrays["array"].read()
    is_named = plain_name(name) in map(plain_name, contents.arrays)
    # A file of one field may call it anything. It is read as if it were a solution, of any dt.
    reading, holder = Reading(field=name if is_named else None), Problem(grid=mesh, dt=1)
    archive = Archive(path, reading, holder, initial_only=True)
    if archive.channels > 1 or archive.frames > 1:
        raise InputError(
            f"{path} needs one frame of one field for --fixed {name}, but has {archive.frames} of "
            f"{', '.join(archive.channel_names)}."
        )
    fields = []
    for sample in range(len(archive)):
        require_same_region(archive, sample, mesh)
        values = torch.from_numpy(archive.read(sample, [0]))
        fields.append(archive.domain_of(sample, mesh).resample(values, mesh))
    return torch.cat(fields)


def stored_mesh(source: str, reading: Reading, problem: Problem) -> Domain:
    """The mesh of the first initial state: the one in its file, or else the problem's."""
    if _bare_array(source, reading, problem):
        return problem.grid
    archive = Archive(source, reading, problem, initial_only=True)
    checks.require_fit(archive, problem)
    assert archive.mesh is not None
    if any(archive.layout_of(sample).mesh != archive.mesh for sample in range(len(archive))):
        raise InputError(
            f"The samples of {source} lie on different meshes, and a simulation has one. Give it "
            "as --problem.grid.mesh, or simulate each file alone."
        )
    return with_centring(archive.mesh, problem.grid.centring)


def stored_points(source: str, reading: Reading, problem: Problem) -> list[int]:
    """The points on each axis of the initial states, whatever the problem's grid has."""
    if array := _bare_array(source, reading, problem):
        return list(array.shape[-problem.grid.ndim :])
    return list(Archive(source, reading, problem, initial_only=True).points)


def _bare_array(source: str, reading: Reading, problem: Problem) -> Array | None:
    """The file's array, if it holds states alone and the user has said nothing of its layout."""
    if reading.axes or reading.endpoint or not Path(source).is_file():
        return None
    stored = open_file(Path(source), reading.decimal).arrays
    if reading.field not in (None, "array"):
        return None
    is_bare = list(stored) == ["array"] and len(stored["array"].shape) <= 1 + len(problem.shape)
    return stored["array"] if is_bare else None


def _bare_states(array: Array, problem: Problem, supplied: dict[str, Any]) -> InitialStates:
    """The states in an array with no labels, which must lie as the problem's do."""
    files.require_memory(_BYTES_A_COMPLEX * math.prod(array.shape), str(array.path))
    u = np.atleast_1d(array.read())
    if not has_obstacles(problem.equation) and not np.isfinite(u).all():
        where = np.argwhere(~np.isfinite(u))[0].tolist()
        raise InputError(f"{array.path} holds NaN or Inf at {where}.")
    if not problem.equation.complex and not is_complex(u):
        u = u.real
    if u.shape == (*problem.grid.shape, 1):  # a column
        u = u[..., 0]
    try:
        u0 = problem.as_batch(torch.from_numpy(u.copy())).to(problem.dtype)
    except InputError as error:
        raise InputError(f"{array.path}: {error} For another order, give --axes.") from error
    fixed = as_fixed(problem, supplied, u0)
    finite = Setting(fixed=fixed).prepare(problem, u0).isfinite()
    if not finite.all():
        where = (~finite).nonzero()[0].tolist()
        raise InputError(f"{array.path} holds NaN or Inf in the fluid, at {where}.")
    return InitialStates(u0, fixed, problem.grid)
