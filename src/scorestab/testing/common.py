"""What the conformance checks share."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from scorestab.core.scheme import Scheme
from scorestab.core.solve import solve
from scorestab.metrics import relative_l2
from scorestab.problem import Problem

# A cell counts as influenced if it changes by this share of the largest change anywhere. A mean
# over a million cells still shows, and float64's rounding does not.
_NOTICEABLE = 1e-7


def require(condition: bool, message: str) -> None:
    """Fail a check. Unlike `assert`, this still acts under `python -O`."""
    if not condition:
        raise AssertionError(message)


def gap(result: Tensor, expected: Tensor) -> float:
    """The largest relative L2 error of any sample."""
    return relative_l2(result, expected).max().item()


def double_precision_case(problem: Problem, u0: Tensor) -> tuple[Problem, Tensor]:
    """The problem and the batch of states, both in float64."""
    problem = replace(problem, precision="float64")
    return problem, problem.as_batch(u0).to(problem.dtype)


def final_state(problem: Problem, scheme: Scheme, u0: Tensor, steps: int) -> Tensor:
    """Solve for that many of the problem's steps, with any fixed fields at 1."""
    fixed = dict.fromkeys(problem.equation.fixed, torch.ones(problem.grid.shape))
    return solve(problem, scheme, u0, [steps * problem.dt], fixed=fixed).u[:, 0]


@torch.no_grad()
def measured_reach(function: Callable[[Tensor], Tensor], u: Tensor) -> int:
    """Nudge the middle cell of `u`, and find how many cells away the function's result changes."""
    middle, space = [n // 2 for n in u.shape[2:]], tuple(range(2, u.ndim))
    nudged = u.clone()
    nudged[:, :, *middle] += 0.01 * u.abs().amax(space)  # type: ignore[index]
    change = (function(nudged) - function(u)).abs().amax((0, 1))
    influenced = (change > _NOTICEABLE * change.max()).nonzero()
    return int((influenced - torch.tensor(middle)).abs().max()) if len(influenced) else 0
