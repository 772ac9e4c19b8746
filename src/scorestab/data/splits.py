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
from scorestab.problem.ranges import Values
from scorestab.problem.scales import DataScales
from scorestab.problem.setting import NOTHING, Given

_EVALUATION_FRAMES = 128
_SURVEYED_VALUES = 2**24


class Source(Protocol):
    def read(self, sample: int, frames: Sequence[int]) -> Tensor:
        """[frame, channel, *space]."""


@dataclass
class InMemory:
    u: Tensor

    def read(self, sample: int, frames: Sequence[int]) -> Tensor:
        return self.u[sample, list(frames)]


@dataclass
class TrainingSet:
    """Trajectories that are read when needed.

    Attributes:
        frames: How many frames of each sample may be used.
        alignment: (frames, steps) that take equally long; None if no frames are a whole number
            of solver steps apart.
        given: For each of `samples`, in their order.
        missing: The frames that there are not.
    """

    source: Source
    samples: Sequence[int]
    frames: int
    alignment: tuple[int, int] | None
    given: Given = NOTHING
    missing: frozenset[int] = frozenset()

    def most_spans(self, stride: int) -> int:
        """The longest window, in spans of `stride` frames."""
        return int(self._spans_from(stride).max()) if self.missing else (self.frames - 1) // stride

    def first_frames(self, stride: int, spans: int) -> Sequence[int]:
        """Where a window of that many spans may begin."""
        if not self.missing:
            return range(self.frames - stride * spans)
        return np.flatnonzero(self._spans_from(stride) >= spans).tolist()

    def _spans_from(self, stride: int) -> np.ndarray:
        spans = np.full(self.frames + stride, -1)
        for frame in reversed(range(self.frames)):
            spans[frame] = -1 if frame in self.missing else spans[frame + stride] + 1
        return spans

    @cached_property
    def groups(self) -> list[tuple[Sequence[int], Values]]:
        """The places in `samples` of those that share their values, and those values."""
        places = range(len(self.samples))
        return [(index if values else places, values) for index, values in self.given.groups()]

    @cached_property
    def survey(self) -> Tensor:
        """[frame, channel, *space]: as many frames as statistics need, evenly spread."""
        room = max(_SURVEYED_VALUES // self.source.read(self.samples[0], [0]).numel(), 4)
        frames = range(0, self.frames, math.ceil(self.frames / max(room // len(self.samples), 4)))
        samples = spread(len(self.samples), min(room // len(frames), 2048))
        kept = [n for n in frames if n not in self.missing] if self.missing else frames
        return torch.cat([self.source.read(self.samples[n], kept) for n in samples])


class Truth(NamedTuple):
    """Reference solutions `u` [sample, frame, channel, *space] at `steps`.

    The first step is 0.
    """

    u: Tensor
    steps: list[int]
    given: Given = NOTHING

    def first(self, samples: int | None = None, until_step: int | None = None) -> "Truth":
        frames = max(sum(until_step is None or step <= until_step for step in self.steps), 2)
        return Truth(self.u[:samples, :frames], self.steps[:frames], self.given[:samples])

    def take(self, samples: Any) -> "Truth":
        return Truth(self.u[samples], self.steps, self.given[samples])

    def ends(self) -> "Truth":
        return Truth(self.u[:, [0, -1]], [0, self.steps[-1]], self.given)

    def scales(self, equation: Equation) -> DataScales:
        """The scales by which runs are judged against these: the training data's, or their own."""
        return self.given.scales or DataScales.of(equation, self.u.flatten(0, 1))

    def with_scales(self, scales: DataScales) -> "Truth":
        return self._replace(given=replace(self.given, scales=scales))


@dataclass
class Splits:
    """Disjoint training, validation and test solutions.

    Attributes:
        cases: Further named test sets, at the test set's steps.
        reported: The step at which each reported time falls, by its label.
        reference_error: What halving the reference's step changed, if it was generated.
    """

    train: TrainingSet
    validation: Truth
    test: Truth
    reported: dict[str, int]
    cases: dict[str, Truth] = field(default_factory=dict)
    reference_error: float | None = None

    def with_scales(self, equation: Equation) -> "Splits":
        """The same solutions, with every set judged by the scales of the training data."""
        scales = DataScales.of(equation, self.train.survey)
        self.train.given = replace(self.train.given, scales=scales)
        return replace(
            self,
            validation=self.validation.with_scales(scales),
            test=self.test.with_scales(scales),
            cases={name: case.with_scales(scales) for name, case in self.cases.items()},
        )


def thinned(steps: Sequence[int], keep: Sequence[int]) -> list[int]:
    """Few enough of `steps` to evaluate on, at a constant stride, and all of `keep`."""
    stride = math.ceil((len(steps) - 1) / _EVALUATION_FRAMES) or 1
    return sorted({*steps[::stride], *keep})


def reported_steps(times: Sequence[float], dt: float, last_step: int) -> dict[str, int]:
    """The step nearest each time, by label. A horizon that was cut short is reported instead."""
    steps = {f"{time:g}": round(time / dt) for time in sorted(times)}
    reached = {label: step for label, step in steps.items() if step <= last_step}
    if len(reached) < len(steps) and last_step not in reached.values():
        reached[f"{last_step * dt:g}"] = last_step
    return reached
