"""The comparison as a table of text."""

import math
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table

Rows = dict[str, dict[str, Any]]


def number(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:.3g}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.1e}"


def table(rows: Rows, times: dict[str, float]) -> list[list[str]]:
    """A header, then each method's errors, final drifts, diverged count and seconds."""
    last = list(times)[-1]
    drifts = list(
        dict.fromkeys(n for r in rows.values() for n in r["metrics"] if n.startswith("drift_"))
    )
    prefix = "relative_l2_"
    parts = list(
        dict.fromkeys(n for r in rows.values() for n in r["metrics"] if n.startswith(prefix))
    )
    header = [
        "method",
        *(f"error t={label}" for label in times),
        *(f"of {name.removeprefix(prefix)}" for name in parts),
        *(name.replace("_", " ") for name in drifts),
        "diverged",
        "seconds",
    ]
    body = []
    for name, row in rows.items():
        if row["status"] == "not_applicable":
            body.append([name, *["n/a"] * (len(header) - 1)])
            continue
        values = row["metrics"]
        projected = [f"drift_{invariant}" for invariant in row["projected"]]
        when = f" at t≈{number(row['blowup_time'])}" if row["diverged"] else ""
        body.append(
            [
                name,
                *(number(values["relative_l2"][label]) for label in times),
                *(number(values[name][last]) for name in parts),
                *(number(values[drift][last]) + "*" * (drift in projected) for drift in drifts),
                f"{row['diverged']}{when}",
                number(row["seconds"]),
            ]
        )
    return [header, *body]


def notes(results: dict[str, Any]) -> list[str]:
    """What the reader needs in order to trust the table."""
    rows, long_run = results["methods"], results["long_run"]
    found = [
        f"Errors are relative L2 of {results['observable']}, averaged over the samples that had "
        "not yet diverged. Drifts are at the last time."
    ]
    if len(results["fields"]) > 1:
        found.append("An error is the mean over the fields, and each field's is at the last time.")
    found += filter(None, [results.get("stopped")])
    if (failed := results.get("solver_failures")) and failed["count"]:
        found.append(
            f"The solver raised, crashed or hung in {failed['count']} call(s), and each ended its "
            f"sample as diverged. The first: {failed['first'].strip().splitlines()[-1]}"
        )
    if any(row.get("projected") for row in rows.values()):
        found.append("* Projected, and so no evidence of accuracy.")
    found += [
        f"{name} does not apply: {row['reason']}" for name, row in rows.items() if "reason" in row
    ]
    found += _of_a_study(results)
    if config := results.get("score_config"):
        found.append(
            "Here the row score is only the start of fine-tuning. A denoiser can restore no more "
            "than all its training states have in common, and this one had little training. For "
            f"the paper's method at its best, run {config}."
        )
    found.append(
        f"Run on to t = {long_run['until']:g}, the saved corrector ({results['saved']}) diverged "
        f"on {long_run['diverged']} of {long_run['samples']} samples, and "
        f"{long_run['out_of_range']} left its training range."
    )
    if "spectrum_gap" in long_run:
        found.append(
            f"Over that run its mean square was {long_run['mean_square_ratio']:.3f} times the "
            f"reference's, and its mean spectrum within {long_run['spectrum_gap']:.0%} in the "
            f"first {long_run['spectrum_modes']} modes, which hold 99.9% of it. The reference here "
            f"is {long_run['compared_with']}."
        )
    return found


def _of_a_study(results: dict[str, Any]) -> list[str]:
    """Errors by value, and when training has paid for itself."""

    def figure(found: dict[str, Any]) -> str:
        return number(found["error"]) + f" ({found['diverged']} diverged)" * bool(found["diverged"])

    found = [
        f"At {name} = {', '.join(format(row['value'], '.3g') for row in rows)}, the last error is "
        f"{', '.join(figure(row['corrector']) for row in rows)}. With a filter that is tuned for "
        f"each value, it is {', '.join(figure(row['tuned_filter']) for row in rows)}."
        for name, rows in results["sweep"].items()
    ]
    payback = results["payback"]
    if payback["runs"]:
        found.append(
            f"Training took {payback['fit_seconds']:.0f} s, and each run saves "
            f"{number(payback['seconds_saved'])} s over the refined solver, so it has paid for "
            f"itself after {'at most ' * results['speedup']['bound']}{payback['runs']:,} runs."
        )
    elif payback["seconds_saved"] <= 0 and not results["speedup"]["bound"]:
        found.append("Training never pays for itself here, since refining the solver is cheaper.")
    return found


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
