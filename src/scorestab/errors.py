"""Failures that the user can mend."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""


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
        several = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
        numbers: list[Any] = list(value) if several else [value]  # type: ignore[arg-type]
        if not numbers or not all(0 < number < math.inf for number in numbers):
            raise InputError(f"{name} must be positive and finite, not {value}.")
