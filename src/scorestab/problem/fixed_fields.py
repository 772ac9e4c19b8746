"""A problem together with the fields that do not evolve, for one batch of runs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays, caller
from scorestab.equations.fixed import MASK, Fixed, fillers, with_fields
from scorestab.errors import InputError, suggest
from scorestab.grid.orientation import Orientation, orient, staggering
from scorestab.problem.problem import Problem


def with_fixed(problem: Problem, fixed: Fixed) -> Problem:
    """For samples with these fields, which the equation's methods then get."""
    if not fixed:
        return problem
    return replace(problem, equation=with_fields(problem.equation, fixed), _fixed=fixed)


def with_plain_fields(problem: Problem, like: Tensor) -> Problem:
    """With ones for any fixed fields, to try something out."""
    ones = torch.ones_like(like[:, :1].real)
    return with_fixed(problem, dict.fromkeys(problem.equation.fixed, ones))


def packed(problem: Problem, u: Tensor) -> Tensor:
    """The fixed fields as further channels, for code that takes one tensor a sample."""
    fields = [problem._fixed[name].to(u.dtype) for name in problem.equation.fixed]
    return torch.cat([u, *fields], 1) if fields else u


def unpacked(problem: Problem, both: Tensor) -> tuple[Problem, Tensor]:
    if not (names := problem.equation.fixed):
        return problem, both
    u, *fields = both.split([problem.equation.channels, *[1] * len(names)], 1)
    return with_fixed(problem, {n: x.real for n, x in zip(names, fields, strict=True)}), u


def cleaned(problem: Problem, u: Tensor, inside: Tensor | None = None) -> Tensor:
    """With `inside`, or else harmless values, in any obstacles."""
    if MASK not in problem._fixed:
        return u
    if inside is None:
        inside = u.new_tensor(fillers(problem.equation)).view(-1, *[1] * (u.ndim - 2))
    return torch.where(problem._fixed[MASK] != 0, u, inside)


def require_unmasked(problem: Problem, u: Any) -> None:
    """Refuse a masked array that hides any point outside the problem's obstacles."""
    if not np.ma.is_masked(u):
        return
    hidden = problem.as_batch(arrays.to_tensor(np.ma.getmaskarray(u)))
    if MASK in problem._fixed:
        hidden = hidden & (problem._fixed[MASK].cpu() != 0)
    if hidden.any():
        raise InputError(
            f"The state has masked values, such as at point {hidden.nonzero()[0, 2:].tolist()}, "
            f"and every point needs one unless the fixed field '{MASK}' makes it an obstacle."
        )


def as_fixed(
    problem: Problem,
    given: Mapping[str, Any] | None,
    like: Tensor,
    state: Orientation | None = None,
) -> dict[str, Tensor]:
    """Check the user's fixed fields, and return each as [sample, 1, *space].

    Args:
        problem: Its equation names the fields.
        given: Each is [*space], or has one such for each sample, or is labelled.
        like: The states that they go with.
        state: How those states lay in the user's own array.
    """
    given, names = given or {}, problem.equation.fixed
    for name in given.keys() - set(names):
        hint = suggest(name, names) if names else "It has none."
        raise InputError(f"The problem has no fixed field '{name}'. {hint}")
    if missing := [name for name in names if name not in given]:
        raise InputError(
            f"The problem needs the fixed field '{missing[0]}'. Give it in `fixed`, or to "
            f"`simulate` as --fixed {missing[0]}=FILE."
        )
    fields = {name: _as_field(problem, name, given[name], like, state) for name in names}
    if MASK in fields and not ((fields[MASK] == 0) | (fields[MASK] == 1)).all():
        raise InputError(f"'{MASK}' is a mask, and must be 1 in the fluid and 0 in obstacles.")
    for name, x in fields.items():
        finite = x.isfinite()
        if not finite.all():
            if MASK not in fields or fields[MASK][~finite].any():
                raise InputError(f"The fixed field '{name}' holds NaN, Inf or masked values.")
            fields[name] = x.where(finite, 0)
    return fields


def _as_field(
    problem: Problem, name: str, field: Any, like: Tensor, state: Orientation | None
) -> Tensor:
    subject, grid = f"The fixed field '{name}'", problem.grid
    orientation = orient(field, grid, problem.equation, subject)
    x = orientation.apply(arrays.to_tensor(field)).to(like.device)
    count = math.prod(x.shape[: -grid.ndim])
    if x.shape[-grid.ndim :] != grid.points or count not in (1, len(like)) or x.is_complex():
        raise InputError(
            f"{subject} must be real, on {list(grid.points)} points, for all samples or for each "
            f"of {len(like)}, but has the shape {list(np.shape(field))}."
            + staggering(x.shape[-grid.ndim :], grid.points)
        )
    doubts = orientation.doubts
    if state and not arrays.is_labelled(field):
        doubts = state.doubt_about_bare(subject)
    for doubt in doubts:
        caller.warn(doubt)
    x = x.reshape(count, 1, *grid.points).to(like.dtype.to_real())
    if name == MASK:  # where the mask itself is missing, as on land, there is no fluid
        x = x.nan_to_num(0)
    return x.expand(len(like), *x.shape[1:])
