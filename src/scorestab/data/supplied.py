"""The user's files as training, validation and test sets on the solver's grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorestab._util.progress import say
from scorestab.core.scheme import Scheme
from scorestab.data.config import Data
from scorestab.data.consistency import consistency
from scorestab.data.frames import Timeline, find_timeline
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.splits import ReferenceSolutions, Splits, TrainingSet, thinned
from scorestab.equations.fixed import resample_fields
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.initial.from_user import HELD_OUT_SHARE
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed
from scorestab.problem.ranges import Ranges
from scorestab.problem.setting import Setting

_TIME_ROUNDING = 1e-6  # relative; stored times are often in single precision


@dataclass
class OnGrid:
    """An archive's frames, resampled to the problem's grid and precision.

    Attributes:
        frame_numbers: The archive's number for each frame that is read, if they differ.
    """

    archive: Archive
    problem: Problem
    frame_numbers: Sequence[Any] = ()

    def read(self, sample: int, frames: Sequence[int]) -> Tensor:
        """Return those frames of one sample, as [frame, channel, *space]."""
        if self.frame_numbers:
            stored = [self.frame_numbers[frame] for frame in frames]
            if stored != list(frames):  # otherwise a range stays a range
                frames = stored
        u = self._aligned(self.archive.read(sample, frames))
        return self._stored_grid.resample(u, self.problem.grid.points).to(self.problem.dtype)

    def setting(self, samples: Sequence[int], ranges: Ranges, start: float = 0.0) -> Setting:
        """Read the values and the fixed fields of those samples.

        Raises:
            InputError: A value lies outside its range.
        """
        values = {}
        for name, value_range in ranges.items():
            stored = [self.archive.value(sample, name) for sample in samples]
            for sample, value in zip(samples, stored, strict=True):
                value_range.require(value, f"{self.archive.name}: in sample {sample}, {name}")
            values[name] = torch.tensor(stored, dtype=torch.float64)
        return Setting(start, values, self.fixed(samples))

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
            finite = {name: field.nan_to_num(0) for name, field in stored.items()}
            stored = resample_fields(finite, self._stored_grid, problem.grid.points)
        like = torch.empty(len(samples), dtype=problem.dtype)
        return as_fixed(problem, {**stored, **supplied}, like)

    @property
    def origin(self) -> tuple[float, ...]:
        """Where the values that are read begin on each axis, in the file's own coordinates."""
        files_grid = self.archive.grid
        if files_grid is None:
            return self.problem.grid.origin
        axes = zip(files_grid.origin, self._shifts, files_grid.spacing, strict=True)
        return tuple(origin - shift * dx for origin, shift, dx in axes)

    @property
    def _stored_grid(self) -> Grid:
        """The problem's domain with the archive's points."""
        return self.problem.grid.with_points(self.archive.points)

    @property
    def _shifts(self) -> list[int]:
        """By how many cells each periodic axis is rolled, where its origin matters."""
        grid, files_grid = self.problem.grid, self.archive.grid or self.problem.grid
        any_origin = self.problem.equation.shift_dims(grid)
        return [
            round((start - origin) / dx) if grid.periodic[dim] and dim not in any_origin else 0
            for dim, origin, start, dx in zip(
                grid.dims, grid.origin, files_grid.origin, files_grid.spacing, strict=True
            )
        ]

    def _aligned(self, values: np.ndarray) -> Tensor:
        """Roll stored values so that they begin at the problem's origin."""
        u, shifts = torch.from_numpy(values), self._shifts
        return u.roll(shifts, self.problem.grid.dims) if any(shifts) else u


class _Allotment(NamedTuple):
    """The samples that one of the three sets gets, and its frames of the timeline."""

    samples: list[int]
    frames: range


def split_files(
    problem: Problem,
    data: Data,
    reference: Scheme | None,
    ranges: Ranges,
    quiet: bool = False,
    solutions: Any = None,
) -> Splits:
    """Check the user's data, and split it by trajectory or, with fewer than three, by time.

    Args:
        problem: The sets come on its grid.
        data: The `data` section of the config.
        reference: A scheme by which to check that the data obeys the equation.
        ranges: The numbers whose values each sample must store.
        quiet: Leave out the warnings about the data's health.
        solutions: Data in memory, as `Archive` takes them, in place of `data.path`.
    """
    archive = Archive(str(data.path) if solutions is None else solutions, data, problem)
    checks.require_fit(archive, problem)
    stored_times = _require_times(archive)
    samples = _sound_samples(archive, problem, data.check, quiet)
    # With ranges or fixed fields, each sample has an equation of its own: too many to check.
    if data.check and reference and not (ranges or problem.equation.fixed):
        _require_consistency(archive, problem, reference)

    timeline = find_timeline(stored_times, problem.dt)
    if len(samples) >= 3:
        train, validation, test = _split_by_sample(samples, timeline, data)
    else:
        train, validation, test = _split_by_time(samples, timeline, archive)
    reader = _SetReader(OnGrid(archive, problem, timeline.frames), timeline, data, ranges)
    test_set, reported = reader.held_out_set(test)
    training_set = reader.training_set(train, problem)
    validation_set, _ = reader.held_out_set(validation)
    return Splits([training_set], validation_set, test_set, reported)


