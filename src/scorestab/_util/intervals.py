"""Where a number lies between two others, and whether it does.

An exported Python module holds a copy of this file, so it keeps to Python 3.9's standard library.
"""

import math

from scorestab.errors import InputError

_ROUNDING = 1e-6  # of a range's width: a file may hold an end of it in single precision


def share_between(low: float, high: float, value: float, log: bool) -> float:
    """How far a value, or with `log` its logarithm, lies from `low` to `high`, from 0 to 1."""
    if log:
        return math.log(value / low) / math.log(high / low)
    return (value - low) / (high - low)


def require_between(low: float, high: float, value: float, name: str) -> None:
    """Refuse a value outside the range from `low` to `high`. The message calls it `name`."""
    slack = _ROUNDING * (high - low)
    if not low - slack <= value <= high + slack:
        raise InputError(f"{name} is {value:g}, which is outside the range {low:g} to {high:g}.")
