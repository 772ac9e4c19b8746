"""The figures of `fit` runs, as the cells of a table."""

from recorder import figure

from tables.markdown import number

CORRECTED = "score_finetuned"
# Runs that tune the filter for the same problem and test set, but on other validation runs.
_OTHER_TUNINGS = {"burgers": ["score_burgers"], "kdv": ["kdv_long_search"]}


def of_run(run: str, keys: str = ""):
    """A figure of a run in `runs.RUNS`, or a mapping of several."""
    return figure(f"fit/{run}", keys)


def horizon(run: str) -> str:
    """The last time at which a run's errors were measured."""
    return max(of_run(run, f"methods/{CORRECTED}/relative_l2"), key=float)


def error(run: str, method: str = CORRECTED, time: str | None = None) -> str:
    """A method's mean relative L2 error, by default at the horizon, with any blow-ups."""
    time = time or horizon(run)
    if method == "tuned_filter":
        run = best_tuning(run, time)
    value = of_run(run, f"methods/{method}/relative_l2/{time}")
    if value is None:
        return "all diverged"
    diverged = of_run(run, f"methods/{method}/diverged")
    if diverged and time == horizon(run):
        return f"{number(value)} ({diverged} diverged)"
    return number(value)


def best_tuning(run: str, time: str, test_set: str = "") -> str:
    """Of the runs that tune a filter for this run's problem, the one whose filter does best.

    Args:
        run: The run that a table is about.
        time: When the filters are compared.
        test_set: "cases/NAME/" to compare them on a named case.
    """

    def badness(candidate: str) -> tuple[int, float]:
        method = of_run(candidate, f"{test_set}methods/tuned_filter")
        return method["diverged"], method["relative_l2"][time] or 0

    def has_filter(candidate: str) -> bool:
        return "tuned_filter" in of_run(candidate, f"{test_set}methods")

    others = list(filter(has_filter, _OTHER_TUNINGS.get(run, [])))
    return min([run, *others], key=badness) if others else run


def speedup(run: str) -> str:
    """The report's speed-up over refining the solver."""
    times = number(of_run(run, "speedup/times"))
    return f"at least {times}" if of_run(run, "speedup/bound") else times
