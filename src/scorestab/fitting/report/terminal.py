"""The comparison as text for a terminal."""

from collections.abc import Mapping
from typing import Any

import rich.table
from rich import box
from rich.console import Console

from scorestab.fitting.evaluation.results import Results
from scorestab.fitting.report.notes import notes, why_not_run
from scorestab.fitting.report.table import Table, narrow_tables, summary_table

_WIDTH_OF_A_LOG = 200  # columns: a file has no width, and Rich's own 80 would fold the tables


def verdict_text(results: Results) -> str:
    """The verdict, and its small table in aligned columns."""
    table = summary_table(results.summary)
    rows = [table.header, *table.rows]
    name_width, *figure_widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(name_width), *map(str.rjust, figures, figure_widths)])
        for name, *figures in rows
    ]
    return "\n".join([results.verdict, "", *lines])


def print_comparison(run_results: Mapping[str, Any]) -> None:
    """Print `Run.results`: each method, the notes and last, where the eye falls, the verdict."""
    results = Results.from_mapping(run_results)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_OF_A_LOG
    console.print(*why_not_run(results.methods), sep="\n", soft_wrap=True)
    console.print(f"{results.samples} test samples")
    for table in narrow_tables(results.methods, results.times):
        console.print(_laid_out(table))
    console.print(*notes(results), "", verdict_text(results), sep="\n", soft_wrap=True)


def _laid_out(table: Table) -> rich.table.Table:
    """The table for Rich, with a line for each word of a heading, to keep its columns narrow."""
    columns = [rich.table.Column(name.replace(" ", "\n"), overflow="fold") for name in table.header]
    layout = rich.table.Table(*columns, box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for row in table.rows:
        layout.add_row(*row)
    return layout
