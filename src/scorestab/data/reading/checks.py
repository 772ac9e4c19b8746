"""Whether the user's data is sound, and has the problem's shape."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from scorestab._util.progress import track
from scorestab._util.sampling import spread
from scorestab.data.reading import boundary_checks as seams
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.unsupported_grids import MESH
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE
from scorestab.grid.boundaries import Side, read_sides
from scorestab.problem import Problem

_VALUES_AT_ONCE = 2**22


class Health(NamedTuple):
    """The samples that were not written to their end, and what the user should know."""

    unfinished: list[int]
    warnings: list[str]
    contradictions: list[str]


def scan(archive: Archive, problem: Problem | None) -> Health:
    """Read everything once, a little at a time. NaN or Inf is an error."""
    chunk = max(_VALUES_AT_ONCE // (archive.channels * math.prod(archive.points)), 1)
    zero, cut = list[int](), list[int]()
    samples = range(len(archive))
    large = len(archive) * archive.frames > 16 * chunk
    for sample in track(samples, "Checking the data", len(archive)) if large else samples:
        used = False
        for start in range(0, archive.frames, chunk):
            u = archive.read(sample, range(start, min(start + chunk, archive.frames)))
            used |= bool(u.any())
        if not u[-1].any():
            (cut if used else zero).append(sample)
    warnings = list(archive.warnings)
    for found, state in ((zero, "are all zero"), (cut, "end in zeros")):
        if found:
            warnings.append(
                f"{archive.name}: {len(found)} of {len(archive)} trajectories {state} (the first "
                f"is number {found[0]}), as when a run that wrote them was cut short."
            )
    sound = sorted(set(samples) - {*zero, *cut}) or [0]
    frames = spread(archive.frames, 8)
    u = np.concatenate([archive.read(sound[n], frames) for n in spread(len(sound), 8)])
    contradictions = _contradictions(archive, u, problem)
    last = range(max(archive.frames - 4, 0), archive.frames)
    if len(archive.points) == 1 and seams.is_scrambled(archive.read(sound[0], last)):
        warnings.append(
            f"{archive.name} looks like a flattened mesh, since neighbouring points have unrelated "
            f"values. {MESH}"
        )
    for axis, name in enumerate(SPACE[: len(archive.points)], start=2):
        jumps = np.abs(u - np.roll(u, 1, axis)).swapaxes(axis, -1)
        if contradictions or not archive.periodic[axis - 2] or jumps.shape[-1] <= 3:
            continue
        if (jumps[..., 0] > 3 * jumps[..., 1:].max(-1)).mean() > 0.25:
            warnings.append(
                f"{archive.name} does not look periodic in {name}: the jump from the last point "
                "to the first is often over three times any other. Check problem.grid.boundary."
            )
    return Health(zero + cut, warnings, contradictions)


def stated_contradictions(archive: Archive, problem: Problem) -> list[str]:
    """Where the boundaries that the files state are not the problem's."""
    if not (stated := archive.layout.boundary):
        return []
    sides = chain(*read_sides(stated, problem.grid.ndim))
    if all(map(_allows, sides, chain(*problem.grid.sides))):
        return []
    return [f"{archive.name} has the boundaries {stated}. Set problem.grid.boundary to that."]


def _allows(stated: Side, declared: Side) -> bool:
    """Whether a side that a file states may have the condition that the problem declares."""
    if declared.kind == "solver":
        return stated.kind != "periodic"
    if stated.amount:
        return declared.kind == "value" and np.allclose(stated.amount, declared.amount, atol=0)
    # A file's walls and open sides may hold any condition that has numbers.
    return stated.kind == declared.kind or (stated.kind != "periodic" and bool(declared.amount))


def _contradictions(archive: Archive, u: np.ndarray, problem: Problem | None) -> list[str]:
    """Where the files, or their frames `u`, contradict the problem's boundaries."""
    if problem and (problem.grid.ndim, problem.equation.channels) != (u.ndim - 2, u.shape[1]):
        problem = None  # which has a message of its own
    if problem and (stated := stated_contradictions(archive, problem)):
        return stated
    found = []
    for axis, name in enumerate(SPACE[: len(archive.points)]):
        if archive.periodic[axis]:
            sign = seams.not_periodic(np.moveaxis(u, 2 + axis, -1))
            if sign and not archive.layout.boundary:
                found.append(f"{archive.name} does not look periodic in {name}: {sign}.")
        elif problem:
            for end in (0, 1):
                if sign := seams.against_the_side(u, problem, axis, end):
                    found.append(
                        f"{archive.name} does not fit the boundary at {name}{'-+'[end]}: {sign}."
                    )
    remedy = (
        " Set problem.grid.boundary, and problem.grid.centring to node if it has both end points."
    )
    return [text + remedy for text in found]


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
        raise InputError(
            f"{archive.name} is {len(archive.points)}D, but the grid is {grid.ndim}D. If its axes "
            f"are not {','.join(archive.layout.parts[0].axes)}, give --axes (data.axes)."
        )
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
