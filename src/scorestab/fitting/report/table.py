"""The comparison as tables of text, which the terminal, the page and W&B each lay out."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from scorestab.fitting.evaluation.results import (
    MethodResult,
    MethodResults,
    SummaryLine,
    methods_that_ran,
)

PROJECTED_MARK = "*"
_DRIFT, _FIELD_ERROR = "drift_", "relative_l2_"  # how the names of those metrics begin
_MOST_COLUMNS = 7  # that fit across a page, beside the method's name


class Table(NamedTuple):
    """A table of text. Each row begins with the name of a method."""

    header: list[str]
    rows: list[list[str]]


class _Column(NamedTuple):
    """A heading, and a function that gives each method's cell below it."""

    heading: str
    cell: Callable[[MethodResult], str]


def number(value: float | None) -> str:
    """A figure for a table: three digits, or two with an exponent, or a dash if there is none."""
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:.3g}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.1e}"


def summary_table(summary: Sequence[SummaryLine]) -> Table:
    """The few methods that bear on the verdict."""
    rows = []
    for line in summary:
        errors = map(number, (line.error, line.median_error, line.worst_error))
        rows.append([line.method, *errors, str(line.diverged), number(line.cost)])
    return Table(["method", "mean error", "median", "worst", "diverged", "relative cost"], rows)


def wide_table(methods: MethodResults, times: Iterable[str]) -> Table:
    """Every method that ran: its errors at `times`, drifts, diverged samples and seconds."""
    return _table(methods, [*map(_error_column, times), *_detail_columns(methods), *_LAST_COLUMNS])


def narrow_tables(methods: MethodResults, times: Iterable[str]) -> list[Table]:
    """`wide_table` in parts that fit a page: the errors, and then the fields and the drifts."""
    details = _detail_columns(methods)
    parts = [[*map(_error_column, times), *_LAST_COLUMNS]]
    parts += [details[n : n + _MOST_COLUMNS] for n in range(0, len(details), _MOST_COLUMNS)]
    return [_table(methods, columns) for columns in parts]


def has_drifts(methods: MethodResults) -> bool:
    """Whether the tables have a column for the drift of any invariant."""
    return bool(_metrics_named(_DRIFT, methods))


def _table(methods: MethodResults, columns: Sequence[_Column]) -> Table:
    rows = []
    for name, result in methods_that_ran(methods).items():
        rows.append([name, *(column.cell(result) for column in columns)])
    return Table(["method", *(column.heading for column in columns)], rows)


def _detail_columns(methods: MethodResults) -> list[_Column]:
    """The error of each field and the drift of each invariant, at the last time."""
    return [
        *map(_field_column, _metrics_named(_FIELD_ERROR, methods)),
        *map(_drift_column, _metrics_named(_DRIFT, methods)),
    ]


def _metrics_named(prefix: str, methods: MethodResults) -> list[str]:
    """The names of the metrics that begin with `prefix`, each once and in their order."""
    names = dict.fromkeys(name for result in methods.values() for name in result.metrics)
    return [name for name in names if name.startswith(prefix)]


def _error_column(time: str) -> _Column:
    return _Column(f"error t={time}", lambda result: number(result.metrics["relative_l2"][time]))


def _field_column(metric: str) -> _Column:
    heading = f"of {metric.removeprefix(_FIELD_ERROR)}"
    return _Column(heading, lambda result: number(result.at_horizon(metric)))


def _drift_column(metric: str) -> _Column:
    def cell(result: MethodResult) -> str:
        mark = PROJECTED_MARK if metric.removeprefix(_DRIFT) in result.projected else ""
        return number(result.at_horizon(metric)) + mark

    return _Column(metric.replace("_", " "), cell)


def _diverged_cell(result: MethodResult) -> str:
    return f"{result.diverged} at t≈{number(result.blowup_time)}" if result.diverged else "0"


_LAST_COLUMNS = (
    _Column("diverged", _diverged_cell),
    _Column("seconds", lambda result: number(result.seconds)),
)
