"""The user's files as training, validation and test sets on the solver's grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab._util.progress import say
from scorestab.core.scheme import Scheme
from scorestab.data.config import Data
from scorestab.data.consistency import consistency
from scorestab.data.frames import find_beat
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.splits import Splits, TrainingSet, Truth, thinned
from scorestab.equations.fixed import resample_fields
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed
from scorestab.problem.ranges import Ranges
from scorestab.problem.setting import Given

_HELD_OUT_SHARE = 1 / 6


@dataclass
class OnGrid:
    """An archive's frames, resampled to the problem's grid and precision.

    Attributes:
        numbers: The archive's number for each frame, if they differ.
    """

    archive: Archive
    problem: Problem
    numbers: Sequence[Any] = ()

    def read(self, sample: int, frames: Sequence[int]) -> Tensor:
        if self.numbers and (theirs := [self.numbers[n] for n in frames]) != list(frames):
            frames = theirs
        u = self._aligned(self.archive.read(sample, frames))
        return self._theirs.resample(u, self.problem.grid.points).to(self.problem.dtype)

    def given(self, samples: Sequence[int], ranges: Ranges, start: float = 0.0) -> Given:
        values = {}
        for name, span in ranges.items():
            found = [self.archive.value(sample, name) for sample in samples]
            for sample, value in zip(samples, found, strict=True):
                span.require(value, f"{self.archive.name}: in sample {sample}, {name}")
            values[name] = torch.tensor(found, dtype=torch.float64)
        return Given(start, values, self.fixed(samples))

    def fixed(
        self, samples: Sequence[int], supplied: Mapping[str, Any] | None = None
    ) -> dict[str, Tensor]:
        """Each of the problem's fixed fields, from the files unless it is `supplied`."""
        problem, supplied = self.problem, supplied or {}
        stored = {
            name: torch.cat([self._aligned(self.archive.fixed(n, name)) for n in samples])
            for name in problem.equation.fixed
            if name not in supplied
        }
        if self.archive.points != problem.grid.points:
            stored = resample_fields(
                {n: x.nan_to_num(0) for n, x in stored.items()}, self._theirs, problem.grid.points
            )
        like = torch.empty(len(samples), dtype=problem.dtype)
        return as_fixed(problem, {**stored, **supplied}, like)

    @property
    def _theirs(self) -> Grid:
        return self.problem.grid.with_points(self.archive.points)

    @property
    def origin(self) -> tuple[float, ...]:
        """Where the values that are read begin on each axis, in the file's own coordinates."""
        located = self.archive.grid
        if located is None:
            return self.problem.grid.origin
        axes = zip(located.origin, self._shifts, located.spacing, strict=True)
        return tuple(origin - shift * dx for origin, shift, dx in axes)

    @property
    def _shifts(self) -> list[int]:
        """By how many cells each periodic axis is rolled, where its origin matters."""
        grid, located = self.problem.grid, self.archive.grid or self.problem.grid
        free = self.problem.equation.shift_dims(grid)
        return [
            round((start - origin) / dx) if grid.periodic[dim] and dim not in free else 0
            for dim, origin, start, dx in zip(
                grid.dims, grid.origin, located.origin, located.spacing, strict=True
            )
        ]

    def _aligned(self, values: np.ndarray) -> Tensor:
        u, shifts = torch.from_numpy(values), self._shifts
        return u.roll(shifts, self.problem.grid.dims) if any(shifts) else u


def _require_times(archive: Archive) -> np.ndarray:
    if archive.frames < 2:
        raise InputError(f"{archive.name} has one frame a sample, and trajectories are needed.")
    if archive.times is None:
        raise InputError(
            f"{archive.name} has no times. Give the time between frames as --frame_dt "
            "(data.frame_dt)."
        )
    return archive.times


