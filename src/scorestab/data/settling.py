"""Training runs in which a uniform medium settles, long after the usual runs have ended.

Training runs are short and full of fronts, so they never show a medium that has long been left
alone. A network that takes the whole step must know such states too, or it may start a front in
them. They are cheap to make, since a uniform state needs no fine grid.
"""

import math

import torch
from torch import Tensor

from scorestab._util.progress import say
from scorestab._util.sampling import spread
from scorestab.core.scheme import Scheme
from scorestab.data.reference_runs import solve_in_chunks
from scorestab.equations.fixed import fluid_mask
from scorestab.errors import InputError
from scorestab.problem import Problem
from scorestab.problem.setting import Setting

# The training set grows by this share. Settling is easy to learn, so the fronts keep most of it.
_SHARE_OF_SAMPLES = 0.25
# The added samples are cut from this many long runs. More would cost more, and soon look alike.
_LONG_RUNS = 4
# A coarse grid will do while the cells differ by no more than this share of each channel's span.
_UNIFORM = 0.01


def with_settling_runs(
    problem: Problem,
    reference: Scheme,
    u: Tensor,
    setting: Setting,
    stride: int,
    steps: int,
    device: torch.device,
) -> tuple[Tensor, Setting]:
    """Add to training runs some pieces of long runs from uniform states.

    Each long run starts uniform, at the final value of one cell of a training run. The pieces
    are as long as the training runs, and their starts are spread evenly in log time.

    Args:
        reference: The scheme that made the training runs.
        u: Those runs, [sample, frame, channel, *space].
        setting: Their setting.
        stride: The steps between two frames.
        steps: The length of a long run.
    """
    if reference.integrator.needs_time(problem.equation):
        raise InputError("data.settle is for a step that does not depend on t.")
    count, frames = math.ceil(_SHARE_OF_SAMPLES * len(u)), u.shape[1]
    growth = max(steps / stride / frames - 1, 1)
    firsts = [round(frames * growth ** ((n + 0.5) / count)) for n in range(count)]
    needed = sorted({first + frame for first in firsts for frame in range(frames)})

    sources = spread(len(u), min(count, _LONG_RUNS))
    of_runs = setting[sources]
    uniform = _made_uniform(problem, u[sources, -1], of_runs)
    if reference.integrator.takes_any_grid:
        reference = Scheme(reference.integrator, reference.stabilizers, reference.dt)
    at_steps = [stride * frame for frame in needed]
    runs = solve_in_chunks(problem, reference, device, uniform, at_steps, "Settling runs", of_runs)

    by_channel = u.movedim(2, 0).flatten(1)
    spans = (by_channel - by_channel[:, :1]).abs().amax(1).view(-1, *[1] * (u.ndim - 3))
    pieces, samples = [], []
    for n, first in enumerate(firsts):
        run, start = n % len(runs), needed.index(first)
        piece = runs[run, start : start + frames]
        unevenness = (piece - _made_uniform(problem, piece, of_runs[[run] * frames])).abs()
        if (unevenness <= _UNIFORM * spans).all():  # which NaN fails
            pieces.append(piece[None])
            samples.append(sources[run])
    if len(pieces) < count:
        say(f"{count - len(pieces)} of {count} settling runs did not stay uniform, and are unused.")
    return torch.cat([u, *pieces]), setting[[*range(len(u)), *samples]]


def _made_uniform(problem: Problem, u: Tensor, setting: Setting) -> Tensor:
    """States [sample, channel, *space] with the values of one cell everywhere outside obstacles."""
    fluid, flat = fluid_mask(setting.fixed), u.flatten(2)
    if fluid is None:
        return flat[:, :, :1].expand_as(flat).reshape(u.shape)
    cell = fluid.flatten(2).argmax(2, keepdim=True).expand_as(flat)
    return setting.prepare(problem, flat.gather(2, cell).view_as(u))
