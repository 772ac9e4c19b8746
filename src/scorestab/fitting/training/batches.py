"""Training batches. Each depends only on the seed, the step and the rank.

That is why a resumed run ends as an unbroken one does, however many processes load its data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from scorestab.data.splits import TrainingSet
from scorestab.equations.symmetries import mirror_axes, mirrored, swapped, swaps_axes
from scorestab.fitting.training.plan import Plan
from scorestab.problem import Problem, with_values
from scorestab.problem.ranges import Values
from scorestab.problem.setting import append_fixed_channels, split_fixed_channels

# A burst of noise stands for a solver's local error, from a shock's width to much of the domain.
_BURST_WIDTHS = (0.01, 0.3)  # as fractions of the period
_BURST_FLOOR = 0.02  # the noise that is left far from a burst, as a share of its peak
# A sample's weight is its noise's mean square to this power, so that loud noise does not rule the
# loss. At -1 the faintest noise, which cannot be found, would count as much as any other.
_WEIGHT_EXPONENT = -0.75

# The last entry of a seed, which keeps a step's other draws apart from those of its batch.
_ROLLOUT_STREAM, _REPLAY_STREAM, _DOMAIN_STREAM = 1, 2, 3


class Batch(TypedDict):
    """Windows of the training trajectories, with the random numbers of one step.

    Noise levels are in units of the data's scale.

    Attributes:
        domain: The number of the domain on which all the samples lie.
        frames: [sample, frame, channel, *space], with any fixed fields as further channels.
        values: The value of each number that has a range. All the samples share them.
        sigma: [sample], the noise level that the network is told in score matching.
        noise: [sample, channel, *space], the noise of score matching, in units of `sigma`.
        weight: [sample], the weight of each sample in the score-matching loss.
        start_noise: [sample, channel, *space], the noise on a fine-tuning rollout's first frame.
        skipped: The solver steps before the first frame, if the step depends on time, or else 0.
    """

    domain: int
    frames: Tensor
    values: Values
    sigma: Tensor
    noise: Tensor
    weight: Tensor
    start_noise: Tensor
    skipped: float


class WindowSpan(NamedTuple):
    """The gap from one frame of a window to the next, in stored `frames` and in solver `steps`."""

    frames: int
    steps: int


def window_span(train: TrainingSet, interval: int) -> WindowSpan | None:
    """The shortest gap after which a frame and a correction coincide, if the data have one."""
    if train.alignment is None:
        return None
    aligned_frames, aligned_steps = train.alignment
    steps = math.lcm(aligned_steps, interval)
    frames = aligned_frames * (steps // aligned_steps)
    return WindowSpan(frames, steps) if train.most_spans(frames) else None


class Batches(Dataset[Batch]):
    """The batch for each optimiser step, by the step's number. Each lies on one domain.

    Args:
        train: The training set of each domain. The other arguments are those of `DomainBatches`.

    Attributes:
        domains: What cuts the batches of each domain.
    """

    def __init__(
        self,
        train: Sequence[TrainingSet],
        plan: Plan,
        seed: int,
        rank: int,
        timed: bool = False,
        replayed: bool = False,
    ) -> None:
        self._seed = seed
        self.domains = [
            DomainBatches(domain, training_set, plan, seed, rank, timed, replayed)
            for domain, training_set in enumerate(train)
        ]

    def __getitem__(self, step: int) -> Batch:
        return self.domains[self._domain_at(step)][step]

    def _domain_at(self, step: int) -> int:
        """The domain of a step, which is the same on every rank.

        The domains take turns, so that none is left out. Each round has a new order, so that none
        keeps time with anything else that recurs.
        """
        rounds_done, turn = divmod(step, len(self.domains))
        rng = np.random.default_rng([self._seed, rounds_done, 0, _DOMAIN_STREAM])
        return int(rng.permutation(len(self.domains))[turn])


@dataclass
class DomainBatches:
    """The batch that one domain would give for each optimiser step, by the step's number.

    Attributes:
        domain: The domain's number.
        timed: Whether the solver's step depends on time, so that all the windows of a batch must
            begin at the same frame.
        replayed: Whether fine-tuning learns from the replay buffer. Its batches then need no long
            windows, and it asks for those by `rollouts` when it fills the buffer.
    """

    domain: int
    train: TrainingSet
    plan: Plan
    seed: int
    rank: int
    timed: bool = False
    replayed: bool = False

    @property
    def problem(self) -> Problem:
        """The problem on this domain."""
        return self.train.problem

    def __getitem__(self, step: int) -> Batch:
        if self.plan.finetuning(step) and not self.replayed:
            spans = self.span_count(step)
        else:  # one clean state, and the one before it if the network sees that
            spans = 1 if self.plan.model.network.previous else 0
        stage, _ = self.plan.stage(step)
        replays = self.plan.finetuning(step) and self.replayed
        # Such a step has no use for the samples, unless it adds the loss of score matching.
        count = 1 if replays and not self.plan.model.finetune.dsm_weight else stage.batch
        return self._batch(np.random.default_rng([self.seed, step, self.rank]), count, spans)

    def rollouts(self, step: int, count: int) -> Batch:
        """That many windows for the replay buffer. Every rank gets the same ones."""
        rng = np.random.default_rng([self.seed, step, 0, _ROLLOUT_STREAM])
        return self._batch(rng, count, self.span_count(step))

    def replay_rng(self, step: int) -> np.random.Generator:
        """The generator with which this rank draws from the replay buffer at that step."""
        return np.random.default_rng([self.seed, step, self.rank, _REPLAY_STREAM])

    def unpack(self, batch: Batch) -> tuple[Problem, Tensor]:
        """The problem with the batch's values and fixed fields, and the frames without those."""
        frames = batch["frames"]
        problem, _ = split_fixed_channels(with_values(self.problem, batch["values"]), frames[:, 0])
        return problem, frames[:, :, : problem.equation.channels]

    @property
    def window_span(self) -> WindowSpan:
        """The gap between a window's frames. With nothing to fine-tune on, it is one frame."""
        return window_span(self.train, self.plan.model.finetune.interval) or WindowSpan(1, 1)

    def span_count(self, step: int) -> int:
        """How many spans a fine-tuning rollout covers at this step."""
        span = self.window_span
        solver_steps = self.plan.unroll(step) * self.plan.model.finetune.interval
        return min(math.ceil(solver_steps / span.steps), self.train.most_spans(span.frames))

    def _batch(self, rng: np.random.Generator, count: int, spans: int) -> Batch:
        """Draw `count` windows and their noise. Trained weights depend on the order of draws."""
        model, span = self.plan.model, self.window_span
        windows, values, shared_first_frame = self._windows(rng, count, spans)
        noise = _white_noise(rng, like=windows[:, 0, : self.problem.equation.channels])
        start_level = _log_uniform(rng, model.finetune.start_noise, count)
        start_noise = start_level.view(-1, *[1] * (noise.ndim - 1)) * noise
        sigma, weight = _log_uniform(rng, model.dsm.noise, count), torch.ones(count)
        if model.dsm.spread > 1:
            sizes = _log_uniform(rng, (1 / model.dsm.spread, model.dsm.spread), count)
            noise *= torch.stack([size * self._envelope(rng) for size in sizes])[:, None]
            weight = noise.abs().square().flatten(1).mean(1).float() ** _WEIGHT_EXPONENT
        return Batch(
            domain=self.domain,
            frames=windows,
            values=values,
            sigma=sigma,
            noise=noise,
            weight=weight,
            start_noise=start_noise,
            skipped=shared_first_frame * span.steps / span.frames,
        )

    def _windows(
        self, rng: np.random.Generator, count: int, spans: int
    ) -> tuple[Tensor, Values, int]:
        """Draw windows that share their values.

        Returns the windows, those values, and the frame at which all begin, or 0 unless `timed`.
        """
        stride, groups = self.window_span.frames, self.train.groups
        spans = min(spans, self.train.most_spans(stride))
        first_frames = self.train.first_frames(stride, spans)

        def draw_first_frame() -> int:
            share = rng.uniform() ** self.plan.model.finetune.early
            return first_frames[int(len(first_frames) * share)]

        shared_first_frame = draw_first_frame() if self.timed else 0
        places, values = groups[int(rng.integers(len(groups)))] if len(groups) > 1 else groups[0]
        windows = []
        for _ in range(count):
            first = shared_first_frame if self.timed else draw_first_frame()
            place = places[int(rng.integers(len(places)))]
            window = self._read(place, range(first, first + stride * spans + 1, stride))
            windows.append(random_image(self.problem, window, rng))
        return torch.stack(windows), values, shared_first_frame

    def _read(self, place: int, frames: Sequence[int]) -> Tensor:
        """Those frames of the training sample at `place`, with its fixed fields as channels."""
        u = self.train.source.read(self.train.samples[place], frames)
        if not self.train.setting.fixed:
            return u
        setting = self.train.setting[[place] * len(u)]
        return append_fixed_channels(setting.attach(self.problem), u)

    def _envelope(self, rng: np.random.Generator) -> Tensor:
        """Draw the shape [*space] of one sample's noise: flat or, as often, a Gaussian burst."""
        grid = self.problem.grid
        if rng.uniform() < 0.5:
            return torch.ones(grid.shape)
        width, exponent = np.exp(rng.uniform(*np.log(_BURST_WIDTHS))), torch.zeros(())
        for x, length in zip(grid.coordinates(), grid.length, strict=True):
            from_centre = (x / length - rng.uniform()) % 1 - 0.5
            exponent = exponent - (from_centre / width).square()
        return exponent.exp().clamp(min=_BURST_FLOOR).float()


def random_image(problem: Problem, u: Tensor, rng: np.random.Generator) -> Tensor:
    """Apply a random one of the problem's symmetries to states [frame, channel, *space]."""
    equation, grid = problem.equation, problem.grid
    for dim in equation.shift_dims(grid):
        u = u.roll(int(rng.integers(grid.shape[dim])), dim)
    for axis in mirror_axes(equation, grid):
        if rng.uniform() < 0.5:
            u = mirrored(equation, u, axis)
    if swaps_axes(equation, grid) and rng.uniform() < 0.5:
        u = swapped(equation, u)
    return u


def _white_noise(rng: np.random.Generator, like: Tensor) -> Tensor:
    """Draw Gaussian noise that has unit variance in each real channel."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    noise = torch.randn(like.shape, dtype=like.dtype, generator=generator)
    return noise * math.sqrt(2) if like.is_complex() else noise


def _log_uniform(rng: np.random.Generator, bounds: tuple[float, float], count: int) -> Tensor:
    """Draw `count` numbers whose logarithms are uniform between those of `bounds`."""
    low, high = np.log(sorted(bounds))
    return torch.from_numpy(np.exp(rng.uniform(low, high, count))).float()
