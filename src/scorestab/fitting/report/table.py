"""The comparison as a table of text."""

import math
from typing import Any

Rows = dict[str, dict[str, Any]]
_MOST_COLUMNS = 7  # beside the method's name


def number(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:.3g}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.1e}"


def summary_table(results: dict[str, Any]) -> list[list[str]]:
    """A header, and then the few rows that bear on the verdict."""
    lines = [["method", "mean error", "diverged", "relative cost"]]
    for row in results["summary"]:
        lines.append(
            [row["method"], number(row["error"]), str(row["diverged"]), number(row["cost"])]
        )
    return lines


def table(rows: Rows, times: dict[str, float]) -> list[list[str]]:
    """A header, then errors, final drifts, diverged count and seconds of each method that ran."""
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


def narrow_tables(rows: Rows, times: dict[str, float]) -> list[list[list[str]]]:
    """`table` in parts that fit a page: first the errors, and then the fields and the drifts."""
    lines = table(rows, times)
    details = [n for n, name in enumerate(lines[0]) if name.startswith(("drift ", "of "))]
    parts = [[n for n in range(len(lines[0])) if n not in details]]
    parts += [[0, *details[n : n + _MOST_COLUMNS]] for n in range(0, len(details), _MOST_COLUMNS)]
    return [[[line[n] for n in columns] for line in lines] for columns in parts]
