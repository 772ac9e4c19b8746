"""Initial conditions that the user hands over: as a function, or as an array."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from scorestab._util.arrays import to_tensor
from scorestab.equations import Equation
from scorestab.errors import InputError
from scorestab.grid import Domain
from scorestab.grid.orientation import orient
from scorestab.initial.base import InitialCondition
from scorestab.problem.misfits import misfit_hint

# Of the samples that a user brings, this share is for validation, and as many again for the test.
HELD_OUT_SHARE = 1 / 6


@dataclass(kw_only=True)
class DrawnBy(InitialCondition):
    """Your own function, which is called on the reference's grid or mesh and averaged down.

    Args:
        function: `function(grid, rng)` gives one random state, [*space] or [channel, *space].
            `rng` is a NumPy Generator.
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        try:
            inspect.signature(self.function).bind(None, None)
        except TypeError as error:
            raise InputError(f"`initial` is called as initial(grid, rng): {error}.") from None
        except ValueError:  # compiled code, with no signature
            pass

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        state = self.function(grid, rng)
        if state is None:
            raise InputError("The function `initial` returned None. It must return a state.")
        return np.stack(state) if isinstance(state, list | tuple) else state  # type: ignore[return-value]


class Listed(InitialCondition):
    """The user's own states, on the problem's grid, dealt out to training, validation and test."""

    def __init__(self, states: Any) -> None:
        self._states = states
        if np.ndim(states) < 2 or len(states) < 3:
            raise InputError(
                f"`initial` has the shape {list(np.shape(states))}. It must be a function, or an "
                "array [sample, channel, *space] of three samples or more."
            )

    @property
    def states(self) -> str:
        """The description that a stored config holds in place of the states."""
        return f"an array of shape {list(np.shape(self._states))}"

    def counts(self) -> tuple[int, int, int]:
        """The number of states for training, for validation and for the test."""
        held_out = max(math.floor(len(self._states) * HELD_OUT_SHARE), 1)
        return len(self._states) - 2 * held_out, held_out, held_out

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        states = self._oriented(grid, None)
        return states[rng.integers(len(states))]

    def sample(self, grid: Domain, count: int = 1, seed: int = 0, stream: int = 0) -> Tensor:
        return self.deal(grid, count, seed, stream, None)

    def deal(
        self, grid: Domain, count: int, seed: int, stream: int, equation: Equation | None
    ) -> Tensor:
        """Return `count` states from a stream's share, repeating them if it has fewer.

        Streams 0, 1 and 2 are training, validation and test, and share no state. Any later stream
        gets the test's. Labelled channels are put in the order of `equation`.
        """
        states = self._oriented(grid, equation)
        order = torch.from_numpy(np.random.default_rng(seed).permutation(len(states)))
        share = order.split(list(self.counts()))[min(stream, 2)]
        return states[share[torch.arange(count) % len(share)]]

    def _oriented(self, grid: Domain, equation: Equation | None) -> Tensor:
        """All the states, as [sample, channel, *space]."""
        array = np.stack(self._states) if isinstance(self._states, list | tuple) else self._states
        states = orient(array, grid, equation, "`initial`").apply(to_tensor(array))
        axes = len(grid.shape)
        if states.shape[-axes:] != grid.shape or states.ndim > axes + 2:
            raise InputError(
                f"`initial` has the shape {list(states.shape)}, but must be [sample, channel, "
                f"*space] on {list(grid.shape)} points. For another grid, give a function."
                + misfit_hint(states.shape, grid)
            )
        return states.reshape(len(states), -1, *grid.shape)
