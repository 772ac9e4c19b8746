"""`solve`: a whole run in one call."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from scorestab._util import arrays, caller
from scorestab._util.fingerprint import script_paused
from scorestab._util.precision import keep_in_backward, standard_torch_settings
from scorestab.core import cost
from scorestab.core.allocator import keep_freed_memory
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
    """The frames of a run, as `solve` returns them.

    Attributes:
        u: The states [sample, time, channel, *space], NaN once a sample has blown up.
        t: The time of each frame.
        blowup_time: [sample], when each blew up, or NaN if it did not.
    """

    u: Any
    t: Any
    blowup_time: Any


@standard_torch_settings()
@script_paused()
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

    A sample that blows up raises nothing, and does not affect the others. Its frames are NaN from
    then on, and the result says when it happened.

    Args:
        problem: The equation, the grid or mesh, and the time step.
        scheme: The integrator and its stabilizers.
        u0: One state or a batch, as a NumPy array, a tensor or an xarray DataArray.
        times: The times of the frames. They ascend from 0 or later.
        compile: Turn the step, the network and any projection into C, which takes a few seconds.
            Other stabilizers stay in PyTorch, and so does a run that needs gradients.
        fixed: The equation's fields that do not evolve, by name.

    Returns:
        Frames of the kind that `u0` is, differentiable if it requires gradients. Those of a
            DataArray keep its labels, and its order of the channels and of the axes of space.

    Raises:
        InputError: The state, the fields or the times do not fit the problem.
        NotApplicableError: The scheme cannot run on the problem.

    Example:
        A sine wave is carried once round a periodic domain, and comes back to where it began.

        >>> import numpy as np
        >>> from scorestab import Grid, Problem, Scheme, solve
        >>> from scorestab.equations import Advection
        >>> from scorestab.integrators import ETDRK4
        >>> problem = Problem(equation=Advection(speed=1.0), grid=Grid(32), dt=0.1)
        >>> u0 = np.sin(2 * np.pi * np.arange(32) / 32)
        >>> solution = solve(problem, Scheme(ETDRK4()), u0, times=[0.5, 1.0])
        >>> solution.u.shape
        (1, 2, 1, 32)
        >>> np.allclose(solution.u[0, -1, 0], u0, atol=1e-4)
        True
    """
    arrays.require_array(u0)
    if not isinstance(scheme, Scheme):
        raise InputError(f"solve takes a Scheme, as in {_A_SCHEME}, not a {type(scheme).__name__}.")
    steps = _frame_steps(problem, times)
    orientation = orient(u0, problem.grid, problem.equation)
    for doubt in orientation.doubts:
        caller.warn(doubt)
    with torch.set_grad_enabled(isinstance(u0, Tensor) and u0.requires_grad):
        initial = problem.as_batch(orientation.apply(arrays.to_tensor(u0))).to(problem.dtype)
        setting = Setting(fixed=as_fixed(problem, fixed, initial, orientation))
        require_unmasked(setting.attach(problem), u0)
        require_admissible(problem.equation, setting.prepare(problem, initial))
        if cost.is_long_run(problem, scheme, steps, len(initial)):
            keep_freed_memory()
        compiler = Compiler() if compile else None
        frames = []
        for frame in _checked_rollout(problem, scheme, initial, steps, compiler, setting):
            frames.append(setting.restore(frame.u, initial))
            blowup_time = frame.blowup_time
        u = keep_in_backward(torch.stack(frames, dim=1), [initial])
        t = torch.tensor(steps, dtype=torch.float64) * problem.dt
        if isinstance(u0, Tensor):
            return Solution(u.to(u0.device), t, blowup_time)
    if isinstance(scheme.integrator, Function):
        _warn_of_lost_digits(np.asarray(u0).dtype, initial, u[:, -1], steps[-1])
    return Solution(_frames_like(u0, orientation, u, t), t.numpy(), blowup_time.numpy())


def _frame_steps(problem: Problem, times: Iterable[SupportsFloat]) -> list[int]:
    """Check the user's times, and return the problem's step that is nearest to each."""
    if not np.iterable(times):
        raise InputError(f"`times` takes a list of times, such as [{times}].")
    wanted = [float(time) for time in times]
    steps = [problem.step_at(time) for time in wanted]
    if not steps or steps != sorted(steps) or steps[0] < 0:
        raise InputError(f"The times must ascend from 0 or later, not {wanted}.")
    return steps


def _checked_rollout(
    problem: Problem,
    scheme: Scheme,
    u0: Tensor,
    steps: list[int],
    compiler: Compiler | None,
    setting: Setting,
) -> Iterator[Frame]:
    """A rollout that refuses whatever `Scheme.check` would, before its first step.

    That method binds every part to a made-up state. A rollout binds them anyway, to the real one,
    which leaves only the step's length to check. That comes last, since what a factory's step
    takes is not known until it is bound.
    """
    if math.isclose(scheme.own_dt(problem, steps), problem.dt):
        return rollout(problem, scheme, u0, steps, compiler, setting)
    run = rollout(problem, scheme, u0, [0, *steps], compiler, setting)
    next(run)  # binds, and takes no step
    if not scheme.integrator.adjustable:
        scheme.check(problem)
    return run


def _warn_of_lost_digits(users_dtype: np.dtype, first: Tensor, last: Tensor, steps: int) -> None:
    """Warn if a float64 state was run in float32, whose rounding may have swallowed its change."""
    if users_dtype != np.float64 or first.dtype != torch.float32 or not steps:
        return
    change_in_a_step = (last - first).abs().max() / steps
    if change_in_a_step < _ROUNDINGS_OF_A_STEP * torch.finfo(first.dtype).eps * first.abs().max():
        caller.warn(
            "the state changed by little more than float32's rounding in each step. To keep the "
            "digits of your float64 state, give the Problem precision='float64'."
        )


def _frames_like(u0: Any, orientation: Orientation, u: Tensor, t: Tensor) -> Any:
    """Convert frames [sample, time, channel, *space] to the kind of array that `u0` is."""
    if arrays.is_labelled(u0):
        return _labelled_frames(u0, orientation, u, t.numpy())
    if np.ma.isMaskedArray(u0):
        mask = np.ma.getmaskarray(u0).reshape(len(u), 1, *u.shape[2:])
        return np.ma.masked_array(u.numpy(), mask.repeat(len(t), axis=1))
    return u.numpy()


def _labelled_frames(u0: Any, orientation: Orientation, u: Tensor, t: np.ndarray) -> Any:
    """Give frames [sample, time, channel, *space] the labels of the DataArray `u0`."""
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
