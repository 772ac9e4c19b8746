"""Checking that the user's data is sound, and that it fits the problem."""

import math
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from scorestab._util.progress import track
from scorestab._util.sampling import spread
from scorestab.data.reading import boundary_checks
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.unsupported_grids import MESH_ADVICE
from scorestab.errors import InputError
from scorestab.grid import require_grid
from scorestab.grid.axis_names import SPACE
from scorestab.grid.boundaries import Side, read_sides
from scorestab.problem import Problem

_VALUES_AT_ONCE = 2**22  # 32 MB in double precision
_CHUNKS_WORTH_A_PROGRESS_BAR = 16
# The boundaries are checked on this many frames of this many samples. More is surer, and slower.
_CHECKED_FRAMES = _CHECKED_SAMPLES = 8
_SAME_LENGTH = 1e-3  # relative, since a config may give π to a few digits


class Health(NamedTuple):
    """What a scan of the data has shown.

    Attributes:
        unfinished: The samples that were not written to their end.
        warnings: What the user should know.
        contradictions: Where the data rules out the problem's boundaries.
    """

    unfinished: list[int]
    warnings: list[str]
    contradictions: list[str]


def scan(archive: Archive, problem: Problem | None) -> Health:
    """Read all the data once, a little at a time, and check it.

    Raises:
        InputError: It holds NaN or Inf outside any obstacles.
    """
    all_zero, cut_short = _unfinished_samples(archive)
    warnings = list(archive.warnings)
    for samples, fault in ((all_zero, "are all zero"), (cut_short, "end in zeros")):
        if samples:
            warnings.append(
                f"{archive.name}: {len(samples)} of {len(archive)} trajectories {fault} (the first "
                f"is number {samples[0]}), as when a run that wrote them was cut short."
            )
    if archive.mesh:  # which has no boundary conditions to contradict
        return Health(all_zero + cut_short, warnings, [])
    sound = sorted(set(range(len(archive))) - {*all_zero, *cut_short}) or [0]
    frames = spread(archive.frames, _CHECKED_FRAMES)
    u = np.concatenate(
        [archive.read(sound[n], frames) for n in spread(len(sound), _CHECKED_SAMPLES)]
    )
    contradictions = _contradictions(archive, u, problem)
    warnings += _mesh_warnings(archive, sound[0])
    if not contradictions:
        warnings += _periodicity_warnings(archive, u)
    return Health(all_zero + cut_short, warnings, contradictions)


def _unfinished_samples(archive: Archive) -> tuple[list[int], list[int]]:
    """Read every frame. Returns the samples that are all zero, and those that only end in zeros."""
    chunk = max(_VALUES_AT_ONCE // (archive.channels * math.prod(archive.points)), 1)
    samples: Iterable[int] = range(len(archive))
    if len(archive) * archive.frames > _CHUNKS_WORTH_A_PROGRESS_BAR * chunk:
        samples = track(samples, "Checking the data", len(archive))
    all_zero, cut_short = [], []
    for sample in samples:
        has_values = False
        for start in range(0, archive.frames, chunk):
            u = archive.read(sample, range(start, min(start + chunk, archive.frames)))
            has_values |= bool(u.any())
        if not has_values:
            all_zero.append(sample)
        elif not u[-1].any():
            cut_short.append(sample)
    return all_zero, cut_short


def _mesh_warnings(archive: Archive, sample: int) -> list[str]:
    """Warn if a sample's last few frames look like a mesh's values, listed along one axis."""
    last_frames = range(archive.frames)[-4:]
    if len(archive.points) > 1 or not boundary_checks.is_scrambled(
        archive.read(sample, last_frames)
    ):
        return []
    return [
        f"{archive.name} looks like a flattened mesh, since neighbouring points have unrelated "
        f"values. {MESH_ADVICE}"
    ]


def _periodicity_warnings(archive: Archive, u: np.ndarray) -> list[str]:
    """Warn of each periodic axis whose ends differ often, though too seldom for a contradiction."""
    warnings = []
    for axis, periodic in enumerate(archive.periodic):
        if periodic and boundary_checks.often_jumps(np.moveaxis(u, 2 + axis, -1)):
            warnings.append(
                f"{archive.name} does not look periodic in {SPACE[axis]}: the jump from the last "
                "point to the first is often over three times any other. Check "
                "problem.grid.boundary."
            )
    return warnings


def stated_contradictions(archive: Archive, problem: Problem) -> list[str]:
    """Say so if the boundaries that the files state are not the problem's."""
    stated = archive.layout.boundary
    if not stated:
        return []
    stated_sides = chain(*read_sides(stated, problem.grid.ndim))
    if all(map(_allows, stated_sides, chain(*require_grid(problem.grid, "A boundary").sides))):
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
    """Say where the files, or their frames `u`, contradict the problem's boundaries."""
    if problem and (problem.grid.ndim, problem.equation.channels) != (u.ndim - 2, u.shape[1]):
        problem = None  # `require_same_field` has a message for that
    if problem and (stated := stated_contradictions(archive, problem)):
        return stated
    remedy = (
        "Set problem.grid.boundary, and problem.grid.centring to node if it has both end points."
    )
    faults = []
    for axis, periodic in enumerate(archive.periodic):
        if periodic and not archive.layout.boundary:
            if sign := boundary_checks.periodicity_fault(np.moveaxis(u, 2 + axis, -1)):
                faults.append(f"does not look periodic in {SPACE[axis]}: {sign}")
        elif not periodic and problem:
            for end, side in enumerate("-+"):
                if sign := boundary_checks.side_fault(u, problem, axis, end):
                    faults.append(f"does not fit the boundary at {SPACE[axis]}{side}: {sign}")
    return [f"{archive.name} {fault}. {remedy}" for fault in faults]


def require_fit(archive: Archive, problem: Problem) -> None:
    """Check that the data has the problem's kind of field, and its period or length."""
    require_same_field(archive, problem)
    if mismatch := period_mismatch(archive, problem):
        raise InputError(f"{archive.name}: {mismatch}.")


def require_same_field(archive: Archive, problem: Problem) -> None:
    """Check that the data has the problem's dimensions, channels and kind of number."""
    equation, grid = problem.equation, problem.grid
    remedy = (
        "Set problem.equation to Unknown, with its `channels` and `complex`, or to an equation."
    )
    if archive.mesh and archive.ndim != grid.ndim:
        raise InputError(f"{archive.name} is {archive.ndim}D, but the mesh is {grid.ndim}D.")
    if archive.ndim != grid.ndim:
        raise InputError(
            f"{archive.name} is {archive.ndim}D, but the grid is {grid.ndim}D. If its axes "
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
    """Say how the data's period or length differs from the problem's, if it does."""
    if archive.grid is None:
        return None
    if np.allclose(archive.grid.length, problem.grid.length, rtol=_SAME_LENGTH):
        return None
    extent = "period" if all(archive.periodic) else "length"
    return (
        f"its {extent} is {list(archive.grid.length)}, but problem.grid.length is "
        f"{list(problem.grid.length)}"
    )
