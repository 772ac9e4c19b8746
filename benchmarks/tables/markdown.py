"""Numbers and tables as Markdown."""

import statistics
from collections.abc import Iterable, Sequence

Figure = float | str | list[float] | None
NOT_MEASURED = "–"


def number(value: Figure, digits: int = 2) -> str:
    """A figure to that many significant digits, or to two where it needs an exponent.

    A list holds the figure from each of several runs, and is shown as their median and range.
    """
    if value is None:
        return NOT_MEASURED
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        low, middle, high = (
            number(summary(value), digits) for summary in (min, statistics.median_low, max)
        )
        return middle if low == high else f"{middle} ({low}–{high})"
    if isinstance(value, int) or value == 0 or abs(value) >= 10**digits - 0.5:
        return f"{value:,.0f}"
    if abs(value) < 1e-3:
        mantissa, exponent = f"{value:.1e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    return f"{value:#.{digits}g}".rstrip(".")


def table(headings: Sequence[str], rows: Iterable[Sequence[Figure]]) -> str:
    """A table. A cell that is not text is shown as `number` shows it."""

    def line(cells: Sequence[Figure]) -> str:
        if len(cells) != len(headings):
            raise ValueError(f"The row {cells} does not fit the headings {headings}.")
        return "| " + " | ".join(number(cell).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(headings), "|---" * len(headings) + "|", *map(line, rows)])
