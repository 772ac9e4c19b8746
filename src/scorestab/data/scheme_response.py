"""What a scheme does to known solutions, which tells whether its code has changed."""

from dataclasses import replace

import torch
from torch import Tensor

from scorestab._util.sampling import spread
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data.splits import Truth
from scorestab.problem import Problem

_FRAMES = 8


@torch.no_grad()
def probe(problem: Problem, scheme: Scheme, truth: Truth) -> Tensor:
    """The scheme's first steps from frames all along `truth`: enough for every part to act."""
    own = replace(problem, dt=scheme.own_dt(problem, truth.steps))
    frames = _FRAMES
    if scheme.integrator.takes_own_steps:  # where a whole dt would cost as much as the run itself
        own, truth, frames = replace(own, dt=own.dt / 256), truth.first(1), 3
    count = max([1, *(stabilizer.every for stabilizer in scheme.stabilizers)])

    given = replace(truth.given, values={n: x for n, x in truth.given.values.items() if n != "dt"})

    def advance(u: Tensor, step: int) -> Tensor:
        theirs = replace(
            given.repeated(len(u) // len(truth.u)), start=given.start + step * problem.dt
        )
        return next(rollout(own, replace(scheme, dt=None), u, [count], given=theirs)).u

    if scheme.integrator.needs_time(problem.equation):  # a forcing may act at any one time
        return torch.cat(list(map(advance, truth.u.unbind(1), truth.steps)))
    return advance(truth.u[:, spread(len(truth.steps), frames)].flatten(0, 1), 0)