def _require_times(archive: Archive) -> np.ndarray:
    """Return the times of the frames, and refuse data that are no timed trajectories."""
    if archive.frames < 2:
        raise InputError(f"{archive.name} has one frame a sample, and trajectories are needed.")
    if archive.times is None:
        raise InputError(
            f"{archive.name} has no times. Give the time between frames as --frame_dt "
            "(data.frame_dt)."
        )
    return archive.times


def _sound_samples(archive: Archive, problem: Problem, check: bool, quiet: bool) -> list[int]:
    """Scan the data, and return the samples to use. With `check`, it must fit the problem."""
    health = checks.scan(archive, problem)
    samples = sorted(set(range(len(archive))) - set(health.unfinished))
    if not samples:
        raise InputError(f"{archive.name}: every trajectory is all zero.")
    if check and health.contradictions:
        raise InputError(
            f"{health.contradictions[0]} If the config is right, set data.check to false."
        )
    if not quiet:
        for warning in (*health.warnings, *health.contradictions):
            say(f"Warning: {warning}")
    return samples


def _require_consistency(archive: Archive, problem: Problem, reference: Scheme) -> None:
    """Refuse data that does not obey the problem's equation."""
    if cause := consistency(archive, problem, reference).cause:
        raise InputError(
            f"{archive.name} does not obey {type(problem.equation).__name__} as configured: "
            f"{cause}. Mend the config, or set data.check to false."
        )


def _stride(timeline: Timeline) -> int:
    """The frames between two that lie a whole number of steps apart, or 1 if none do."""
    return timeline.alignment[0] if timeline.alignment else 1


def _split_by_sample(
    samples: list[int], timeline: Timeline, data: Data
) -> tuple[_Allotment, _Allotment, _Allotment]:
    """Deal whole trajectories at random to training, validation and test."""
    samples = np.random.default_rng(data.seed).permutation(samples).tolist()
    most = max(int(len(samples) * HELD_OUT_SHARE), 1)
    tested, validated = min(data.test, most), min(data.validation, most)
    frames = range(len(timeline.times))
    on_steps = frames[:: _stride(timeline)]
    return (
        _Allotment(samples[tested + validated :], frames),
        _Allotment(samples[tested : tested + validated], on_steps),
        _Allotment(samples[:tested], on_steps),
    )


def _split_by_time(
    samples: list[int], timeline: Timeline, archive: Archive
) -> tuple[_Allotment, _Allotment, _Allotment]:
    """Give the early frames of each trajectory to training, and then to validation and test."""
    count, stride = len(timeline.times), _stride(timeline)
    held_out = max(int(count * HELD_OUT_SHARE), stride + 1)
    trained = count - 2 * held_out
    if trained < 2:
        raise InputError(f"{archive.name} has too few frames ({archive.frames}) to split by time.")
    return (
        _Allotment(samples, range(trained)),
        _Allotment(samples, range(trained, trained + held_out, stride)),
        _Allotment(samples, range(trained + held_out, count, stride)),
    )


@dataclass
class _SetReader:
    """Makes a set of solutions from a part of the user's data."""

    source: OnGrid
    timeline: Timeline
    data: Data
    ranges: Ranges

    def training_set(self, part: _Allotment, problem: Problem) -> TrainingSet:
        """The part as a set whose frames are read when needed, up to `data.train_until`."""
        stored_frames, times, alignment = self.timeline
        count = len(part.frames)
        if self.data.train_until:
            early = times - times[0] <= self.data.train_until * (1 + _TIME_ROUNDING)
            count = min(count, max(int(early.sum()), 2))
        setting = self.source.setting(part.samples, self.ranges, float(times[0]))
        missing = frozenset(n for n, frame in enumerate(stored_frames) if frame is None)
        return TrainingSet(problem, self.source, part.samples, count, alignment, setting, missing)

    def held_out_set(self, part: _Allotment) -> tuple[ReferenceSolutions, dict[str, int]]:
        """Read the part up to the last of `data.times`.

        Returns:
            Its solutions, and the step of the frame nearest to each of those times, by label.
        """
        problem, times = self.source.problem, self.timeline.times
        frames = [frame for frame in part.frames if self.timeline.frames[frame] is not None]
        if self.data.max_frames:
            frames = frames[: self.data.max_frames + 1]
        elapsed = times[frames] - times[frames[:1]]
        if len(frames) < 2 or problem.step_at(elapsed[-1]) < 1:
            name = self.source.archive.name
            raise InputError(f"{name} spans less than one step of {problem.dt:g}.")

        # These two lists hold places in `frames`. The first frame is never reported.
        wanted = self.data.times or elapsed[-1:]
        reported = sorted({max(int(np.abs(elapsed - time).argmin()), 1) for time in wanted})
        evaluated = thinned(range(reported[-1] + 1), reported)

        to_read = [frames[n] for n in evaluated]
        u = torch.stack([self.source.read(sample, to_read) for sample in part.samples])
        steps = [problem.step_at(elapsed[n]) for n in evaluated]
        setting = self.source.setting(part.samples, self.ranges, float(times[frames[0]]))
        labelled = {f"{elapsed[n]:.5g}": problem.step_at(elapsed[n]) for n in reported}
        return ReferenceSolutions(u, steps, setting), labelled
