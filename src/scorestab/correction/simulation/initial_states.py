"""The states that `simulate` starts from."""

import math
from collections.abc import Sequence
from dataclasses import replace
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
from scorestab.data.reading.contents import Array
from scorestab.data.reading.coordinates import find_clues
from scorestab.data.reading.fields import named
from scorestab.data.reading.formats import open_file
from scorestab.data.reading.settings import Reading
from scorestab.data.supplied import OnGrid
from scorestab.equations.fixed import MASK, has_obstacles
from scorestab.equations.time import timed_methods
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.grid.axis_names import SPACE, is_coordinate, is_placeholder
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed, cleaned, with_fixed


class InitialStates(NamedTuple):
    """The states, their fixed fields, and the problem's grid at the origin that their file has."""

    u: Tensor
    fixed: dict[str, Tensor]
    grid: Grid


def initial_states(
    source: str, reading: Reading, problem: Problem, fields: Sequence[str] = (), quiet: bool = False
) -> InitialStates:
    """The states in a bare .npy, or else the first frames of a data file.

    `fields` are NAME=FILE, for the fixed fields that the data file does not hold.
    """
    warnings: list[str] = []
    supplied = dict(_fixed_field(given, problem, warnings) for given in fields)
    if array := _bare_array(source, reading, problem):
        states = _bare_states(array, problem, supplied)
    else:
        archive = Archive(source, reading, problem, starts=True)
        states = _first_frames(archive, problem, supplied)
        warnings += _warnings(archive, problem, supplied)
    for warning in () if quiet else warnings:
        say(f"Warning: {warning}")
    return states


def _first_frames(archive: Archive, problem: Problem, supplied: dict[str, Any]) -> InitialStates:
    checks.require_fit(archive, problem)
    if archive.grid is None and archive.points != problem.grid.points:
        raise InputError(
            f"{archive.name} has {list(archive.points)} points and no coordinates to resample by, "
            f"but the grid has {list(problem.grid.points)}."
        )
    on_grid, samples = OnGrid(archive, problem), range(len(archive))
    fixed = on_grid.fixed(samples, supplied)
    if MASK in supplied and archive.points == problem.grid.points:
        archive.mask = lambda sample: fixed[MASK][sample, None].numpy()
    u = torch.cat([on_grid.read(sample, [0]) for sample in samples])
    return InitialStates(u, fixed, replace(problem.grid, origin=on_grid.origin))


def _warnings(archive: Archive, problem: Problem, supplied: dict[str, Any]) -> list[str]:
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


def _fixed_field(given: str, problem: Problem, warnings: list[str]) -> tuple[str, Any]:
    """The name in NAME=FILE, and its values: a DataArray if the file has labels for them."""
    name, _, path = given.partition("=")
    if not path:
        raise InputError(f"--fixed takes NAME=FILE, not '{given}'.")
    contents = open_file(Path(path), None)
    fields = {key: array for key, array in contents.arrays.items() if not is_coordinate(key)}
    array = fields[named(fields, name)] if len(fields) != 1 else next(iter(fields.values()))
    files.require_memory(8 * math.prod(array.shape), path)
    clues, space = (
        find_clues(contents, array, [array.name], True, problem),
        SPACE[: problem.grid.ndim],
    )
    if "x" not in clues.values and all(map(is_placeholder, array.dims)):
        return name, array.read()
    import xarray

    clues.values.pop("t", None)
    try:
        axes = find_axes(array, clues, problem, ("sample", *space))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    warnings += [f"{path}: {warning}" for warning in clues.warnings]
    dims = [axis if axis in space else f"dim_{n}" for n, axis in enumerate(axes)]
    coordinates = {axis: clues.values[axis] for axis in space if axis in clues.values}
    return name, xarray.DataArray(array.read(), coordinates, dims)


def stored_points(source: str, reading: Reading, problem: Problem) -> list[int]:
    """The points on each axis of the initial states, whatever the problem's grid has."""
    if array := _bare_array(source, reading, problem):
        return list(array.shape[-problem.grid.ndim :])
    return list(Archive(source, reading, problem, starts=True).points)


def _bare_array(source: str, reading: Reading, problem: Problem) -> Array | None:
    """The file's array, if it holds states alone and the user has said nothing of its layout."""
    if reading.axes or reading.endpoint or not Path(source).is_file():
        return None
    stored = open_file(Path(source), reading.decimal).arrays
    if reading.field not in (None, "array"):
        return None
    bare = list(stored) == ["array"] and len(stored["array"].shape) <= 1 + len(problem.shape)
    return stored["array"] if bare else None


def _bare_states(array: Array, problem: Problem, supplied: dict[str, Any]) -> InitialStates:
    files.require_memory(16 * math.prod(array.shape), str(array.path))
    u = np.atleast_1d(array.read())
    if not has_obstacles(problem.equation) and not (finite := np.isfinite(u)).all():
        raise InputError(f"{array.path} holds NaN or Inf at {np.argwhere(~finite)[0].tolist()}.")
    if not problem.equation.complex and not is_complex(u):
        u = u.real
    if u.shape == (*problem.grid.points, 1):  # a column
        u = u[..., 0]
    try:
        u0 = problem.as_batch(torch.from_numpy(u.copy())).to(problem.dtype)
    except InputError as error:
        raise InputError(f"{array.path}: {error} For another order, give --axes.") from error
    fixed = as_fixed(problem, supplied, u0)
    if len(wrong := (~cleaned(with_fixed(problem, fixed), u0).isfinite()).nonzero()):
        raise InputError(f"{array.path} holds NaN or Inf in the fluid, at {wrong[0].tolist()}.")
    return InitialStates(u0, fixed, problem.grid)
