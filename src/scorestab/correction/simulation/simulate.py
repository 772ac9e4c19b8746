"""Running a scheme from the user's states into a file, with a fallback for those flagged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from scorestab._util.progress import track
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import Frame, rollout
from scorestab.core.scheme import Scheme
from scorestab.correction import released
from scorestab.correction.simulation.resume import SchemeStamp, SimulationState
from scorestab.correction.simulation.watch import Watch
from scorestab.correction.stamp import is_among, settings_of, stamp
from scorestab.data import writer as store
from scorestab.data.reading.archive import MAX_FRAMES
from scorestab.errors import InputError, require_positive
from scorestab.grid import Grid, in_double
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import cleaned, with_fixed
from scorestab.problem.scales import Scales
from scorestab.problem.setting import Given

_MOST_HALVINGS = 10
_PROBE_STEPS = 20
_PROBE_TOLERANCE = 1e-2
_STEPS_A_TICK = 100


class Summary(NamedTuple):
    """For each sample, when it blew up and the step that the fallback took; NaN for neither."""

    blowup_time: np.ndarray
    fallback_dt: np.ndarray


def scheme_stamp(problem: Problem, scheme: Scheme) -> SchemeStamp:
    """What a run has to share with the one that it goes on from."""

    def known_stamps() -> Iterator[bytes]:
        for stabilizers in released.editions_of(scheme.stabilizers):
            edition = replace(scheme, stabilizers=stabilizers)
            yield _stamp(problem, edition)
            yield released.simulation_digest(problem, edition)

    return SchemeStamp(_stamp(problem, scheme), lambda saved: is_among(saved, known_stamps()))


def _stamp(problem: Problem, scheme: Scheme) -> bytes:
    settings = [
        [problem.equation, problem.precision, sorted(problem._arguments.items())],
        [scheme.integrator, scheme.dt, scheme.points, scheme.truncate],
        [settings_of(stabilizer) for stabilizer in scheme.stabilizers],
    ]
    return stamp(problem, settings, [problem.equation, scheme.integrator, *scheme.stabilizers])


def frame_steps(problem: Problem, until: float, every: float | None, first: int = 0) -> list[int]:
    """`first`, and of the steps nearest to `every`, 2 `every` … and `until`, those after it."""
    require_positive(**{"--until": until, "--every": every})
    if problem.step_at(until) < 1:
        raise InputError(f"--until {until:g} is less than one step of {problem.dt:g}.")
    if problem.step_at(until) <= first:
        raise InputError(f"That run is already at t = {first * problem.dt:g}. Raise --until.")
    every = max(every or until, problem.dt)
    if (until - first * problem.dt) / every > MAX_FRAMES:
        raise InputError(f"{until / every:.3g} frames are past the limit of {MAX_FRAMES:,}.")
    numbers = np.arange(first * problem.dt // every, math.ceil(until / every - 1e-9))
    return sorted({first, *(max(problem.step_at(t), first) for t in [*(every * numbers), until])})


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
    located: Grid | None = None,
) -> Summary:
    """Stream the frames to `path`, and solve again the samples that `watch` flags.

    `located` is the grid whose coordinates are written: the problem's, with another origin.
    """
    (u0, fixed, after, flags), given = start, Given(fixed=start.fixed)
    flags, with_fields = flags or {}, with_fixed(problem, fixed)
    made_by = scheme_stamp(
        problem, scheme
    )  # before the run, in which a solver may change its buffers
    as_written = replace(problem, grid=located or problem.grid)
    with store.new_file(path, as_written, len(u0), steps) as file:
        summary = Summary(np.full(len(u0), np.nan), np.full(len(u0), np.nan))
        # The run is watched, and progress shown, between the stored frames too.
        tick = math.lcm(_STEPS_A_TICK, watch.interval) if watch else math.gcd(*steps)
        tick *= math.ceil(max(_STEPS_A_TICK, steps[-1] / 1000) / tick)
        between = [*range(0, steps[-1], tick), *(watch.steps(steps[-1]) if watch else ())]
        watched = sorted({*steps, *(n for n in between if n > steps[0])})
        index = {step: n for n, step in enumerate(steps)}
        frames = rollout(problem, scheme, u0, watched, compiler, given, after)
        for frame in track(frames, "Simulating", len(watched)):
            if frame.step in index:
                file["u"][:, index[frame.step]] = cleaned(with_fields, frame.u, u0).numpy()
            if watch:
                flags = watch.flagged(frame, flags, given)
        summary.blowup_time[:] = frame.blowup_time.numpy()
        SimulationState(u0, fixed, frame, flags).write(file, made_by, changes or {})
        if watch and (fallback := watch.corrector.fallback) and flags:
            _fall_back(
                problem, fallback, u0, given, np.array(sorted(flags)), steps, file["u"], summary
            )
        file["blowup_time"], file["fallback_dt"] = summary
    return summary


def _fall_back(
    problem: Problem,
    scheme: Scheme,
    u0: Tensor,
    given: Given,
    samples: np.ndarray,
    steps: Sequence[int],
    out: h5py.Dataset,
    summary: Summary,
) -> None:
    """Solve `samples` with ever shorter steps, until they stay finite."""
    u0 = in_double(u0)
    probe = [min(_PROBE_STEPS, steps[-1])]
    dt = min(scheme.dt or problem.dt, problem.dt)

    def probed(dt: float) -> Frame:
        return next(
            rollout(problem, replace(scheme, dt=dt), u0[samples], probe, given=given[samples])
        )

    for halvings in range(_MOST_HALVINGS + 1):
        settled = _agree(problem, probed(dt).u, probed(dt / 2).u)
        if len(ready := samples[settled | (halvings == _MOST_HALVINGS)]):
            frames = rollout(problem, replace(scheme, dt=dt), u0[ready], steps, given=given[ready])
            theirs = with_fixed(problem, given[ready].fixed)
            for n, frame in enumerate(track(frames, f"Falling back to dt = {dt:.3g}", len(steps))):
                out[ready, n] = cleaned(theirs, frame.u, u0[ready]).to(problem.dtype).numpy()
            summary.blowup_time[ready], summary.fallback_dt[ready] = frame.blowup_time.numpy(), dt
            samples = np.setdiff1d(samples, ready[frame.blowup_time.isnan().numpy()])
        if not len(samples):
            return
        dt /= 2


def _agree(problem: Problem, coarse: Tensor, fine: Tensor) -> np.ndarray:
    """For each sample, whether two results are close, each field on that sample's own scale."""
    errors = [
        Scales.of(problem.equation, finer).error(coarser, finer)
        for coarser, finer in zip(coarse.split(1), fine.split(1), strict=True)
    ]
    return (torch.cat(errors) < _PROBE_TOLERANCE).numpy()


maker = scheme_stamp  # TRANSITION
