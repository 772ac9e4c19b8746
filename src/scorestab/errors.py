"""Failures that the user can mend, and helpers for their messages."""

# Workers import this under the solver's own Python, which may be as old as 3.9.
from __future__ import annotations

import math
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """Bad input: an argument, a config, a file or a solver that cannot be used as it is.

    The message names the cause and, where there is one, the remedy. A command prints it and exits
    with status 2. A run that blows up is no such error: that is a result, for each sample.

    Example:
        >>> import scorestab
        >>> try:
        ...     scorestab.Problem(grid=scorestab.Grid(8), dt=-1)
        ... except scorestab.InputError as error:
        ...     print(error)
        dt must be positive and finite, not -1.
    """


class NotApplicableError(InputError):
    """A method needs something that the equation or the run does not offer."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else all of them."""
    by_lower_case = {candidate.lower(): candidate for candidate in sorted(known)}
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values()) or '(none)'}."


def require_positive(**values: float | Iterable[float] | None) -> None:
    """Check that each number, or each entry of a list, is positive and finite. None passes."""
    for name, value in values.items():
        if value is None:
            continue
        # An array with no axes looks iterable, and is one number.
        is_list = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
        numbers: list[Any] = list(value) if is_list else [value]  # type: ignore[arg-type]
        if not numbers or not all(0 < number < math.inf for number in numbers):
            raise InputError(f"{name} must be positive and finite, not {value}.")
