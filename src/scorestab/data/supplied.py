"""The user's files as training, validation and test sets on the solver's grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorestab._util.progress import say
from scorestab.core.scheme import Scheme
from scorestab.data import regions
from scorestab.data.config import Data
from scorestab.data.consistency import consistency
from scorestab.data.frames import Timeline, find_timeline
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.splits import ReferenceSolutions, Splits, TrainingSet, thinned
from scorestab.equations.fixed import resample_fields
from scorestab.errors import InputError
from scorestab.grid import Domain, require_grid
from scorestab.initial.from_user import HELD_OUT_SHARE
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import as_fixed
from scorestab.problem.ranges import Ranges
from scorestab.problem.setting import Setting

_TIME_ROUNDING = 1e-6  # relative; stored times are often in single precision
# A frame of a mesh file is slow to parse and to resample, so up to this many values are kept.
_MOST_KEPT_VALUES = 2**27


@dataclass
class OnGrid:
    """An archive's frames, resampled to the problem's grid and precision.

    Attributes:
        frame_numbers: The archive's number for each frame that is read, if they differ.
        room: How many values of resampled frames may be kept in memory, if they are on a mesh.
    """

    archive: Archive
    problem: Problem
    frame_numbers: Sequence[Any] = ()
    room: int = 0
    _kept: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False, repr=False)

    def read(self, sample: int, frames: Sequence[int]) -> Tensor:
        """Return those frames of one sample, as [frame, channel, *space]."""
        if self.frame_numbers:
            stored = [self.frame_numbers[frame] for frame in frames]
            if stored != list(frames):  # otherwise a range stays a range
                frames = stored
        if self.archive.mesh is None:
            return self._resampled(sample, frames)
        return torch.stack([self._kept_frame(sample, frame) for frame in frames])

    def _kept_frame(self, sample: int, frame: int) -> Tensor:
        u = self._kept.get((sample, frame))
        if u is None:
            u = self._resampled(sample, [frame])[0]
            if (len(self._kept) + 1) * u.numel() <= self.room:
                self._kept[sample, frame] = u
        return u

    def _resampled(self, sample: int, frames: Sequence[int]) -> Tensor:
        u = self._aligned(self.archive.read(sample, frames))
        return self._stored_grid(sample).resample(u, self.problem.grid).to(self.problem.dtype)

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
            name: torch.cat([self._fixed_field(sample, name) for sample in samples])
            for name in problem.equation.fixed
            if name not in supplied
        }
        like = torch.empty(len(samples), dtype=problem.dtype)
        return as_fixed(problem, {**stored, **supplied}, like)

    def _fixed_field(self, sample: int, name: str) -> Tensor:
        values = self._aligned(self.archive.fixed(sample, name))
        stored_grid = self._stored_grid(sample)
        if stored_grid == self.problem.grid:
            return values
        if self.archive.mesh is None:  # only a grid has obstacles, in which values may be missing
            values = values.nan_to_num(0)
        return resample_fields({name: values}, stored_grid, self.problem.grid)[name]

    @property
    def where_stored(self) -> Domain:
        """The problem's grid, moved to where the values that are read lie in the file."""
        files_grid = self.archive.grid
        if files_grid is None:
            return self.problem.grid
        axes = zip(files_grid.origin, self._shifts, files_grid.spacing, strict=True)
        origin = tuple(origin - shift * dx for origin, shift, dx in axes)
        return replace(require_grid(self.problem.grid, "Data on a grid"), origin=origin)

    def _stored_grid(self, sample: int) -> Domain:
        return self.archive.domain_of(sample, self.problem.grid)

    @property
    def _shifts(self) -> list[int]:
        """By how many cells each periodic axis is rolled, where its origin matters."""
        grid, files_grid = self.problem.grid, self.archive.grid
        if files_grid is None:
            return []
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
    training_problems: Sequence[Problem] = (),
) -> Splits:
    """Check the user's data, and split it by trajectory or, with fewer than three, by time.

    Args:
        problem: The sets come on its grid.
        data: The `data` section of the config.
        reference: A scheme by which to check that the data obeys the equation.
        ranges: The numbers whose values each sample must store.
        quiet: Leave out the warnings about the data's health.
        solutions: Data in memory, as `Archive` takes them, in place of `data.path`.
        training_problems: The problem on each mesh that is trained on, if not on its own.
    """
    archive = Archive(str(data.path) if solutions is None else solutions, data, problem)
    checks.require_fit(archive, problem)
    stored_times = _require_times(archive)
    samples = _sound_samples(archive, problem, data.check, quiet)
    trained = list(training_problems) or [problem]
    # The problem's own grid comes last, and the validation and test sets lie on it.
    places = regions.covering_domains(archive, samples, [one.grid for one in (*trained, problem)])
    # With ranges or fixed fields, each sample has an equation of its own: too many to check.
    if data.check and reference and not (ranges or problem.equation.fixed):
        _require_consistency(archive, problem, reference)

    timeline = find_timeline(stored_times, problem.dt)
    judged = [sample for sample in samples if len(trained) in places[sample]]
    trainable = {sample: [n for n in places[sample] if n < len(trained)] for sample in samples}
    train, validation, test = _split(judged, trainable, timeline, data, archive)
    hands = regions.deal(train.samples, trainable, [one.grid for one in trained])

    reader = _SetReader(OnGrid(archive, problem, timeline.frames), timeline, data, ranges)
    test_set, reported = reader.held_out_set(test)
    training_sets = [
        reader.training_set(train._replace(samples=hand), one, _MOST_KEPT_VALUES // len(trained))
        for hand, one in zip(hands, trained, strict=True)
    ]
    validation_set, _ = reader.held_out_set(validation)
    return Splits(training_sets, validation_set, test_set, reported)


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


def _split(
    judged: list[int],
    trainable: dict[int, list[int]],
    timeline: Timeline,
    data: Data,
    archive: Archive,
) -> tuple[_Allotment, _Allotment, _Allotment]:
    """Split the samples into training, validation and test.

    Args:
        judged: The samples that lie where the problem's own grid does.
        trainable: For every sample, the domains of training that it lies in.
        timeline: The frames.
        data: Gives the seed, and the most samples to validate and to test on.
        archive: For messages.
    """
    elsewhere = sorted(set(trainable) - set(judged))
    is_trained_on = all(trainable[sample] for sample in judged)
    if is_trained_on and not elsewhere and len(judged) < 3:
        return _split_by_time(judged, timeline, archive)
    if len(judged) < 2:
        raise InputError(
            f"{archive.name} has {len(judged)} trajectories that lie where problem.grid does. The "
            "validation and test sets lie there, and each needs one."
        )
    # Those that no domain of training can use are shared between validation and test.
    share = HELD_OUT_SHARE if is_trained_on else 1 / 2
    train, validation, test = _split_by_sample(judged, timeline, data, share)
    spare = [sample for sample in train.samples if trainable[sample]]
    return train._replace(samples=spare + elsewhere), validation, test


def _split_by_sample(
    samples: list[int], timeline: Timeline, data: Data, held_out_share: float
) -> tuple[_Allotment, _Allotment, _Allotment]:
    """Deal whole trajectories at random to training, validation and test."""
    samples = np.random.default_rng(data.seed).permutation(samples).tolist()
    most = max(int(len(samples) * held_out_share), 1)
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

    def training_set(self, part: _Allotment, problem: Problem, room: int) -> TrainingSet:
        """The part as a set whose frames are read when needed, up to `data.train_until`.

        They come on the grid of `problem`. `room` is as for `OnGrid`.
        """
        source = replace(self.source, problem=problem, room=room)
        stored_frames, times, alignment = self.timeline
        count = len(part.frames)
        if self.data.train_until:
            early = times - times[0] <= self.data.train_until * (1 + _TIME_ROUNDING)
            count = min(count, max(int(early.sum()), 2))
        setting = source.setting(part.samples, self.ranges, float(times[0]))
        missing = frozenset(n for n, frame in enumerate(stored_frames) if frame is None)
        return TrainingSet(problem, source, part.samples, count, alignment, setting, missing)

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
