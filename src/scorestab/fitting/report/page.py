"""report.html: one file, with no scripts and nothing to fetch."""

import base64
from pathlib import Path

import jinja2

from scorestab._util import files
from scorestab.fitting.evaluation.compare import Findings
from scorestab.fitting.report import plots
from scorestab.fitting.report.notes import not_run, notes
from scorestab.fitting.report.table import narrow_tables, number, summary_table

_CAPTIONS = {
    "sweep": (
        "Error against each varied value",
        "At the last time. The filter is tuned for each value.",
    ),
    "fixed": ("The fields that do not evolve", "{shown}."),
    "fields": (
        "The solution",
        "{shown}, on one colour scale. Grey is an obstacle, or after a blow-up.",
    ),
    "snapshots": ("Snapshots", "{shown}. The vertical range is the reference's."),
    "channels": ("Each channel", "{shown}, at the last time. In 2D and 3D, along the middle."),
    "error": ("Error against time", "The mean over the test samples that have not yet diverged."),
    "invariants": ("Invariants against time", "The mean change since the start, relative to it."),
    "spectra": ("Spectra", "The mean energy in each mode of the first field, at the last time."),
}


def write_report(findings: Findings, name: str, path: Path) -> dict[str, bytes]:
    """Write the page, and return its pictures."""
    results, pictures = findings.results, dict(plots.pictures(findings))
    case = next(iter(results["cases"]), None)
    shown = f"The case “{case}”" if case else "The first test sample"
    shown += ", in the middle plane of z" * (len(results["grid"]["points"]) == 3)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("scorestab.fitting.report", ""),
        autoescape=True,
        trim_blocks=True,
    )
    environment.filters["number"] = number
    page = environment.get_template("page.html").render(
        name=name,
        results=results,
        notes=notes(results),
        not_run=not_run(results["methods"]),
        summary=summary_table(results),
        tables=lambda rows: narrow_tables(rows, results["times"]),
        shown=shown,
        captions=_CAPTIONS,
        images={key: base64.b64encode(png).decode() for key, png in pictures.items()},
    )
    files.write(path, page)
    return pictures
