"""A problem together with the fields that do not evolve, for one batch of runs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from scorestab.arrays import to_tensor
from scorestab.equations.fixed import MASK, Fixed, fillers, with_fields
from scorestab.errors import InputError, suggest
from scorestab.problem import Problem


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


def as_fixed(problem: Problem, given: Mapping[str, Any] | None, like: Tensor) -> dict[str, Tensor]:
    """The user's fields, each [*space] or one for each sample, for the states `like`."""
    given, names, found = given or {}, problem.equation.fixed, {}
    for name in given.keys() - set(names):
        hint = suggest(name, names) if names else "It has none."
        raise InputError(f"The problem has no fixed field '{name}'. {hint}")
    if missing := [name for name in names if name not in given]:
        raise InputError(
            f"The problem needs the fixed field '{missing[0]}'. Give it in `fixed`, or to "
            f"`simulate` as --fixed {missing[0]}=FILE."
        )
    for name in names:
        x, ndim = to_tensor(given[name]).to(like.device), problem.grid.ndim
        count = math.prod(x.shape[:-ndim])
        if x.shape[-ndim:] != problem.grid.points or count not in (1, len(like)) or x.is_complex():
            raise InputError(
                f"The fixed field '{name}' must be real, on {list(problem.grid.points)} points, "
                f"for all samples or for each of {len(like)}, but has the shape {[*x.shape]}."
            )
        x = x.reshape(count, 1, *problem.grid.points).to(like.dtype.to_real())
        found[name] = x.expand(len(like), *x.shape[1:])
    if MASK in found and not ((found[MASK] == 0) | (found[MASK] == 1)).all():
        raise InputError(f"'{MASK}' is a mask, and must be 1 in the fluid and 0 in obstacles.")
    for name, x in found.items():
        if not (finite := x.isfinite()).all():
            if MASK not in found or found[MASK][~finite].any():
                raise InputError(f"The fixed field '{name}' holds NaN or Inf.")
            found[name] = x.where(finite, 0)
    return found
