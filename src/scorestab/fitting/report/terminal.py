"""The comparison as text."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table

from scorestab.fitting.report.notes import not_run, notes
from scorestab.fitting.report.table import narrow_tables, summary_table


def verdict_text(results: dict[str, Any]) -> str:
    """The verdict, and its small table."""
    header, *body = lines = summary_table(results)
    widths = [max(len(line[n]) for line in lines) for n in range(len(header))]
    aligned = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])])
        for name, *figures in (header, *body)
    ]
    return "\n".join([results["verdict"], "", *aligned])


def print_comparison(results: dict[str, Any]) -> None:
    """Print every method and the notes, and last, where the eye falls, the verdict."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    console.print(*not_run(results["methods"]), sep="\n", soft_wrap=True)
    console.print(f"{results['samples']} test samples")
    for header, *body in narrow_tables(results["methods"], results["times"]):
        console.print(_grid(header, body))
    console.print(*notes(results), "", verdict_text(results), sep="\n", soft_wrap=True)


def _grid(header: Sequence[str], body: Iterable[Sequence[str]]) -> Table:
    names = (Column(name.replace(" ", "\n"), overflow="fold") for name in header)
    grid = Table(*names, box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for row in body:
        grid.add_row(*row)
    return grid
