"""What a config need not say, because its data files do."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from jsonargparse import Namespace

from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.equations import Unknown
from scorestab.grid import Grid
from scorestab.problem import Problem


def stated_keys(prepared: Sequence[str]) -> set[str]:
    """The dotted keys that configs and overrides give, with those above them."""

    def keys(value: Any, above: tuple[str, ...]) -> Iterator[str]:
        yield from (".".join(above[:n]) for n in range(1, len(above) + 1))
        for key, item in value.items() if isinstance(value, dict) else ():
            yield from keys(item, (*above, *(k for k in str(key).split(".") if k != "init_args")))

    found: set[str] = set()
    for option, _, text in (argument.partition("=") for argument in prepared):
        value = json.loads(text) if text.startswith("{") else text
        found.update(keys(value if option == "--config" else {option.lstrip("-"): value}, ()))
    return found


def completed_from_files(
    problem: Problem, source: Any, reading: Reading, stated: set[str], settings: Namespace
) -> Problem:
    """With the files' channels and boundaries. They go into `settings` too, which the run keeps."""
    open_field = type(problem.equation) is Unknown and "problem.equation.channels" not in stated
    if not open_field and "problem.grid.boundary" in stated:
        return problem
    archive, equation, grid = Archive(source, reading, problem), problem.equation, problem.grid
    if len(archive.points) != grid.ndim:
        return problem  # which has a message of its own
    if isinstance(equation, Unknown) and open_field:
        found: dict[str, Any] = {"complex": True} if archive.complex else {}
        if archive.channels > 1:
            found |= {"channels": archive.channels, "vectors": archive.vectors}
            if len(set(archive.channel_names)) == archive.channels:
                found["channel_names"] = archive.channel_names
        found = {k: v for k, v in found.items() if f"problem.equation.{k}" not in stated}
        equation = replace(equation, **found)
        for key, value in found.items():
            settings[f"problem.equation.init_args.{key}"] = value
    boundary = archive.layout.boundary
    if boundary and "problem.grid.boundary" not in stated and not all(archive.periodic):
        centring = settings["problem.grid.centring"]
        grid = Grid(grid.points, grid.length, grid.origin, boundary, centring)
        settings["problem.grid.boundary"] = boundary
    return replace(problem, equation=equation, grid=grid)
