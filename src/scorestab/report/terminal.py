"""The comparison on standard output."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table

from scorestab.report.notes import notes
from scorestab.report.table import table


def print_verdict(results: dict[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    lines = table(results["methods"], results["times"])
    # Fields and drifts get a table of their own, so that both fit a terminal of 80 columns.
    drifts = [n for n, name in enumerate(lines[0]) if name.startswith(("drift ", "of "))]
    others = [n for n in range(len(lines[0])) if n not in drifts]
    console.print(f"{results['samples']} test samples")
    for columns in [others, [0, *drifts]] if drifts else [others]:
        header, *body = ([line[n] for n in columns] for line in lines)
        names = (Column(name.replace(" ", "\n"), overflow="fold") for name in header)
        grid = Table(*names, box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
        for row in body:
            grid.add_row(*row)
        console.print(grid)
    console.print(*notes(results), "", results["verdict"], sep="\n", soft_wrap=True)
