"""report.html: one file, with no scripts and nothing to fetch."""

import base64
from functools import cache, partial
from pathlib import Path

import jinja2

from scorestab._util import files
from scorestab.correction.outline import MeshOutline
from scorestab.fitting.evaluation.results import Results, methods_that_ran
from scorestab.fitting.report.notes import notes, why_not_run
from scorestab.fitting.report.table import narrow_tables, number, summary_table
from scorestab.grid import Grid


def write_report(results: Results, pictures: dict[str, bytes], title: str, path: Path) -> None:
    """Write the page, with the PNG `pictures` inside it."""
    page = _template().render(
        name=title,
        results=results,
        problem=_problem_line(results),
        notes=notes(results),
        not_run=why_not_run(results.methods),
        summary=summary_table(results.summary),
        tables=partial(narrow_tables, times=results.times),
        captions=_captions(results),
        images={key: base64.b64encode(png).decode() for key, png in pictures.items()},
    )
    files.write(path, page)


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("scorestab.fitting.report", ""),
        autoescape=True,
        trim_blocks=True,
    )
    environment.filters.update(number=number, that_ran=methods_that_ran)
    return environment.get_template("page.html")


def _problem_line(results: Results) -> str:
    """The equation, its domain, its time step and the device, for the line under the title."""
    equation = results.equation
    parts = [equation["class_path"].split(":")[-1]]
    for name, value in equation["init_args"].items():
        is_unset = value is None or value is False or value in ([], (), {})
        if not is_unset:
            parts.append(f"{name} {number(value) if isinstance(value, float) else value}")
    parts += _domain_in_words(results.grid)
    parts.append(f"dt {results.dt:g}")
    if results.device:
        parts.append(f"run on the {results.device}")
    if results.reference_error is not None:
        parts.append(f"the reference's own error is about {number(results.reference_error)}")
    return " · ".join(parts)


def _domain_in_words(grid: Grid | MeshOutline) -> list[str]:
    if isinstance(grid, MeshOutline):
        return [str(grid)]
    unit = "cells" if grid.centring == "cell" else "points"
    size = f"{' × '.join(map(str, grid.points))} {unit}"
    return [size] if grid.boundary == "periodic" else [size, f"boundary {grid.boundary}"]


def _captions(results: Results) -> dict[str, tuple[str, str]]:
    """The heading and the caption of each picture below the tables, in the page's order."""
    first_case = next(iter(results.cases), None)
    sample = f"The case “{first_case}”" if first_case else "The first test sample"
    if results.grid.ndim == 3:
        sample += ", in the middle plane of z"
    return {
        "sweep": (
            "Error against each varied value",
            "At the last time. The filter is tuned for each value.",
        ),
        "fixed": ("The fields that do not evolve", f"{sample}."),
        "fields": (
            "The solution",
            f"{sample}, on one colour scale. Grey marks an obstacle, or a run that has blown up.",
        ),
        "snapshots": ("Snapshots", f"{sample}. The vertical range is the reference's."),
        "channels": (
            "Each channel",
            f"{sample}, at the last time. In 2D and 3D, along the middle line in x.",
        ),
        "error": (
            "Error against time",
            "The mean over the test samples that have not yet diverged.",
        ),
        "invariants": (
            "Invariants against time",
            "The mean change of each invariant, relative to its initial value.",
        ),
        "spectra": (
            "Spectra",
            "The mean energy in each mode of the first field, at the last time.",
        ),
    }
