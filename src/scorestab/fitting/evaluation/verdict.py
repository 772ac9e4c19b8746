"""The comparison in plain words: whether to use the corrector, and why."""

import math
from typing import Any

from scorestab.fitting.experiment import LEARNED

Rows = dict[str, dict[str, Any]]

_WORTH_USING = 1.2  # a smaller speed-up is within the noise of the timings
_PLAIN_NAMES = {
    "baseline": "the bare solver",
    "tvd": "a TVD scheme",
    "weno5": "WENO-5",
    "spectral_filter": "a standard spectral filter",
    "tuned_filter": "the tuned filter",
}


def verdict(results: dict[str, Any]) -> str:
    """The advice in one sentence, and then the figures behind it or what to try next."""
    rows, saved, speedup = results["methods"], results["saved"], results["speedup"]
    if reason := failure(rows, saved):
        return f"Do not use this corrector: {reason}"
    sentences = [_advice(results), speedup_sentence(speedup, results["samples"])]
    if (reference_error := results["reference_error"] or 0) > speedup["error"]:
        sentences.append(
            f"The reference is itself only good to about {reference_error:.1g}, so the true error "
            "is about that."
        )
    return " ".join(sentences)


def _advice(results: dict[str, Any]) -> str:
    rows, saved, speedup = results["methods"], results["saved"], results["speedup"]
    times = speedup["times"]
    if not speedup["beats_bare_solver"]:
        return "Do not use this corrector: it is no better than the bare solver."
    if speedup["bound"] and len(results["refinement"]) == 2:  # itself and the bare solver
        gain = "it is more accurate than the bare solver, and no refinement of that could be run"
    elif speedup["bound"]:
        gain = "no refinement of the solver that was tried is as accurate"
    elif times < 1:
        return "Do not use this corrector: refining the solver is the cheaper way to its error."
    elif times < _WORTH_USING:
        return "Do not use this corrector: refining the solver to its error costs about the same."
    else:
        gain = f"it is {_rounded(times)} times as fast as refining the solver to the same error"
    if lost := rows[saved]["diverged"]:
        return f"Use this corrector with care: {gain}, but it diverged on {lost} test sample(s)."
    if better := _outright_winner(rows, saved):
        return (
            f"Use this corrector only if you must keep your solver: {gain}, but "
            f"{plain_name(better, rows)} is both more accurate and faster."
        )
    return f"Use this corrector: {gain}."


def speedup_sentence(speedup: dict[str, Any], test_samples: int) -> str:
    """The speed-up, with the two errors on which it rests."""
    samples = speedup["samples"]
    where = "the test samples" if samples == test_samples else f"the first {samples} test samples"
    where += ", at the last time" if speedup["last_time_only"] else ""
    rival, rival_error = speedup["rival_in_words"], speedup["rival_error"]
    if rival_error == 0:
        outcome = f"no refinement that is cheaper than {rival} comes as close"
    elif math.isfinite(rival_error):
        outcome = f"{rival} has {rival_error:.2g}"
    else:
        outcome = f"{rival} diverges"
    errors = f"On {where}, its error is {speedup['error']:.2g}, and {outcome}"
    if not speedup["beats_bare_solver"]:
        return f"{errors}, so there is no speed-up."
    if speedup["bound"] and speedup["times"] < 1:
        return f"{errors}, so the speed-up is not known."
    if speedup["bound"]:
        return f"{errors}, so the speed-up is at least {_rounded(speedup['times'])}."
    how = ", interpolated to equal error," if speedup["interpolated"] else ""
    return f"{errors}. The speed-up{how} is {_rounded(speedup['times'])}."


def failure(rows: Rows, saved: str) -> str | None:
    """That the corrector is no better than the bare solver or the filter, and what to try."""

    def badness(name: str) -> tuple[int, float]:
        error = rows[name]["mean_error"]
        return rows[name]["diverged"], math.inf if math.isnan(error) else error

    def figures(name: str) -> str:
        lost, error = badness(name)
        parts = [f"mean error {error:.2g}"] if math.isfinite(error) else []
        return ", ".join([*parts, f"{lost} diverged"] if lost else parts)

    ran = [n for n in ("baseline", "tuned_filter") if rows[n]["status"] != "not_applicable"]
    rival = min(ran, key=badness, default=None)
    if rival is None or badness(rival) > badness(saved):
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
    return (
        f"it ({figures(saved)}) is no better than {_PLAIN_NAMES[rival]} ({figures(rival)}). "
        f"{remedy}"
    )


def glance(results: dict[str, Any]) -> list[dict[str, Any]]:
    """The few rows that bear on the verdict, with costs relative to the corrected solver's."""
    rows, saved, speedup = results["methods"], results["saved"], results["speedup"]

    def tested(name: str) -> dict[str, Any]:
        row, label = rows[name], plain_name(name, rows)
        if speedup["samples"] < results["samples"]:
            label += ", on all test samples"
        *_, last_error = row["metrics"]["relative_l2"].values()
        error = last_error if speedup["last_time_only"] else row["mean_error"]
        # A run ends once every sample has diverged, and its time then means nothing.
        finished = row["diverged"] < results["samples"]
        cost = row["seconds"] / rows[saved]["seconds"] if finished else math.nan
        return _line(label, error, row["diverged"], cost)

    # These come from the runs behind the speed-up, so that the table agrees with its sentence.
    corrected, bare, *refined = results["refinement"]
    lines = [
        _line("the corrected solver", corrected["error"], corrected["diverged"], 1.0),
        _line("the bare solver", bare["error"], bare["diverged"], bare["cost"]),
    ]
    for run in refined:
        if (run["scheme"], run["error"]) == (speedup["rival"], speedup["rival_error"]):
            lines.append(
                _line(speedup["rival_in_words"], run["error"], run["diverged"], run["cost"])
            )
    if speedup["interpolated"]:
        lines.append(_line("the solver at equal error", speedup["error"], 0, speedup["times"]))
    classical = [name for name in _stable(rows) if name not in LEARNED]
    best = _outright_winner(rows, saved) or min(
        classical, key=lambda name: rows[name]["mean_error"], default=None
    )
    for name in dict.fromkeys(["tuned_filter", best]):
        if name and name != "baseline" and rows[name]["status"] != "not_applicable":
            lines.append(tested(name))
    return lines


def plain_name(name: str, rows: Rows) -> str:
    """What a sentence calls that row of the comparison."""
    standard = not rows[name]["own_step"] and _PLAIN_NAMES.get(name)
    return standard or rows[name]["scheme"]


def _line(method: str, error: float, diverged: int, cost: float) -> dict[str, Any]:
    return {"method": method, "error": error, "diverged": diverged, "cost": cost}


def _stable(rows: Rows) -> Rows:
    """The rows that lost no sample."""
    ran = {name: row for name, row in rows.items() if row["status"] == "ok"}
    return {name: row for name, row in ran.items() if not math.isnan(row["mean_error"])}


def _outright_winner(rows: Rows, saved: str) -> str | None:
    """The most accurate of the classical rows that are more accurate and faster than `saved`."""
    winners = [
        name
        for name, row in _stable(rows).items()
        if name not in LEARNED
        and all(row[key] < rows[saved][key] for key in ("mean_error", "seconds"))
    ]
    return min(winners, key=lambda name: rows[name]["mean_error"], default=None)


def _rounded(times: float) -> str:
    """Two digits, with no exponent."""
    return f"{float(f'{times:.2g}'):g}"
