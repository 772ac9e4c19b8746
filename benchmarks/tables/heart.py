"""The tables of the heart example. Each has a row for every run that has been measured."""

from collections.abc import Iterator

import recorder
from recorder import Figures, figure

from tables.markdown import NOT_MEASURED, number, table

_CASES = {"sheet": "sheet", "scars": "sheet with scars", "slab": "3D slab"}
_METHODS = {
    "finitewave": "Finitewave, corrected",
    "c": "the C solver, corrected",
    "alone": "the network alone",
}
_ROW_HEADINGS = ["tissue", "method, at 1 mm"]
_ERROR_HEADINGS = [
    "voltage error: mean / median / worst",
    "error of activation times in ms: mean / median / worst",
    "runs in which a wave wrongly survives or dies",
]


def heart_errors() -> str:
    rows = [[*titles, *_errors(run), _of(run, "diverged", "samples")] for titles, run in _runs()]
    return table([*_ROW_HEADINGS, *_ERROR_HEADINGS, "diverged"], rows)


def heart_speedups() -> str:
    rows = []
    for titles, run in _runs():
        refined, mean, median = (
            run["over_refining"],
            *map(run["over_expert"].get, ("mean", "median")),
        )
        over_finitewave = _times(refined) if refined["solver"] == "finitewave" else NOT_MEASURED
        rival = f"{mean['rival']}; error {number(mean['rival_error'])}"
        rows.append([*titles, over_finitewave, _times(mean), _times(median), rival])
    headings = [
        "speed-up over Finitewave, refined and fitted",
        "over the expert's solver, at equal mean error",
        "at equal median error",
        "the expert's grid and step",
    ]
    return table([*_ROW_HEADINGS, *headings], rows)


def heart_long_runs() -> str:
    rows = [
        [
            *titles,
            _of(long, "diverged", "runs"),
            _of(long, "fired_from_rest", "runs"),
            _of(long, "spirals_lost", "spirals"),
            _spread(long["period_error"], factor=100),
        ]
        for titles, run in _runs()
        if (long := run.get("long_run"))
    ]
    headings = [
        "diverged",
        "fired from rest",
        "lasting spirals that were lost",
        "error of the others' period in %: mean / median / worst",
    ]
    return table([*_ROW_HEADINGS, *headings], rows)


def heart_expert() -> str:
    """The expert's solvers on the sheet, without those that a cheaper one beats."""
    if not {"heart/sheet_expert", "heart/sheet_alone"} <= set(recorder.names()):
        return "The expert's solver has not been timed."
    costs = figure("heart/sheet_alone", "over_expert/costs")
    rows, least_error = [], float("inf")
    for name in sorted(costs, key=costs.get):
        scores = figure("heart/sheet_expert")[name]["test"]
        if scores["voltage"]["mean"] < least_error:
            least_error = scores["voltage"]["mean"]
            rows.append([name, costs[name], *_errors(scores)])
    return table(["grid and step", "cost over the network's alone", *_ERROR_HEADINGS], rows)


def _runs() -> Iterator[tuple[list[str], Figures]]:
    """The titles and the figures of each run that has a result file."""
    for case, tissue in _CASES.items():
        for method, title in _METHODS.items():
            if f"heart/{case}_{method}" in recorder.names():
                yield [tissue, title], figure(f"heart/{case}_{method}")


def _errors(scores: Figures) -> list[str]:
    fates = _of(scores, "wrong_fates", "samples")
    return [_spread(scores["voltage"]), _spread(scores["activation_ms"]), fates]


def _spread(summary: Figures | None, factor: float = 1) -> str:
    """A mean, a median and a worst. A result file has null where a run that diverged counts."""
    if summary is None:
        return NOT_MEASURED
    return " / ".join("∞" if x is None else number(factor * x) for x in summary.values())


def _of(figures: Figures, part: str, whole: str) -> str:
    return f"{figures[part]} of {figures[whole]}"


def _times(speedup: Figures) -> str:
    times = number(speedup.get("times"))
    return f"at least {times}" if speedup.get("bound") else times


BLOCKS = [heart_errors, heart_speedups, heart_long_runs, heart_expert]
