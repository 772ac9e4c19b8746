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
from scorestab.grid import Grid
from scorestab.grid.orientation import orient, staggering_hint

Range = float | tuple[float, float]
"""A fixed value, or the two ends of a uniform distribution."""


def uniform(value: Range, rng: Generator) -> float:
    return value if isinstance(value, int | float) else rng.uniform(min(value), max(value))


def offset(grid: Grid, centre: float) -> Tensor:
    """x - centre, the short way round if the axis is periodic."""
    (x, *_), length = grid.coordinates(), grid.length[0]
    return (x - centre + length / 2) % length - length / 2 if grid.periodic[0] else x - centre


class InitialCondition(PlainSettings, ABC):
    """One profile, or a random family of them."""

    @abstractmethod
    def draw(self, grid: Grid, rng: Generator) -> Tensor:
        """One state, [*space] or [channel, *space], in double precision.

        A NumPy array will do too, and so will an xarray DataArray, whose labels then decide.
        """

    def sample(self, grid: Grid, count: int = 1, seed: int = 0, stream: int = 0) -> Tensor:
        """[count, channel, *space]. Streams are independent, and no sample depends on `count`."""
        return self._draws(grid, count, seed, stream, None)

    def _sample_for(
        self, equation: Equation, grid: Grid, count: int, seed: int, stream: int
    ) -> Tensor:
        """As `sample`, with labelled channels in the equation's order."""
        if type(self).sample is not InitialCondition.sample:  # a subclass has its own
            return self.sample(grid, count, seed, stream)
        return self._draws(grid, count, seed, stream, equation)

    def _draws(
        self, grid: Grid, count: int, seed: int, stream: int, equation: Equation | None
    ) -> Tensor:
        subject, states = f"The state that {type(self).__name__} gives", []
        for number in range(count):
            state = self.draw(grid, np.random.default_rng([seed, stream, number]))
            orientation = orient(state, grid, equation, subject)
            states.append(orientation.apply(to_tensor(state)))
        for doubt in orientation.doubts:
            caller.warn(doubt)
        points = states[0].shape[-grid.ndim :]
        if points != grid.points:
            raise InputError(
                f"{type(self).__name__} gives a state of shape {list(states[0].shape)}, which "
                f"does not fit a grid of {list(grid.points)} points."
                + staggering_hint(points, grid.points)
            )
        return torch.stack(states).reshape(count, -1, *grid.points)


@dataclass(kw_only=True)
class Mixture(InitialCondition):
    """A draw from one of several families.

    Args:
        families: What to choose from.
        weights: How often each is chosen. Equally often by default.
    """

    families: list[InitialCondition]
    weights: list[float] | None = None

    def __post_init__(self) -> None:
        require_positive(weights=self.weights)
        if not self.families or len(self.weights or self.families) != len(self.families):
            raise InputError("A Mixture needs at least one family, and one weight for each.")

    def draw(self, grid: Grid, rng: Generator) -> Tensor:
        weights = np.array(self.weights or [1.0] * len(self.families))
        return self.families[rng.choice(len(weights), p=weights / weights.sum())].draw(grid, rng)
