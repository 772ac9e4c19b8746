"""The sentences under the table."""

from typing import Any

from scorestab.fitting.report.table import Rows, number
from scorestab.problem.scales import FAINT


def notes(results: dict[str, Any]) -> list[str]:
    """What the reader needs in order to trust the table."""
    rows, long_run = results["methods"], results["long_run"]
    found = [
        f"Errors are relative L2 of {results['observable']}, averaged over the samples that had "
        "not yet diverged."
    ]
    if any(name.startswith("drift_") for row in rows.values() for name in row["metrics"]):
        found[0] += " Drifts are at the last time."
    if len(results["fields"]) > 1:
        found.append("An error is the mean over the fields, and each field's is at the last time.")
    for name, offset in results["offsets"].items():
        found.append(
            f"The {name} varies little about {', '.join(f'{x:.5g}' for x in offset)}, its mean in "
            "training. That offset was taken off, so errors are relative to the variation."
        )
    for name in results["faint_fields"]:
        found.append(
            f"The {name} nearly vanishes in some frames. Their errors are relative to {FAINT:.0%} "
            "of its size in training."
        )
    found += filter(None, [results.get("stopped")])
    if (failed := results.get("solver_failures")) and failed["count"]:
        found.append(
            f"The solver raised, crashed or hung in {failed['count']} call(s), and each ended its "
            f"sample as diverged. The first: {failed['first'].strip().splitlines()[-1]}"
        )
    if any(row.get("projected") for row in rows.values()):
        found.append("* Projected, and so no evidence of accuracy.")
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


def not_run(rows: Rows) -> list[str]:
    """The methods that do not apply, with a line for each reason."""
    names: dict[str, list[str]] = {}
    for name, row in rows.items():
        if "reason" in row:
            names.setdefault(row["reason"], []).append(name)
    return [
        f"{' and '.join(alike)} {'do' if alike[1:] else 'does'} not apply: {reason}"
        for reason, alike in names.items()
    ]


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
        found.append("Training never pays for itself here, since the corrector saves no time.")
    return found
