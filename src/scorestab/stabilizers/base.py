"""The base classes of stabilizers."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

from torch import Tensor

from scorestab._util.plain_numbers import PlainSettings
from scorestab.problem import Problem, Update


class Stabilizer(PlainSettings, ABC):
    """A map from a provisional state to a better one. A subclass writes `bind`.

    Attributes:
        every: The number of time steps between applications.

    Example:
        >>> import torch
        >>> from scorestab import Grid, Problem, State, on_field
        >>> class NonNegative(Stabilizer):
        ...     def bind(self, problem, u0):
        ...         return on_field(torch.relu)
        >>> u = torch.tensor([[[-1.0, 2.0]]])
        >>> NonNegative().bind(Problem(grid=Grid(2), dt=0.1), u)(State(u, u)).u
        tensor([[[0., 2.]]])
    """

    every: int = 1

    @abstractmethod
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        """Do the set-up for one run.

        Args:
            problem: The equation, the grid and the time step.
            u0: The initial states [sample, channel, *space].

        Returns:
            The map, from `State` to `State`. It must not mix samples, or change its input.

        Raises:
            NotApplicableError: The stabilizer does not suit this problem.
        """

    def at_interval(self, every: int) -> Self:
        """Return a copy that acts after every `every` time steps."""
        other = copy(self)
        object.__setattr__(other, "every", every)  # also where the subclass is frozen
        return other


class LocalStabilizer(Stabilizer):
    """A stabilizer whose result at a point depends on nearby cells alone.

    With only such stabilizers ahead of a local network, a large state is corrected a tile at a
    time, and exported C can correct one block of a decomposed domain. `bind` is then called with
    the grid of a tile, so the map must not depend on the grid's extent or origin.
    """

    @abstractmethod
    def stencil_reach(self) -> int | None:
        """Say how wide a halo the stabilizer needs.

        Returns:
            The cells on each side on which a point's result depends. None where the stabilizer's
                arguments make the result depend on the whole field after all.
        """


def reach_of(stabilizer: Stabilizer) -> int | None:
    """The cells on each side on which any stabilizer's result depends, or None for all of them."""
    return stabilizer.stencil_reach() if isinstance(stabilizer, LocalStabilizer) else None
