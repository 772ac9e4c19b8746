"""The interface of an initial condition, and what its implementations share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from scorestab._util import caller
from scorestab._util.arrays import to_tensor
from scorestab._util.plain_numbers import PlainSettings
from scorestab.equations import Equation
from scorestab.errors import InputError, require_positive
from scorestab.grid import Domain
from scorestab.grid.orientation import orient
from scorestab.problem.misfits import in_words, misfit_hint

Range = float | tuple[float, float]
"""A fixed value, or the two ends of a uniform distribution."""


def uniform(value: Range, rng: Generator) -> float:
    """Draw a number from a `Range`.

    Args:
        value: A fixed number, or the two ends of an interval, in either order.
        rng: The source of random numbers. A fixed number takes none from it.

    Returns:
        The fixed number, or one drawn uniformly from the interval.
    """
    return value if isinstance(value, int | float) else rng.uniform(min(value), max(value))


def offset(grid: Domain, centre: float) -> Tensor:
    """The signed distance x - centre, the short way round if the axis is periodic."""
    x, length = grid.coordinates()[0], grid.length[0]
    return (x - centre + length / 2) % length - length / 2 if grid.periodic[0] else x - centre


class InitialCondition(PlainSettings, ABC):
    """One profile, or a random distribution of them. A subclass defines `draw`."""

    @abstractmethod
    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        """Draw one state.

        Args:
            grid: The grid or mesh that the state lies on.
            rng: The source of all its random numbers.

        Returns:
            The state [*space] or [channel, *space], in double precision. A NumPy array will do
                too, and so will an xarray DataArray, whose labels then decide.
        """

    def sample(self, grid: Domain, count: int = 1, seed: int = 0, stream: int = 0) -> Tensor:
        """Draw a batch of states, reproducibly.

        Args:
            grid: The grid or mesh that they lie on.
            count: How many to draw. A larger batch begins with the states of a smaller one.
            seed: Chooses the states.
            stream: Batches with one seed and different streams are independent.

        Returns:
            The states [count, channel, *space].

        Raises:
            InputError: `draw` gives a state that does not fit the grid.

        Example:
            >>> from scorestab import Grid
            >>> from scorestab.initial import Gaussian
            >>> Gaussian(centre=(0.3, 0.7)).sample(Grid(64), count=3).shape
            torch.Size([3, 1, 64])
        """
        return draw_batch(self, grid, count, seed, stream)


def draw_batch(
    initial: InitialCondition,
    grid: Domain,
    count: int,
    seed: int,
    stream: int,
    equation: Equation | None = None,
) -> Tensor:
    """Call `draw` for each sample. Labelled channels are put in the order of `equation`."""
    source = getattr(initial, "function", type(initial))  # the user's own, if there is one
    name, states = getattr(source, "__name__", "Your function"), []
    for number in range(count):
        state = initial.draw(grid, np.random.default_rng([seed, stream, number]))
        orientation = orient(state, grid, equation, f"The state that {name} gives")
        states.append(orientation.apply(to_tensor(state)))
    for doubt in orientation.doubts:  # of the last state, since the others would repeat them
        caller.warn(doubt)
    shape = states[0].shape
    if shape[-len(grid.shape) :] != grid.shape:
        raise InputError(
            f"{name} gives a state of shape {list(shape)}, which does not fit {in_words(grid)}."
            + misfit_hint(shape, grid)
        )
    return torch.stack(states).reshape(count, -1, *grid.shape)


@dataclass(kw_only=True)
class Mixture(InitialCondition):
    """A draw from one of several distributions.

    Args:
        families: The distributions to choose from.
        weights: How often each is chosen. Equally often by default.

    Raises:
        InputError: There is no distribution, or there is not one positive weight for each.
    """

    families: list[InitialCondition]
    weights: list[float] | None = None

    def __post_init__(self) -> None:
        require_positive(weights=self.weights)
        if not self.families or len(self.weights or self.families) != len(self.families):
            raise InputError("A Mixture needs at least one family, and one weight for each.")

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        weights = np.array(self.weights or [1.0] * len(self.families))
        chosen = rng.choice(len(weights), p=weights / weights.sum())
        return self.families[chosen].draw(grid, rng)
