"""Numbers that vary from one sample to another."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from scorestab._util.intervals import require_between, share_between
from scorestab._util.plain_numbers import plain
from scorestab.errors import InputError

Values = Mapping[str, float]
"""One value for each number that has a range, by name."""

Component = TypeVar("Component")

_TESTED_VALUES = 5  # the ends, the middle and the quarters


@dataclass(kw_only=True)
class ValueRange:
    """The values of one number that a corrector holds for.

    Args:
        low: The least value.
        high: The greatest value.
        log: Draw the value's logarithm uniformly, rather than the value.
        tested: The values that the test set takes. By default five, evenly spread, with both ends.
    """

    low: float
    high: float
    log: bool = False
    tested: list[float] | None = None

    def __post_init__(self) -> None:
        vars(self).update(plain(vars(self)))
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"A range needs low below high, not {self.low} and {self.high}.")
        if self.log and self.low <= 0:
            raise InputError(f"A logarithmic range must lie above 0, not begin at {self.low}.")
        for value in self.tested or ():
            self.require(value, "A tested value")

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values that lie those shares of the way from `low` to `high`."""
        if self.log:
            return self.low * (self.high / self.low) ** shares
        return self.low + (self.high - self.low) * shares

    def share(self, value: float) -> float:
        """How far a value lies from `low` to `high`, from 0 to 1. This inverts `at`."""
        return share_between(self.low, self.high, value, self.log)

    @property
    def test_values(self) -> np.ndarray:
        """The values that the test set takes: `tested`, or else its default."""
        return np.array(self.tested) if self.tested else self.at(np.linspace(0, 1, _TESTED_VALUES))

    def require(self, value: float, name: str) -> None:
        """Refuse a value outside the range. The message calls it `name`."""
        require_between(self.low, self.high, value, name)


Ranges = dict[str, ValueRange]
"""The range of each number that varies from sample to sample, by name."""


def arguments_of(component: object) -> dict[str, Any]:
    """The arguments that a component was made with, as far as it keeps them under their names."""
    names = inspect.signature(type(component)).parameters
    return {name: getattr(component, name) for name in names if hasattr(component, name)}


def remade(component: Component, values: Mapping[str, Any]) -> Component:
    """Make a component again, with those of `values` that are its arguments in their place."""
    if not values:
        return component
    arguments = arguments_of(component)
    changes = {name: value for name, value in values.items() if name in arguments}
    return type(component)(**arguments | changes) if changes else component
