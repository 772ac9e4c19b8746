"""Cutting fluxes back, so that what must stay positive does."""

from itertools import count

import torch
from torch import Tensor

from scorestab.codegen.branching import may_skip
from scorestab.equations.base import Equation
from scorestab.errors import InputError
from scorestab.grid import Grid

_LEAST_LEFT = 0.1
_HALVINGS = 3
_ROUNDED = "If float32 has rounded it to that, set the problem's precision to float64."


def limited_change(
    equation: Equation,
    grid: Grid,
    u: Tensor,
    fluxes: dict[int, Tensor],
    source: Tensor | float = 0,
    passes: int | None = None,
) -> Tensor:
    """What `fluxes`, by axis and through every face, and `source` add to `u`.

    Round a cell that would lose nine tenths of a positive quantity they are halved, and after three
    tries dropped. Each face has one flux for both its cells, so totals are kept. A sample that has
    not settled after that many `passes`, each of which reaches one cell further, gets no change.
    """
    before, share = equation.positive_quantities(u.detach()), torch.ones_like(u[:, :1])
    for attempt in count():
        change = share * source
        for axis, flux in fluxes.items():
            if attempt:
                flux = flux * grid._open.pad(share, 1, axis).unfold(grid.dims[axis], 2, 1).amin(-1)
            change = change - flux.diff(dim=grid.dims[axis])
        if not before or u.is_meta:
            break
        after = equation.positive_quantities((u + change).detach())
        drained = torch.stack([after[name] < _LEAST_LEFT * before[name] for name in before])
        if may_skip(drained := drained.any(0)[:, None] & (share > 0)):
            break
        if attempt + 1 == passes:
            return change.masked_fill(drained.any(grid.dims, keepdim=True), 0)
        share = share.where(~drained, share / 2 * (attempt < _HALVINGS))
    return change


def is_positive(equation: Equation, u: Tensor) -> Tensor:
    """[sample, 1, *space]."""
    sound = torch.ones_like(u[:, 0], dtype=torch.bool)
    for values in equation.positive_quantities(u).values():
        sound = sound & (values > 0)
    return sound[:, None]


def require_admissible(equation: Equation, u0: Tensor) -> None:
    """Check that what must stay positive starts so, and within the precision's range."""
    if u0.is_meta:
        return
    quantities, single = equation.positive_quantities(u0), u0.dtype == torch.float32
    if quantities and single and u0.isinf().any():
        raise InputError(f"The start has an infinite value. {_ROUNDED}")
    for name, values in quantities.items():
        if len(wrong := (values <= 0).nonzero()):
            sample, *point = wrong[0].tolist()
            value = values[*wrong[0]].item()
            message = (
                f"The start's {name} must be positive, but is {value:.3g} in sample {sample} at "
                f"point {point} (counting from 0)."
            )
            raise InputError(f"{message} {_ROUNDED}" if single and value == 0 else message)
