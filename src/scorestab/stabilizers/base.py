from abc import ABC, abstractmethod
from copy import copy
from typing import Self

from torch import Tensor

from scorestab._util.plain_numbers import PlainSettings
from scorestab.problem import Problem, Update


class Stabilizer(PlainSettings, ABC):
    """A map from a provisional state to a better one.

    Attributes:
        every: It acts after every this many steps.
    """

    every: int = 1

    @abstractmethod
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        """Return the map, for a run that starts from `u0`. It must not mix samples."""

    def _reach(self) -> int | None:
        """The cells on each side on which a point's result depends, if it is local."""
        return None

    def at_interval(self, every: int) -> Self:
        other = copy(self)
        object.__setattr__(other, "every", every)  # also where the subclass is frozen
        return other
