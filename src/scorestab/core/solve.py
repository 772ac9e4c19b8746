"""`solve`: a whole run in one call."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays, caller
from scorestab._util.fingerprint import running
from scorestab._util.precision import keep_in_backward, own_settings
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import Frame, rollout
from scorestab.core.scheme import Scheme
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError
from scorestab.grid.orientation import Orientation, orient
from scorestab.integrators import Function
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed, require_unmasked
from scorestab.problem.setting import Setting

_A_SCHEME = "Scheme(Function(step=my_step))"
_ROUNDINGS_OF_A_STEP = 100  # a smaller change is rounded by half a percent or more


class Solution(NamedTuple):
    """`u` [sample, time, channel, *space] at the times `t`, and `blowup_time` [sample] or NaN."""

    u: Any
    t: Any
    blowup_time: Any


@own_settings()
@running()
def solve(
    problem: Problem,
    scheme: Scheme,
    u0: Any,
    times: Iterable[SupportsFloat],
    *,
    compile: bool = False,
    fixed: Mapping[str, Any] | None = None,
) -> Solution:
    """Run `scheme` from `u0`, keeping the frame at the step nearest to each of `times`.

    Args:
        problem: The equation, the grid and the time step.
        scheme: The integrator and its stabilizers.
        u0: One state or a batch, as a NumPy array, a tensor or an xarray DataArray.
        times: They ascend from 0 or later.
        compile: Turn the step, the network and any projection into C, which takes a few seconds.
            A run that needs gradients stays in PyTorch.
        fixed: The equation's fields that do not evolve, by name.

    Returns:
        Frames of the kind that `u0` is, differentiable if it requires gradients. Those of a
        DataArray keep its labels, and its order of the channels and of the axes of space.

    Raises:
        InputError: The state, the fields or the times do not fit the problem.
        NotApplicableError: The scheme cannot run on the problem.
    """
    arrays.require_array(u0)
    if not isinstance(scheme, Scheme):
        raise InputError(f"solve takes a Scheme, as in {_A_SCHEME}, not a {type(scheme).__name__}.")
    if not np.iterable(times):
        raise InputError(f"`times` takes a list of times, such as [{times}].")
    wanted = [float(time) for time in times]
    steps = [problem.step_at(time) for time in wanted]
    if not steps or steps != sorted(steps) or steps[0] < 0:
        raise InputError(f"The times must ascend from 0 or later, not {wanted}.")
    orientation = orient(u0, problem.grid, problem.equation)
    for doubt in orientation.doubts:
        caller.warn(doubt)
    with torch.set_grad_enabled(isinstance(u0, Tensor) and u0.requires_grad):
        first = problem.as_batch(orientation.apply(arrays.to_tensor(u0))).to(problem.dtype)
        given = Setting(fixed=as_fixed(problem, fixed, first, orientation))
        require_unmasked(given.attach(problem), u0)
        require_admissible(problem.equation, given.prepare(problem, first))
        run = _checked_rollout(
            problem, scheme, first, steps, Compiler() if compile else None, given
        )
        frames = [(given.restore(frame.u, first), frame.blowup_time) for frame in run]
        u = keep_in_backward(torch.stack([u for u, _ in frames], dim=1), [first])
        if isinstance(scheme.integrator, Function) and not isinstance(u0, Tensor):
            _warn_of_lost_digits(np.asarray(u0).dtype, first, u[:, -1], steps[-1])
        t, blowup_time = torch.tensor(steps, dtype=torch.float64) * problem.dt, frames[-1][1]
        if isinstance(u0, Tensor):
            return Solution(u.to(u0.device), t, blowup_time)
    if arrays.is_labelled(u0):
        states = _labelled_frames(u0, orientation, u, t.numpy())
    elif np.ma.isMaskedArray(u0):
        mask = np.ma.getmaskarray(u0).reshape(len(u), 1, *problem.shape)
        states = np.ma.masked_array(u.numpy(), mask.repeat(len(t), axis=1))
    else:
        states = u.numpy()
    return Solution(states, t.numpy(), blowup_time.numpy())


def _warn_of_lost_digits(given: np.dtype, first: Tensor, last: Tensor, steps: int) -> None:
    """Warn if a float64 state was run in float32, whose rounding may have swallowed its change."""
    if given != np.float64 or first.dtype != torch.float32 or not steps:
        return
    change_in_a_step = (last - first).abs().max() / steps
    if change_in_a_step < _ROUNDINGS_OF_A_STEP * torch.finfo(first.dtype).eps * first.abs().max():
        caller.warn(
            "the state changed by little more than float32's rounding in each step. To keep the "
            "digits of your float64 state, give the Problem precision='float64'."
        )


def _checked_rollout(
    problem: Problem,
    scheme: Scheme,
    u0: Tensor,
    steps: list[int],
    compiler: Compiler | None,
    given: Setting,
) -> Iterator[Frame]:
    """A rollout that refuses whatever `Scheme.check` would, before its first step.

    That method binds every part to a made-up state. A rollout binds them anyway, to the real one,
    which leaves only the step's length to check. That comes last, since what a factory's step
    takes is not known until it is bound.
    """
    if math.isclose(scheme.own_dt(problem, steps), problem.dt):
        return rollout(problem, scheme, u0, steps, compiler, given)
    run = rollout(problem, scheme, u0, [0, *steps], compiler, given)
    next(run)  # binds, and takes no step
    if not scheme.integrator.adjustable:
        scheme.check(problem)
    return run


def _labelled_frames(u0: Any, orientation: Orientation, u: Tensor, t: np.ndarray) -> Any:
    """Frames [sample, time, channel, *space] with the labels of the DataArray `u0`."""
    import xarray

    values = torch.stack([orientation.undo(frame, u0.shape) for frame in u.unbind(1)])
    if "time" in u0.dims or "time" in u0.coords:  # it was cut from an earlier run
        u0 = u0.drop_vars("start_time", errors="ignore").rename(time="start_time")
    frames = xarray.DataArray(values.numpy(), u0.coords, ("time", *u0.dims), u0.name, u0.attrs)
    samples = [u0.dims[position] for position in orientation.samples]
    channel = [] if orientation.channel is None else [u0.dims[orientation.channel]]
    frames = frames.assign_coords(time=t).transpose(*samples, "time", *channel, ...)
    if not channel and "channel" not in samples:
        frames = frames.expand_dims("channel", len(samples) + 1)
    return frames if samples else frames.expand_dims("sample")
