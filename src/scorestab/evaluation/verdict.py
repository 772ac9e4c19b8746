"""The comparison in plain words."""

import math
from typing import Any

from scorestab.experiment import LEARNED


def failure(rows: dict[str, dict[str, Any]], saved: str) -> str | None:
    """That the corrector is no better than the bare solver or the filter, and what to try."""

    def badness(name: str) -> tuple[int, float]:
        error = rows[name]["mean_error"]
        return rows[name]["diverged"], math.inf if math.isnan(error) else error

    rivals = {"baseline": "the bare solver", "tuned_filter": "the tuned filter"}
    ran = [name for name in rivals if rows[name]["status"] != "not_applicable"]
    if not ran or badness(rival := min(ran, key=badness)) > badness(saved):
        return None
    if rows[saved]["diverged"]:
        remedy = (
            "Put a stronger filter in model.finetune.before, lower model.finetune.interval, or "
            "raise data.pool to train on more of the starts that fail."
        )
    elif rows["score_finetuned"]["status"] == "not_applicable":
        remedy = "Fine-tune it: score matching alone keeps a solution's shape at best."
    else:
        remedy = (
            "Raise model.finetune.steps and data.train, lower model.finetune.interval, or leave "
            "`model` out of the config, so that `fit` chooses."
        )

    def figures(name: str) -> str:
        lost, error = badness(name)
        mean = [f"mean error {error:.2g}"] * math.isfinite(error)
        return ", ".join([*mean, *[f"{lost} diverged"] * bool(lost)])

    return (
        f"The saved corrector ({figures(saved)}) is no better than {rivals[rival]} "
        f"({figures(rival)}). {remedy}"
    )


def speedup_sentence(speedup: dict[str, Any]) -> str:
    times, rival = float(f"{speedup['times']:.2g}"), speedup["rival"]
    if speedup["bound"]:
        return (
            f"The speed-up over refining the solver is at least {times:g}: no refinement that was "
            f"tried is as accurate as the corrector. The best is {rival}."
        )
    loses = ", so refining it is the cheaper way" if times < 1 else ""
    return (
        f"The speed-up over refining the solver is {times:g}{loses}: {rival} is as accurate as the "
        "corrector."
    )


def verdict(rows: dict[str, dict[str, Any]], saved: str) -> str:
    """Which method is most accurate and which is cheapest, of those that lost no sample."""
    stable = {name: row for name, row in rows.items() if row["status"] == "ok"}
    stable = {name: row for name, row in stable.items() if not math.isnan(row["mean_error"])}
    if not stable:
        return "Every method diverged on at least one test sample, or has no error to rank."

    def figures(name: str) -> str:
        kind = "learned" if name in LEARNED else "classical"
        row = stable[name]
        seconds = format(row["seconds"], ".2g" if row["seconds"] < 10 else ".0f")
        return f"{name} ({kind}; mean error {row['mean_error']:.2g}, {seconds} s)"

    def least(key: str, names: list[str]) -> str:
        return min(names, key=lambda name: stable[name][key])

    accurate, cheap = least("mean_error", [*stable]), least("seconds", [*stable])
    if accurate == cheap:
        sentences = [f"The most accurate stable method, and the cheapest, is {figures(accurate)}."]
    else:
        sentences = [
            f"The most accurate method is {figures(accurate)}, and the cheapest that stays finite "
            f"is {figures(cheap)}."
        ]
    same_step = [name for name, row in stable.items() if not row["own_step"]]
    if same_step and accurate not in same_step:
        best = least("mean_error", same_step)
        sentences.append(f"At the given grid and step, the most accurate is {figures(best)}.")
    if rows[saved]["diverged"]:
        sentences.append(f"The saved corrector diverged on {rows[saved]['diverged']} sample(s).")
    elif saved in stable and (
        better := [
            name
            for name, row in stable.items()
            if name not in LEARNED
            and all(row[k] < stable[saved][k] for k in ("mean_error", "seconds"))
        ]
    ):
        sentences.append(
            f"If you can run {least('mean_error', better)}, do: it is both more accurate and "
            "faster than the corrector."
        )
    return " ".join(sentences)
