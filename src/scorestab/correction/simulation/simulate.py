"""Running a scheme from the user's states into a file, with a fallback for those that fail."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from scorestab._util.progress import track
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.correction.simulation.resume import SimulationState, scheme_stamp
from scorestab.correction.simulation.watch import Watch
from scorestab.data import writer
from scorestab.data.reading.archive import MAX_FRAMES
from scorestab.errors import InputError, require_positive
from scorestab.grid import Domain, in_double
from scorestab.problem import Problem
from scorestab.problem.scales import Scales
from scorestab.problem.setting import Setting

# Between the stored frames, the run pauses at *ticks*, to be checked and to show its progress.
# These two bound the time that the pauses take.
_LEAST_STEPS_A_TICK, _MOST_TICKS = 100, 1000

# The fallback halves its time step until a short probe agrees with one at half that step. The probe
# only has to show an instability, so it is short and its tolerance is loose.
_PROBE_STEPS, _PROBE_TOLERANCE = 20, 1e-2
_MOST_HALVINGS = 10  # by which the fallback has become a thousand times as costly


class Summary(NamedTuple):
    """How a simulation ended for each sample.

    Attributes:
        blowup_time: When the sample blew up, or NaN if it did not.
        fallback_dt: The time step with which the fallback solved it, or NaN if it did not.
    """

    blowup_time: np.ndarray
    fallback_dt: np.ndarray


def frame_steps(problem: Problem, until: float, every: float | None, first: int = 0) -> list[int]:
    """The steps to store: `first`, and the later ones nearest to `every`, 2 `every` … `until`."""
    require_positive(**{"--until": until, "--every": every})
    start_time = first * problem.dt
    if problem.step_at(until) < 1:
        raise InputError(f"--until {until:g} is less than one step of {problem.dt:g}.")
    if problem.step_at(until) <= first:
        raise InputError(f"That run is already at t = {start_time:g}. Raise --until.")
    every = max(every or until, problem.dt)
    if (until - start_time) / every > MAX_FRAMES:
        raise InputError(f"{until / every:.3g} frames are past the limit of {MAX_FRAMES:,}.")
    count = math.ceil(until / every - 1e-9)  # so that rounding adds no frame beside the last
    times = [*(every * np.arange(start_time // every, count)), until]
    return sorted({first, *(max(problem.step_at(time), first) for time in times)})


@torch.no_grad()
def simulate(
    problem: Problem,
    scheme: Scheme,
    start: SimulationState,
    steps: list[int],
    path: Path,
    watch: Watch | None = None,
    compiler: Compiler | None = None,
    changes: dict[str, Any] | None = None,
    grid_to_write: Domain | None = None,
) -> Summary:
    """Stream a run's frames to a file, and solve again the samples that fail a check.

    Args:
        problem: The equation, grid and time step.
        scheme: The scheme to run.
        start: The initial conditions, or the end of an earlier run.
        steps: The steps of the frames to store, from `frame_steps`.
        path: The file to write, as `writer.new_file` takes it.
        watch: A corrector's checks. Its fallback solves the samples that they flag.
        compiler: Turns parts of the scheme into C.
        changes: The arguments of `Corrector.on`, stored so that a resumed run can repeat them.
        grid_to_write: The grid whose coordinates are written: the problem's, with another origin.
    """
    u0, setting, flags = start.initial, Setting(fixed=start.fixed), start.flags or {}
    stamp = scheme_stamp(problem, scheme)  # before the run, in which a solver may change itself
    as_written = replace(problem, grid=grid_to_write or problem.grid)
    positions = {step: position for position, step in enumerate(steps)}
    pauses = _pauses(steps, watch)
    with writer.new_file(path, as_written, len(u0), steps) as file:
        frames = rollout(problem, scheme, u0, pauses, compiler, setting, start.frame)
        for frame in track(frames, "Simulating", len(pauses)):
            if frame.step in positions:
                file["u"][:, positions[frame.step]] = setting.restore(frame.u, u0).numpy()
            if watch:
                flags = watch.flagged(frame, flags, setting)
        SimulationState(u0, start.fixed, frame, flags).write(file, stamp, changes or {})
        summary = Summary(frame.blowup_time.numpy().astype(float), np.full(len(u0), np.nan))
        fallback = watch.corrector.fallback if watch else None
        if fallback and flags:
            flagged = np.array(sorted(flags))
            _fall_back(problem, fallback, u0, setting, flagged, steps, file["u"], summary)
        file["blowup_time"], file["fallback_dt"] = summary
    return summary


def _pauses(steps: list[int], watch: Watch | None) -> list[int]:
    """The steps at which the run gives a frame: to be stored, to be checked, or as a tick."""
    first, last = steps[0], steps[-1]
    # A tick falls on a correction or else keeps to the frames, since a reference scheme shortens
    # its time step to land on every pause.
    tick = math.lcm(_LEAST_STEPS_A_TICK, watch.interval) if watch else math.gcd(*steps)
    tick *= math.ceil(max(_LEAST_STEPS_A_TICK, last / _MOST_TICKS) / tick)
    others = list(range(0, last, tick))
    if watch:
        others += watch.monitor.steps_to_check(last)
    return sorted({*steps, *(step for step in others if step > first)})


def _fall_back(
    problem: Problem,
    scheme: Scheme,
    u0: Tensor,
    setting: Setting,
    samples: np.ndarray,
    steps: Sequence[int],
    out: h5py.Dataset,
    summary: Summary,
) -> None:
    """Solve `samples` with ever shorter steps until they stay finite, into `out` and `summary`."""
    u0 = in_double(u0)
    dt = min(scheme.dt or problem.dt, problem.dt)

    def probe(dt: float) -> Tensor:
        end, trial = [min(_PROBE_STEPS, steps[-1])], replace(scheme, dt=dt)
        return next(rollout(problem, trial, u0[samples], end, setting=setting[samples])).u

    for halvings in range(_MOST_HALVINGS + 1):
        has_settled = _agree(problem, probe(dt), probe(dt / 2))
        ready = samples if halvings == _MOST_HALVINGS else samples[has_settled]
        if len(ready):
            initial, ready_setting = u0[ready], setting[ready]
            frames = rollout(problem, replace(scheme, dt=dt), initial, steps, setting=ready_setting)
            for n, frame in enumerate(track(frames, f"Falling back to dt = {dt:.3g}", len(steps))):
                out[ready, n] = ready_setting.restore(frame.u, initial).to(problem.dtype).numpy()
            summary.blowup_time[ready], summary.fallback_dt[ready] = frame.blowup_time.numpy(), dt
            samples = np.setdiff1d(samples, ready[frame.blowup_time.isnan().numpy()])
        if not len(samples):
            return
        dt /= 2


def _agree(problem: Problem, coarse: Tensor, fine: Tensor) -> np.ndarray:
    """For each sample, whether two results are close, each field on that sample's own scale."""
    errors = [
        Scales.of(problem.equation, finer, grid=problem.grid).error(coarser, finer, problem.grid)
        for coarser, finer in zip(coarse.split(1), fine.split(1), strict=True)
    ]
    return (torch.cat(errors) < _PROBE_TOLERANCE).numpy()
