"""`inspect`: how a data file is read, and where each figure came from."""

from typing import Any

from scorestab.data.consistency import consistency
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.fitting.experiment import Experiment
from scorestab.grid.axis_names import SPACE


def inspection(source: str, reading: Reading, experiment: Experiment | None) -> dict[str, Any]:
    problem = experiment.problem if experiment else None
    archive = Archive(source, reading, problem)
    layout, times = archive.layout, archive.times
    grid, health = (
        archive.grid or (problem.grid if problem else None),
        checks.scan(archive, problem),
    )
    found: dict[str, Any] = {
        "layout": layout.name,
        "files": len(archive.paths),
        "field": [part.array.name for part in layout.parts],
        "axes": ",".join(layout.parts[0].axes),
        "samples": len(archive),
        "frames": archive.frames,
        "channels": archive.channels,
        "channel_names": archive.channel_names,
        "points": list(archive.points),
        "length": grid and list(grid.length),
        "origin": grid and list(grid.origin),
        "boundary": layout.boundary or (problem and problem.grid.boundary),
        "dropped_end_point": archive.dropped_end_point,
        "complex": archive.complex,
        "t_first": None if times is None else float(times[0]),
        "t_last": None if times is None else float(times[-1]),
        "warnings": [*health.warnings, *health.contradictions],
    }
    if experiment:
        checks.require_same_field(archive, experiment.problem)
        found |= _consistency(archive, experiment)
    sources = _sources(archive, reading)
    return found | {
        "sources": {key: text for key, text in sources.items() if found[key] is not None}
    }


def _sources(archive: Archive, reading: Reading) -> dict[str, str]:
    given, axes = archive.layout.clues.sources, SPACE[: len(archive.points)]
    place = "the config, since the file has no coordinates"
    if archive.grid:
        place = " and ".join(given.get(axis, f"x again, for {axis}") for axis in axes)
    time = "--frame_dt" if reading.frame_dt else given.get("t", "")
    found = {
        "axes": given["axes"],
        "length": place,
        "origin": place,
        "t_first": time,
        "t_last": time,
    }
    found["boundary"] = "the file" if archive.layout.boundary else "the config"
    if archive.joined:
        found["frames"] = f"joining by {'time' if 't' in given else 'the numbers in the names'}"
    return found


def _consistency(archive: Archive, experiment: Experiment) -> dict[str, Any]:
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


def lines(found: dict[str, Any]) -> list[str]:
    shown = []
    for key, value in found.items():
        if key not in ("warnings", "sources") and (value is not None or key != "cause"):
            text = f"{value:.4g}" if isinstance(value, float) else str(value)
            text = "unknown" if value is None else text
            source = f"from {found['sources'][key]}" if key in found["sources"] else ""
            shown.append(f"{key.replace('_', ' '):<18} {text:<10} {source}".rstrip())
    return shown
