"""Reading and checking the fixed fields that a user hands over."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays, caller
from scorestab.equations.fixed import MASK, fluid_mask
from scorestab.errors import InputError, suggest
from scorestab.grid.orientation import Orientation, orient
from scorestab.problem.misfits import misfit_hint
from scorestab.problem.problem import Problem
from scorestab.problem.setting import Setting


def as_fixed(
    problem: Problem,
    fields: Mapping[str, Any] | None,
    like: Tensor,
    state_orientation: Orientation | None = None,
) -> dict[str, Tensor]:
    """Check the user's fixed fields, and return each as [sample, 1, *space].

    Args:
        problem: Its equation names the fields.
        fields: Each is [*space], or has one such for each sample, or is labelled.
        like: The states that they go with.
        state_orientation: How those states lay in the user's own array.

    Raises:
        InputError: A field is unknown, is missing, has the wrong shape, or is not finite in the
            fluid. Or the mask holds values other than 0 and 1.
    """
    fields, names = fields or {}, problem.equation.fixed
    for name in fields.keys() - set(names):
        hint = suggest(name, names) if names else "It has none."
        raise InputError(f"The problem has no fixed field '{name}'. {hint}")
    if missing := [name for name in names if name not in fields]:
        raise InputError(
            f"The problem needs the fixed field '{missing[0]}'. Give it in `fixed`, or to "
            f"`simulate` as --fixed {missing[0]}=FILE."
        )
    fixed = {
        name: _as_field(problem, name, fields[name], like, state_orientation) for name in names
    }
    fluid = fluid_mask(fixed)
    if fluid is not None and not ((fluid == 0) | (fluid == 1)).all():
        raise InputError(f"'{MASK}' is a mask, and must be 1 in the fluid and 0 in obstacles.")
    return {name: _made_finite(name, field, fluid) for name, field in fixed.items()}


def require_unmasked(problem: Problem, u: Any) -> None:
    """Refuse a masked array that hides any point outside the obstacles attached to `problem`."""
    if not np.ma.is_masked(u):
        return
    hidden = problem.as_batch(arrays.to_tensor(np.ma.getmaskarray(u)))
    fluid = fluid_mask(problem.fixed)
    if fluid is not None:
        hidden = hidden & (fluid.cpu() != 0)
    if hidden.any():
        raise InputError(
            f"The state has masked values, such as at point {hidden.nonzero()[0, 2:].tolist()}, "
            f"and every point needs one unless the fixed field '{MASK}' makes it an obstacle."
        )


def with_plain_fields(problem: Problem, like: Tensor) -> Problem:
    """Attach ones for each fixed field, so that a component can be tried on the states `like`."""
    ones = torch.ones_like(like[:, :1].real)
    return Setting(fixed=dict.fromkeys(problem.equation.fixed, ones)).attach(problem)


def _as_field(
    problem: Problem, name: str, field: Any, like: Tensor, state_orientation: Orientation | None
) -> Tensor:
    """Convert one field to [sample, 1, *space], in the precision and on the device of `like`."""
    subject, grid = f"The fixed field '{name}'", problem.grid
    orientation = orient(field, grid, problem.equation, subject)
    values = orientation.apply(arrays.to_tensor(field)).to(like.device)
    axes = len(grid.shape)
    count, points = math.prod(values.shape[:-axes]), values.shape[-axes:]
    if points != grid.shape or count not in (1, len(like)) or values.is_complex():
        raise InputError(
            f"{subject} must be real, on {list(grid.shape)} points, for all samples or for each "
            f"of {len(like)}, but has the shape {list(np.shape(field))}."
            + misfit_hint(values.shape, grid)
        )
    doubts = orientation.doubts
    if state_orientation and not arrays.is_labelled(field):
        doubts = state_orientation.doubt_about_bare(subject)
    for doubt in doubts:
        caller.warn(doubt)
    values = values.reshape(count, 1, *grid.shape).to(like.dtype.to_real())
    if name == MASK:  # where the mask itself is missing, as on land, there is no fluid
        values = values.nan_to_num(0)
    return values.expand(len(like), *values.shape[1:])


def _made_finite(name: str, field: Tensor, fluid: Tensor | None) -> Tensor:
    """Replace the field's missing values with 0. Only obstacles may have any."""
    finite = field.isfinite()
    if finite.all():
        return field
    if fluid is None or fluid[~finite].any():
        raise InputError(f"The fixed field '{name}' holds NaN, Inf or masked values.")
    return field.where(finite, 0)
