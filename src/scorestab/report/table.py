"""The comparison as a table of text."""

import math
from typing import Any

Rows = dict[str, dict[str, Any]]


def number(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:.3g}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.1e}"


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
