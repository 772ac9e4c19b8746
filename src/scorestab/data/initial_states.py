"""The states that `simulate` starts from."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from scorestab import files
from scorestab.data.supplied import OnGrid
from scorestab.equations.fixed import MASK, Fixed, has_obstacles
from scorestab.errors import InputError
from scorestab.fixed_fields import as_fixed, cleaned, with_fixed
from scorestab.problem import Problem
from scorestab.progress import say
from scorestab.reading import checks
from scorestab.reading.archive import Archive, is_complex
from scorestab.reading.contents import Array
from scorestab.reading.fields import named
from scorestab.reading.formats import open_file
from scorestab.reading.settings import Reading
from scorestab.reading.store import RESTART


def initial_states(
    source: str, reading: Reading, problem: Problem, fields: Sequence[str] = ()
) -> tuple[Tensor, dict[str, Tensor]]:
    """The states in a bare .npy, or else the first frames of a data file, and their fixed fields.

    `fields` are NAME=FILE, for those that the data file does not hold.
    """
    supplied = dict(map(_fixed_field, fields))
    if array := _bare_array(source, reading, problem):
        return _bare_states(array, problem, supplied)
    archive = Archive(source, reading, problem, starts=True)
    if MASK in supplied and archive.layout.points == list(problem.grid.points):
        masks = supplied[MASK].reshape(-1, 1, *supplied[MASK].shape[-problem.grid.ndim :]).numpy()
        archive.mask = lambda sample: masks[sample % len(masks)]
    checks.require_fit(archive, problem)
    for warning in (*archive.warnings, *checks.stated_contradictions(archive, problem)):
        say(f"Warning: {warning}")
    if f"{RESTART}state" in open_file(archive.paths[0], reading.decimal).arrays:
        say(f"Starting from the first frame of {source}. To go on from its last, use --resume.")
    if archive.grid is None and archive.points != problem.grid.points:
        raise InputError(
            f"{source} has {list(archive.points)} points and no coordinates to resample by, but "
            f"the grid has {list(problem.grid.points)}."
        )
    on_grid, samples = OnGrid(archive, problem), range(len(archive))
    fixed = on_grid.fixed(samples, supplied)
    return torch.cat([on_grid.read(sample, [0]) for sample in samples]), fixed


def _fixed_field(given: str) -> tuple[str, Tensor]:
    name, _, path = given.partition("=")
    if not path:
        raise InputError(f"--fixed takes NAME=FILE, not '{given}'.")
    arrays = open_file(Path(path), None).arrays
    array = arrays[named(arrays, name)] if len(arrays) != 1 else next(iter(arrays.values()))
    files.require_memory(8 * math.prod(array.shape), path)
    return name, torch.from_numpy(array.read())


def stored_points(source: str, reading: Reading, problem: Problem) -> list[int]:
    """The points on each axis of those states, whatever the problem's grid has."""
    array = _bare_array(source, reading, problem)
    return list(
        array.shape[-problem.grid.ndim :]
        if array
        else Archive(source, reading, problem, starts=True).points
    )


def _bare_array(source: str, reading: Reading, problem: Problem) -> Array | None:
    if reading.axes or not Path(source).is_file():
        return None
    arrays = open_file(Path(source), reading.decimal).arrays
    bare = list(arrays) == ["array"] and len(arrays["array"].shape) <= 1 + len(problem.shape)
    return arrays["array"] if bare else None


def _bare_states(
    array: Array, problem: Problem, supplied: Fixed
) -> tuple[Tensor, dict[str, Tensor]]:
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
    return u0, fixed
