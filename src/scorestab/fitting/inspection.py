"""How a data file is read, and whether it obeys an experiment's equation, for `inspect`."""

from typing import Any

from scorestab.data.consistency import consistency
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.data.regions import covering_domains
from scorestab.fitting.experiment import Experiment
from scorestab.grid import Mesh, require_grid
from scorestab.grid.axis_names import SPACE
from scorestab.problem import Problem


def inspect_data(source: str, reading: Reading, experiment: Experiment | None) -> dict[str, Any]:
    """The facts of a data file by name, as `inspect --json` prints them.

    A fact that is unknown is None. Under `sources` is where each of the less obvious came from.
    """
    problem = experiment.problem if experiment else None
    archive = Archive(source, reading, problem)
    facts = _facts(archive, problem)
    if experiment:
        checks.require_same_field(archive, experiment.problem)
        solved = [one.grid for one in (*experiment.training_problems, experiment.problem)]
        covering_domains(archive, range(len(archive)), solved)
        facts |= _consistency(archive, experiment)
    sources = _sources(archive, reading)
    facts["sources"] = {name: text for name, text in sources.items() if facts.get(name) is not None}
    return facts


def _facts(archive: Archive, problem: Problem | None) -> dict[str, Any]:
    """What the files hold. The problem, if there is one, supplies the geometry that they lack."""
    layout, times = archive.layout, archive.times
    health = checks.scan(archive, problem)
    return {
        "layout": layout.name,
        "files": len(archive.paths),
        "field": [part.array.name for part in layout.parts],
        "axes": ",".join(layout.axes),
        "samples": len(archive),
        "frames": archive.frames,
        "channels": archive.channels,
        "channel_names": archive.channel_names,
        **(_of_meshes(archive, archive.mesh) if archive.mesh else _of_grid(archive, problem)),
        "complex": archive.complex,
        "t_first": None if times is None else float(times[0]),
        "t_last": None if times is None else float(times[-1]),
        "warnings": [*health.warnings, *health.contradictions],
    }


def _of_grid(archive: Archive, problem: Problem | None) -> dict[str, Any]:
    grid, boundary = archive.grid, archive.layout.boundary or None
    if problem:
        declared = require_grid(problem.grid, "Data on a grid")
        grid, boundary = grid or declared, boundary or declared.boundary
    return {
        "points": list(archive.points),
        "length": list(grid.length) if grid else None,
        "origin": list(grid.origin) if grid else None,
        "boundary": boundary,
        "dropped_end_point": archive.dropped_end_point,
    }


def _of_meshes(archive: Archive, first: Mesh) -> dict[str, Any]:
    """The number of different meshes, and the facts of the first."""
    return {
        "meshes": len({archive.layout_of(sample).mesh for sample in range(len(archive))}),
        "nodes": len(first.points),
        "cells": len(first.cells),
        "centring": first.centring,
        "spacing": first.spacing[0],
        "length": list(first.length),
        "origin": list(first.origin),
    }


def _sources(archive: Archive, reading: Reading) -> dict[str, str]:
    """Where the facts that need not be in the files came from, as phrases that follow "from"."""
    in_files = archive.layout.clues.sources
    if archive.mesh:
        of_space = "the first mesh"
    elif archive.grid:
        axes = SPACE[: len(archive.points)]
        of_space = " and ".join(in_files.get(axis, f"x again, for {axis}") for axis in axes)
    else:
        of_space = "the config, since the file has no coordinates"
    of_time = "--frame_dt" if reading.frame_dt else in_files.get("t", "")
    sources = {
        "axes": in_files["axes"],
        "length": of_space,
        "origin": of_space,
        "t_first": of_time,
        "t_last": of_time,
        "boundary": "the file" if archive.layout.boundary else "the config",
    }
    if archive.joined:
        order = "time" if "t" in in_files else "the numbers in the names"
        sources["frames"] = f"joining by {order}"
    return sources


def _consistency(archive: Archive, experiment: Experiment) -> dict[str, Any]:
    """Whether the files obey the experiment's equation, or the reason why that is not checked."""
    if experiment.reference is None:
        reason = "there is no equation to check against"
    elif experiment.varies:
        reason = "the check does not take ranges or fixed fields"
    elif archive.times is None or archive.frames < 2:
        reason = "the check needs two frames, and their times or --frame_dt"
    else:
        check = consistency(archive, experiment.problem, experiment.reference)
        return {"consistent": check.cause is None, **check._asdict()}
    return {"consistent": None, "time_scale": None, "cause": reason}
