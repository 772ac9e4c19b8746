"""The denoiser for thin fronts, whose local network gives an increment for each cell."""

from collections.abc import Callable

import torch
from torch import Tensor

from scorestab.codegen.hints import only_where, uneven_rounding
from scorestab.equations import Equation, Fluid
from scorestab.equations.fixed import fluid_mask, pad_fixed
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseFunction
from scorestab.networks.bounded import BoundedDenoiser
from scorestab.networks.local import largest_nearby, trim
from scorestab.networks.local_denoiser import LocalDenoiser
from scorestab.problem.ranges import Ranges

# With `keeps_still`, a cell gets none of its increment if the solver changed no channel nearby by
# more than the first of these shares of its size, and all of it from the second on. Trained weights
# depend on both.
_STILL, _MOVING = 1e-3, 1e-2


class IncrementDenoiser(LocalDenoiser, BoundedDenoiser):
    """A denoiser for any extent and boundaries, whose network gives each cell's increment.

    It keeps no totals, and so suits reactions. The network sees the state before the solver's steps
    and the change that they made. The state before matters most: its cell averages still say where
    in a cell a thin front lies, which the steps then lose.

    Like any denoiser it returns a noise ε, which is minus the increment over σ.
    """

    def __init__(
        self,
        equation: Equation,
        grid: Grid,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__(equation, grid, architecture, ranges)
        if isinstance(equation, Fluid):
            raise InputError("A fluid needs fluxes to keep its totals, so not predicts: increment.")
        states_seen = 2 if architecture.previous else 1
        self.network = architecture.build(
            inputs=states_seen * equation.channels + len(equation.fixed),
            outputs=equation.channels,
            conditions=1 + len(self.ranges),
            ndim=grid.ndim,
        )

    @property
    def reach(self) -> int:
        return self._network_reach + self.patch - 1  # a cell may lie anywhere in its patch

    def at(self, sigma: Tensor | float) -> NoiseFunction:
        width = self._network_reach
        noise = self._from_padded(sigma, lambda field: pad_fixed(field, self.grid, width))
        return lambda u, previous: noise(self.pad(u, width), self.pad(previous, width))

    def within_halo(self, sigma: Tensor | float) -> NoiseFunction:
        spare = self.reach - self._network_reach
        noise = self._from_padded(sigma, lambda field: trim(field, spare))
        return lambda u, previous: noise(trim(u, spare), trim(previous, spare))

    def _from_padded(
        self, sigma: Tensor | float, with_ghosts: Callable[[Tensor], Tensor]
    ) -> NoiseFunction:
        """Return ε for states that have the network's ghost cells. Its result has none.

        Args:
            with_ghosts: Gives a fixed field as many ghost cells as the states have.
        """
        conditions = self._conditions((sigma / self.scale).reshape(-1).float())
        network, width = self.network.conditioned(conditions), self._network_reach
        level = sigma.view(-1, *[1] * (1 + self.grid.ndim)) if isinstance(sigma, Tensor) else sigma
        size = self.scale * self.relative
        fixed = [with_ghosts(field).float() for field in self._fixed_inputs()]
        mask = fluid_mask(self.fixed)
        mask = None if mask is None else with_ghosts(mask).float()

        def standardised(difference: Tensor) -> Tensor:
            x = (difference / size).float()  # in this order, to keep the digits of a small change
            return x if mask is None else x * mask

        def noise(u: Tensor, previous: Tensor) -> Tensor:
            if self.sees_previous:
                change = standardised(u - previous)
                inputs = [standardised(previous - self.offset), change]
            else:
                inputs = [standardised(u - self.offset)]
            with self.network_precision(), uneven_rounding():
                increment = network(torch.cat([*inputs, *fixed], 1)).float()
            if self.architecture.keeps_still:
                share = share_of_increment(largest_nearby(change.abs(), width))
                increment = share * only_where(share > 0, increment)
            if mask is not None:
                increment = increment * trim(mask, width)
            increment = size * increment.to(u.dtype)
            return -self._within_range(trim(u, width), increment) / level

        return noise


def share_of_increment(moved: Tensor) -> Tensor:
    """The share of its increment that a cell gets under `keeps_still`, from 0 to 1.

    Args:
        moved: The solver's largest change near each cell, of any channel and in that one's unit.
    """
    return ((moved - _STILL) / (_MOVING - _STILL)).clamp(0, 1)
