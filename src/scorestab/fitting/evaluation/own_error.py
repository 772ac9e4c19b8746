"""Calling the user's own measure of a run's error, the config's `compare.error`."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scorestab.errors import InputError
from scorestab.grid import Domain
from scorestab.problem import Problem


def measured_by(error: Callable[..., Any], u: Tensor, reference: Tensor, grid: Domain) -> Tensor:
    """The user's error [sample] of the runs `u` [sample, frame, …]. NaN for one that blew up.

    Raises:
        InputError: The function fails, or gives something other than a number of 0 or more.
    """
    error = _told_of(grid, error)
    errors = [
        _of_one_run(error, run, true) if run.isfinite().all() else math.nan
        for run, true in zip(u, reference, strict=True)
    ]
    return torch.tensor(errors, dtype=torch.float64)


def require_usable(error: Callable[..., Any] | None, problem: Problem) -> None:
    """Try the user's function on a made-up run, before any long work."""
    if error:
        generator = torch.Generator().manual_seed(0)
        u, reference = 1 + torch.rand(
            2, 3, *problem.shape, dtype=problem.dtype, generator=generator
        )
        _of_one_run(_told_of(problem.grid, error), u, reference)


def _told_of(domain: Domain, error: Callable[..., Any]) -> Callable[..., Any]:
    """The function with the domain as its `grid` or `mesh`, unless that has a value of its own."""
    try:
        parameters = inspect.signature(error).parameters.values()
    except ValueError:  # compiled code, with no signature
        return error
    open_names = [p.name for p in parameters if p.default is p.empty or p.default is None]
    return partial(error, **{name: domain for name in ("grid", "mesh") if name in open_names})


def _of_one_run(error: Callable[..., Any], u: Tensor, reference: Tensor) -> float:
    try:
        # Copies, since the function may work in place.
        value = float(error(u.numpy(force=True).copy(), reference.numpy(force=True).copy()))
    except Exception as failure:
        raise InputError(
            f"compare.error is called as error(u, reference) on arrays [time, channel, *space], "
            f"here of shape {list(u.shape)}, and must return one number. It failed with "
            f"{type(failure).__name__}: {failure}"
        ) from failure
    if value < 0:
        raise InputError(f"compare.error gave {value:g}. An error must be 0 or more.")
    return value
