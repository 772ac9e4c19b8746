"""Whether the user's data is sound, and has the problem's shape."""

import math
from typing import NamedTuple

import numpy as np

from scorestab.errors import InputError
from scorestab.problem import Problem
from scorestab.progress import track
from scorestab.reading.archive import Archive
from scorestab.sampling import spread

_VALUES_AT_ONCE = 2**22


class Health(NamedTuple):
    """The samples that are all zero, and warnings for the user."""

    zero: list[int]
    warnings: list[str]


def scan(archive: Archive) -> Health:
    """Read everything once, a little at a time. NaN or Inf is an error."""
    chunk = max(_VALUES_AT_ONCE // (archive.channels * math.prod(archive.points)), 1)
    zero = []
    samples = range(len(archive))
    large = len(archive) * archive.frames > 16 * chunk
    for sample in track(samples, "Checking the data", len(archive)) if large else samples:
        starts = range(0, archive.frames, chunk)
        used = [
            archive.read(sample, range(n, min(n + chunk, archive.frames))).any() for n in starts
        ]
        zero += [] if any(used) else [sample]
    warnings = []
    if zero:
        warnings.append(
            f"{archive.name}: {len(zero)} of {len(archive)} trajectories are all zero (the first "
            f"is number {zero[0]}), as when a run that wrote them was cut short."
        )
    frames = spread(archive.frames, 8)
    u = np.concatenate([archive.read(sample, frames) for sample in spread(len(archive), 8)])
    for axis, name in enumerate("xy"[: len(archive.points)], start=2):
        if not archive.periodic[axis - 2]:
            continue
        jumps = np.abs(u - np.roll(u, 1, axis)).swapaxes(axis, -1)
        # Shocks may sit anywhere, but a jump that is always at the seam is no shock.
        if jumps.shape[-1] > 3 and (jumps[..., 0] > 3 * jumps[..., 1:].max(-1)).mean() > 0.25:
            warnings.append(
                f"{archive.name} does not look periodic in {name}: the jump from the last point "
                "to the first is over three times any other. Set problem.grid.boundary."
            )
    return Health(zero, warnings)


def require_fit(archive: Archive, problem: Problem) -> None:
    """Check that the data has the problem's kind of field, and its period."""
    require_same_field(archive, problem)
    if mismatch := period_mismatch(archive, problem):
        raise InputError(f"{archive.name}: {mismatch}.")


def require_same_field(archive: Archive, problem: Problem) -> None:
    """Check that the data has the problem's dimensions, channels and kind of number."""
    equation, grid = problem.equation, problem.grid
    remedy = (
        "Set problem.equation to Unknown, with its `channels` and `complex`, or to an equation."
    )
    if len(archive.points) != grid.ndim:
        raise InputError(f"{archive.name} is {len(archive.points)}D, but the grid is {grid.ndim}D.")
    if archive.channels != equation.channels:
        raise InputError(
            f"{archive.name} has {archive.channels} channel(s), but the problem has "
            f"{equation.channels}. Choose among them with --field (data.field). Or: {remedy}"
        )
    if archive.complex and not equation.complex:
        raise InputError(f"{archive.name} is complex, but the problem's field is real. {remedy}")


def period_mismatch(archive: Archive, problem: Problem) -> str | None:
    if archive.grid is None or np.allclose(archive.grid.length, problem.grid.length, rtol=1e-3):
        return None
    extent = "period" if all(archive.periodic) else "length"
    return (
        f"its {extent} is {list(archive.grid.length)}, but problem.grid.length is "
        f"{list(problem.grid.length)}"
    )
