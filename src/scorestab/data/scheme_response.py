"""What a scheme does to known solutions, which tells whether its code has changed."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from scorestab._util.sampling import spread
from scorestab.core import cost
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data.splits import ReferenceSolutions
from scorestab.problem import Problem

# More frames are likelier to reach a branch of the code that has changed, and cost a step each.
_FRAMES = 8
# After a short run, that many would cost much of what the run did. A large grid can do with fewer,
# since this many points meet most branches in one frame.
_SHARE_OF_A_RUN, _ENOUGH_POINTS = 0.02, 2**13
# For an integrator that takes its own steps, a whole dt may cost as much as the run itself. It gets
# a sliver of one, from a few frames of one sample.
_SHARE_OF_A_CALL, _FRAMES_OF_A_CALL = 1 / 256, 3


def affordable_frames(problem: Problem, scheme: Scheme, steps: list[int]) -> int:
    """How many frames of a run to `steps` can be probed for a small share of what the run costs."""
    by_cost = int(_SHARE_OF_A_RUN * cost.step_count(problem, scheme, steps))
    needed = math.ceil(_ENOUGH_POINTS / scheme.own_grid(problem).size)
    return min(max(by_cost, needed), _FRAMES)


@torch.no_grad()
def scheme_response(
    problem: Problem, scheme: Scheme, solutions: ReferenceSolutions, frame_count: int = _FRAMES
) -> Tensor:
    """Take a few steps from frames all along `solutions`: enough for every stabilizer to act."""
    dt = scheme.own_dt(problem, solutions.steps)
    if scheme.integrator.takes_own_steps:
        dt, frame_count, solutions = dt * _SHARE_OF_A_CALL, _FRAMES_OF_A_CALL, solutions.first(1)
    if frame_count == 1:  # the run is short, and one state has points enough
        solutions = solutions.first(1)
    one_step, scheme = replace(problem, dt=dt), replace(scheme, dt=None)
    step_count = max([1, *(stabilizer.every for stabilizer in scheme.stabilizers)])
    values = {name: x for name, x in solutions.setting.values.items() if name != "dt"}
    setting = replace(solutions.setting, values=values)

    def advance(u: Tensor, step: int) -> Tensor:
        of_frames = setting.repeated(len(u) // len(solutions.u))
        of_frames = replace(of_frames, start=setting.start + step * problem.dt)
        return next(rollout(one_step, scheme, u, [step_count], setting=of_frames)).u

    if scheme.integrator.needs_time(problem.equation):  # a forcing may act at any one time
        return torch.cat(list(map(advance, solutions.u.unbind(1), solutions.steps)))
    return advance(solutions.u[:, spread(len(solutions.steps), frame_count)].flatten(0, 1), 0)