def _sound_samples(
    archive: Archive, problem: Problem, reference: Scheme | None, check: bool, quiet: bool
) -> list[int]:
    """The samples to use, after checking all of them, and with `check` the problem too."""
    health = checks.scan(archive, problem)
    if not (samples := sorted(set(range(len(archive))) - set(health.unfinished))):
        raise InputError(f"{archive.name}: every trajectory is all zero.")
    if check and health.contradictions:
        raise InputError(
            f"{health.contradictions[0]} If the config is right, set data.check to false."
        )
    for warning in () if quiet else (*health.warnings, *health.contradictions):
        say(f"Warning: {warning}")
    if check and reference and (cause := consistency(archive, problem, reference).cause):
        raise InputError(
            f"{archive.name} does not obey {type(problem.equation).__name__} as configured: "
            f"{cause}. Mend the config, or set data.check to false."
        )
    return samples


def split_files(
    problem: Problem,
    data: Data,
    reference: Scheme | None,
    ranges: Ranges,
    quiet: bool = False,
    solutions: Any = None,
) -> Splits:
    """Split the files by trajectory or, with fewer than three, by time.

    `solutions` are data in memory, as `Archive` takes them, in place of `data.path`.
    """
    archive = Archive(str(data.path) if solutions is None else solutions, data, problem)
    checks.require_fit(archive, problem)
    stored = _require_times(archive)
    reference = None if ranges or problem.equation.fixed else reference  # too many to check
    samples = _sound_samples(archive, problem, reference, data.check, quiet)
    present, times, alignment = find_beat(stored, problem.dt)
    source, stride = OnGrid(archive, problem, present), alignment[0] if alignment else 1
    missing = frozenset(n for n, frame in enumerate(present) if frame is None)
    if len(samples) >= 3:
        samples = np.random.default_rng(data.seed).permutation(samples).tolist()
        most = max(int(len(samples) * _HELD_OUT_SHARE), 1)
        tested, validated = min(data.test, most), min(data.validation, most)
        test, validation = samples[:tested], samples[tested : tested + validated]
        samples = samples[tested + validated :]
        train_frames = len(times)
        test_frames = validation_frames = range(0, len(times), stride)
    else:
        test = validation = samples
        share = max(int(len(times) * _HELD_OUT_SHARE), stride + 1)
        train_frames = len(times) - 2 * share
        if train_frames < 2:
            raise InputError(
                f"{archive.name} has too few frames ({archive.frames}) to split by time."
            )
        validation_frames = range(train_frames, train_frames + share, stride)
        test_frames = range(train_frames + share, len(times), stride)
    if data.train_until:
        train_frames = min(
            train_frames, max(int((times - times[0] <= data.train_until * (1 + 1e-6)).sum()), 2)
        )

    def truth(chosen: list[int], span: range) -> tuple[Truth, dict[str, int]]:
        frames = [n for n in span if n not in missing][: (data.max_frames or len(span)) + 1]
        elapsed = times[frames] - times[frames[:1]]
        if len(frames) < 2 or problem.step_at(elapsed[-1]) < 1:
            raise InputError(f"{archive.name} spans less than one step of {problem.dt:g}.")
        nearest = sorted(
            {max(int(np.abs(elapsed - t).argmin()), 1) for t in data.times or elapsed[-1:]}
        )
        kept = thinned(range(nearest[-1] + 1), nearest)
        u = torch.stack([source.read(sample, [frames[n] for n in kept]) for sample in chosen])
        reported = {f"{elapsed[n]:.5g}": problem.step_at(elapsed[n]) for n in nearest}
        steps = [problem.step_at(elapsed[n]) for n in kept]
        return Truth(u, steps, source.given(chosen, ranges, float(times[frames[0]]))), reported

    test_truth, reported = truth(test, test_frames)
    return Splits(
        TrainingSet(
            source,
            samples,
            train_frames,
            alignment,
            source.given(samples, ranges, float(times[0])),
            missing,
        ),
        truth(validation, validation_frames)[0],
        test_truth,
        reported,
    )
