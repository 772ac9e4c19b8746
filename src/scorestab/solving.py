"""`solve`: a whole run in one call."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from scorestab import arrays
from scorestab.compiling import Compiler
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError
from scorestab.fixed_fields import as_fixed, cleaned, with_fixed
from scorestab.given import Given
from scorestab.precision import keep_in_backward, own_settings
from scorestab.problem import Problem
from scorestab.rollout import rollout
from scorestab.scheme import Scheme


class Solution(NamedTuple):
    """`u` [sample, time, channel, *space] at the times `t`, and `blowup_time` [sample] or NaN."""

    u: Any
    t: Any
    blowup_time: Any


@own_settings()
def solve(
    problem: Problem,
    scheme: Scheme,
    u0: Tensor | np.ndarray,
    times: Iterable[SupportsFloat],
    *,
    compile: bool = False,
    fixed: Mapping[str, Any] | None = None,
) -> Solution:
    """Run `scheme` from `u0`, keeping the frame at the step nearest to each of `times`.

    The result holds tensors or NumPy arrays, as `u0` does, and is differentiable if `u0` requires
    gradients. Otherwise, `compile` turns the step, the network and any projection into C, which
    takes a few seconds. `fixed` gives the equation's fields that do not evolve.
    """
    arrays.require_array(u0, labelled=False)
    wanted = [float(time) for time in times]
    steps = [problem.step_at(time) for time in wanted]
    if not steps or steps != sorted(steps) or steps[0] < 0:
        raise InputError(f"The times must ascend from 0 or later, not {wanted}.")
    with torch.set_grad_enabled(isinstance(u0, Tensor) and u0.requires_grad):
        first = problem.as_batch(arrays.to_tensor(u0)).to(problem.dtype)
        given = Given(fixed=as_fixed(problem, fixed, first))
        with_fields, compiler = with_fixed(problem, given.fixed), Compiler() if compile else None
        require_admissible(problem.equation, cleaned(with_fields, first))
        frames = [
            (cleaned(with_fields, frame.u, first), frame.blowup_time)
            for frame in rollout(problem, scheme, first, steps, compiler, given)
        ]
        u = keep_in_backward(torch.stack([u for u, _ in frames], dim=1), [first])
        t, blowup_time = torch.tensor(steps, dtype=torch.float64) * problem.dt, frames[-1][1]
        if isinstance(u0, Tensor):
            return Solution(u.to(u0.device), t, blowup_time)
    return Solution(u.numpy(), t.numpy(), blowup_time.numpy())
