"""Solutions on the solver's grid, as training and evaluation see them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from scorestab._util.sampling import spread
from scorestab.equations import Equation
from scorestab.grid import Domain
from scorestab.problem import Problem
from scorestab.problem.scales import DataScales
from scorestab.problem.setting import DEFAULT_SETTING, Group, Setting

# More frames draw a smoother curve of the error, and cost memory and time in every evaluation.
_EVALUATION_FRAMES = 128
# Statistics of the training set come from about this many values, which bounds their memory.
_SURVEYED_VALUES = 2**24
_LEAST_SURVEYED_FRAMES = 4  # however large a frame is, so that the survey spans a trajectory
_MOST_SURVEYED_SAMPLES = 2048  # each may be a read of its own from a file


class FrameReader(Protocol):
    """Gives the frames of trajectories, wherever they are kept."""

    def read(self, sample: int, frames: Sequence[int]) -> Tensor:
        """Return those frames of one sample, as [frame, channel, *space]."""


@dataclass
class InMemory:
    """Reads frames from the tensor `u` [sample, frame, channel, *space]."""

    u: Tensor

    def read(self, sample: int, frames: Sequence[int]) -> Tensor:
        return self.u[sample, list(frames)]


@dataclass
class TrainingSet:
    """The training trajectories of one domain, which are read when needed.

    Training takes windows of them. A window is a few frames that lie `stride` apart, and a span
    is the gap between two of those.

    Attributes:
        problem: The problem that they solve, whose grid is the domain.
        source: Reads the frames.
        samples: The numbers by which `source` knows the trajectories.
        frames: How many frames of each sample may be used.
        alignment: (frames, steps) that take equally long; None if no frames are a whole number
            of solver steps apart.
        setting: That of `samples`, in their order.
        missing: The frames that the data lack.
    """

    problem: Problem
    source: FrameReader
    samples: Sequence[int]
    frames: int
    alignment: tuple[int, int] | None
    setting: Setting = DEFAULT_SETTING
    missing: frozenset[int] = frozenset()

    def most_spans(self, stride: int) -> int:
        """The length of the longest window, in spans of `stride` frames."""
        return int(self._spans_from(stride).max()) if self.missing else (self.frames - 1) // stride

    def first_frames(self, stride: int, spans: int) -> Sequence[int]:
        """The frames at which a window of that many spans may begin."""
        if not self.missing:
            return range(self.frames - stride * spans)
        return np.flatnonzero(self._spans_from(stride) >= spans).tolist()

    def _spans_from(self, stride: int) -> np.ndarray:
        """For each frame, the spans of the longest window that begins there; -1 if it is absent."""
        spans = np.full(self.frames + stride, -1)
        for frame in reversed(range(self.frames)):
            spans[frame] = -1 if frame in self.missing else spans[frame + stride] + 1
        return spans

    @cached_property
    def groups(self) -> list[Group]:
        """The trajectories that share their values, each group as a list of places in `samples`."""
        if not self.setting.values:
            return [Group(range(len(self.samples)), {})]
        return self.setting.groups()

    @cached_property
    def survey(self) -> Tensor:
        """As many frames [frame, channel, *space] as statistics need, evenly spread."""
        frame_size = self.source.read(self.samples[0], [0]).numel()
        room = max(_SURVEYED_VALUES // frame_size, _LEAST_SURVEYED_FRAMES)
        frames_of_each = max(room // len(self.samples), _LEAST_SURVEYED_FRAMES)
        frames = range(0, self.frames, math.ceil(self.frames / frames_of_each))
        places = spread(len(self.samples), min(room // len(frames), _MOST_SURVEYED_SAMPLES))
        present = [frame for frame in frames if frame not in self.missing]
        return torch.cat([self.source.read(self.samples[place], present) for place in places])


class ReferenceSolutions(NamedTuple):
    """The solutions against which runs are judged.

    Attributes:
        u: [sample, frame, channel, *space].
        steps: The problem's step at each frame. The first is 0.
        setting: That of the samples.
    """

    u: Tensor
    steps: list[int]
    setting: Setting = DEFAULT_SETTING

    def first(
        self, samples: int | None = None, until_step: int | None = None
    ) -> "ReferenceSolutions":
        """Keep that many samples, and their frames up to that step, but at least two frames."""
        frames = max(sum(until_step is None or step <= until_step for step in self.steps), 2)
        u, setting = self.u[:samples, :frames], self.setting[:samples]
        return ReferenceSolutions(u, self.steps[:frames], setting)

    def take(self, samples: Any) -> "ReferenceSolutions":
        """Keep the samples that an index picks."""
        return ReferenceSolutions(self.u[samples], self.steps, self.setting[samples])

    def ends(self) -> "ReferenceSolutions":
        """Keep the first frame and the last."""
        return ReferenceSolutions(self.u[:, [0, -1]], [0, self.steps[-1]], self.setting)

    def scales(self, equation: Equation, grid: Domain | None = None) -> DataScales:
        """The scales by which runs are judged against these: the training data's, or their own.

        Their own are means by the volumes of `grid`, if that is given.
        """
        if self.setting.scales:
            return self.setting.scales
        return DataScales.of(equation, self.u.flatten(0, 1), grids=[grid] if grid else ())

    def with_scales(self, scales: DataScales) -> "ReferenceSolutions":
        """Return the same solutions, to be judged by those scales."""
        return self._replace(setting=replace(self.setting, scales=scales))


@dataclass
class Splits:
    """Disjoint training, validation and test solutions.

    Attributes:
        train: One set for each domain that is trained on. All have their frames at the same steps.
        reported: The step at which each reported time falls, by its label.
        cases: Further named test sets, at the test set's steps.
        reference_error: What halving the reference's step changed, if it was generated.
    """

    train: list[TrainingSet]
    validation: ReferenceSolutions
    test: ReferenceSolutions
    reported: dict[str, int]
    cases: dict[str, ReferenceSolutions] = field(default_factory=dict)
    reference_error: float | None = None

    def with_scales(self, equation: Equation) -> "Splits":
        """Return the same solutions, with every set judged by the scales of the training data."""
        grids = [train.problem.grid for train in self.train]
        scales = DataScales.of(equation, *(train.survey for train in self.train), grids=grids)
        for train in self.train:  # changed in place, so that each keeps the survey just read
            train.setting = replace(train.setting, scales=scales)
        return replace(
            self,
            validation=self.validation.with_scales(scales),
            test=self.test.with_scales(scales),
            cases={name: case.with_scales(scales) for name, case in self.cases.items()},
        )


def thinned(steps: Sequence[int], keep: Sequence[int]) -> list[int]:
    """Pick few enough of `steps` to evaluate on, at a constant stride, and add all of `keep`."""
    stride = math.ceil((len(steps) - 1) / _EVALUATION_FRAMES) or 1
    return sorted({*steps[::stride], *keep})


def reported_steps(times: Sequence[float], dt: float, last_step: int) -> dict[str, int]:
    """The step nearest each time, by label. `last_step` stands in for any that lie past it."""
    steps = {f"{time:g}": round(time / dt) for time in sorted(times)}
    reached = {label: step for label, step in steps.items() if step <= last_step}
    if len(reached) < len(steps) and last_step not in reached.values():
        reached[f"{last_step * dt:g}"] = last_step
    return reached
