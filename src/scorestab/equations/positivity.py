"""Keeping positive what must be: a limiter for fluxes, and checks of states."""

from itertools import count

import torch
from torch import Tensor

from scorestab._util.devices import may_wait_for
from scorestab.codegen.branching import may_skip
from scorestab.equations.base import Equation
from scorestab.errors import InputError
from scorestab.grid import Grid

# A cell is drained if less than this share of a positive quantity is left. Stopping short of zero
# leaves room for rounding.
_LEAST_LEFT = 0.1
# How often a drained cell's fluxes are halved before they are dropped. More would keep more of the
# fluxes, and each costs a pass over the grid.
_HALVINGS = 3
_ROUNDING_HINT = "If float32 has rounded it to that, set the problem's precision to float64."


def limited_change(
    equation: Equation,
    grid: Grid,
    u: Tensor,
    fluxes: dict[int, Tensor],
    source: Tensor | float = 0,
    passes: int | None = None,
) -> Tensor:
    """The change that fluxes and a source make to `u`, cut back so that no cell is drained.

    Round a cell that would lose nine tenths of a positive quantity they are halved, and after three
    tries dropped. Each face has one flux for both its cells, so totals are kept.

    Args:
        equation: It says which quantities must stay positive.
        grid: The states' grid.
        u: The states.
        fluxes: For each axis, what passes through every face in the whole step, in the unit of `u`.
        source: What is added to each cell besides.
        passes: The most passes, each of which reaches one cell further. A sample that has not
            settled by then gets no change. None sets no limit.
    """
    before = equation.positive_quantities(u.detach())
    share = torch.ones_like(u[:, :1])
    for attempt in count():
        change = share * source
        for axis, flux in fluxes.items():
            if attempt:  # at first every share is 1
                flux = flux * _lesser_at_each_face(share, grid, axis)
            change = change - flux.diff(dim=grid.dims[axis])
        if not before or u.is_meta:
            break
        after = equation.positive_quantities((u + change).detach())
        too_low = torch.stack([after[name] < _LEAST_LEFT * before[name] for name in before])
        drained = too_low.any(0)[:, None] & (share > 0)
        if (passes is None or may_wait_for(u)) and may_skip(drained):
            break
        if attempt + 1 == passes:
            return change.masked_fill(drained.any(grid.dims, keepdim=True), 0)
        factor = 0.5 if attempt < _HALVINGS else 0.0
        share = share.where(~drained, share * factor)
    return change


def _lesser_at_each_face(share: Tensor, grid: Grid, axis: int) -> Tensor:
    padded = grid.with_boundary("outflow").pad(share, 1, axis)
    return padded.unfold(grid.dims[axis], 2, 1).amin(-1)


def is_positive(equation: Equation, u: Tensor) -> Tensor:
    """Where all that must stay positive is so, as a mask [sample, 1, *space]."""
    positive = torch.ones_like(u[:, 0], dtype=torch.bool)
    for values in equation.positive_quantities(u).values():
        positive = positive & (values > 0)
    return positive[:, None]


def require_admissible(equation: Equation, u0: Tensor) -> None:
    """Check that what must stay positive begins so, and within the precision's range."""
    if u0.is_meta:
        return
    quantities, is_single = equation.positive_quantities(u0), u0.dtype == torch.float32
    if quantities and is_single and u0.isinf().any():
        raise InputError(f"The initial condition has an infinite value. {_ROUNDING_HINT}")
    for name, values in quantities.items():
        wrong_places = (values <= 0).nonzero()
        if len(wrong_places):
            sample, *point = wrong_places[0].tolist()
            value = values[sample, *point].item()
            message = (
                f"The initial {name} must be positive, but is {value:.3g} in sample {sample} at "
                f"point {point} (counting from 0)."
            )
            raise InputError(f"{message} {_ROUNDING_HINT}" if is_single and value == 0 else message)
