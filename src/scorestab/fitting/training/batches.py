"""Training batches. Each depends only on the seed, the step and the rank."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from scorestab.data.splits import TrainingSet
from scorestab.equations.symmetries import mirror_axes, mirrored, swapped, swaps_axes
from scorestab.fitting.training.plan import Plan
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import packed, unpacked, with_fixed

Batch = dict[str, Any]
_BURST_WIDTHS = (0.01, 0.3)  # as fractions of the period
_BURST_FLOOR = 0.02
_EVENING_OUT = -0.75  # at -1 the faintest noise, which cannot be found, would count as any other


def span(train: TrainingSet, interval: int) -> tuple[int, int] | None:
    """The fewest (frames, steps) after which a frame and a correction coincide, if any do."""
    if train.alignment is None:
        return None
    frames, steps = train.alignment
    common = math.lcm(steps, interval)
    frames *= common // steps
    return (frames, common) if train.most_spans(frames) else None


@dataclass
class Batches(Dataset[Batch]):
    """The batch for each step, with its random numbers.

    A batch has `frames` [sample, frame, channel, *space], `sigma`, `weight` and `noise` for score
    matching, and `start_noise` for fine-tuning. Noise levels are in units of the data's scale.
    Where the step depends on time, all windows begin at one frame, whose number the batch has as
    `skipped` steps. All have the batch's `values`, and their fixed fields as further channels.
    With `replayed`, fine-tuning asks for its `rollouts` itself, and steps get no long windows.
    """

    train: TrainingSet
    problem: Problem
    plan: Plan
    seed: int
    rank: int
    timed: bool = False
    replayed: bool = False

    def __getitem__(self, step: int) -> Batch:
        unrolled = self.plan.finetuning(step) and not self.replayed
        spans = self.spans(step) if unrolled else int(self.plan.model.network.previous)
        return self._batch([self.seed, step, self.rank], self.plan.stage(step)[0].batch, spans)

    def rollouts(self, step: int, count: int) -> Batch:
        """That many of the step's windows, the same on every rank."""
        return self._batch([self.seed, step, 0, 1], count, self.spans(step))

    def opened(self, batch: Batch) -> tuple[Problem, Tensor]:
        """The problem with the batch's values and fixed fields, and the frames without those."""
        problem, _ = unpacked(self.problem._at(batch["values"]), batch["frames"][:, 0])
        return problem, batch["frames"][:, :, : problem.equation.channels]

    @property
    def span(self) -> tuple[int, int]:
        """The frames and steps from one frame of a window to the next."""
        return span(self.train, self.plan.model.finetune.interval) or (1, 1)

    def spans(self, step: int) -> int:
        """The frames to reach in a fine-tuning rollout at this step."""
        interval = self.plan.model.finetune.interval
        frames, steps = self.span
        wanted = math.ceil(self.plan.unroll(step) * interval / steps)
        return min(wanted, self.train.most_spans(frames))

    def _batch(self, seed: list[int], count: int, spans: int) -> Batch:
        rng, model = np.random.default_rng(seed), self.plan.model
        frames, steps = self.span
        spans = min(spans, self.train.most_spans(frames))
        starts = self.train.first_frames(frames, spans)

        def first_frame() -> int:
            return starts[int(len(starts) * rng.uniform() ** model.finetune.early)]

        common = first_frame() if self.timed else None
        firsts = (first_frame() if common is None else common for _ in range(count))
        groups = self.train.groups
        places, values = groups[int(rng.integers(len(groups)))] if len(groups) > 1 else groups[0]
        windows = torch.stack([self._window(rng, places, first, frames, spans) for first in firsts])
        u = windows[:, :, : self.problem.equation.channels]

        def levels(bounds: tuple[float, float]) -> Tensor:
            low, high = np.log(sorted(bounds))
            return torch.from_numpy(np.exp(rng.uniform(low, high, len(u)))).float()

        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        noise = torch.randn(u[:, 0].shape, dtype=u.dtype, generator=generator)
        noise *= math.sqrt(2) if u.is_complex() else 1  # unit variance in each real channel
        start_noise = levels(model.finetune.start_noise).view(-1, *[1] * (noise.ndim - 1)) * noise
        sigma, weight = levels(model.dsm.noise), torch.ones(len(u))
        if (spread := model.dsm.spread) > 1:
            sizes = levels((1 / spread, spread))
            noise *= torch.stack([size * self._envelope(rng) for size in sizes])[:, None]
            weight = noise.abs().square().flatten(1).mean(1).float() ** _EVENING_OUT
        return {
            "frames": windows,
            "values": values,
            "sigma": sigma,
            "noise": noise,
            "weight": weight,
            "start_noise": start_noise,
            "skipped": (common or 0) * steps / frames,
        }

    def _envelope(self, rng: np.random.Generator) -> Tensor:
        """[*space]: 1 everywhere or, as often, one Gaussian burst."""
        grid = self.problem.grid
        if rng.uniform() < 0.5:
            return torch.ones(grid.points)
        width, exponent = np.exp(rng.uniform(*np.log(_BURST_WIDTHS))), torch.zeros(())
        for x, length in zip(grid.coordinates(), grid.length, strict=True):
            exponent = exponent - (((x / length - rng.uniform()) % 1 - 0.5) / width).square()
        return exponent.exp().clamp(min=_BURST_FLOOR).float()

    def _window(
        self, rng: np.random.Generator, places: Sequence[int], first: int, stride: int, spans: int
    ) -> Tensor:
        train = self.train
        place = places[int(rng.integers(len(places)))]
        u = train.source.read(
            train.samples[place], range(first, first + stride * spans + 1, stride)
        )
        if train.given.fixed:
            u = packed(with_fixed(self.problem, train.given[[place] * len(u)].fixed), u)
        return random_image(self.problem, u, rng)


def random_image(problem: Problem, u: Tensor, rng: np.random.Generator) -> Tensor:
    """States [frame, channel, *space] under one of the problem's symmetries."""
    equation, grid = problem.equation, problem.grid
    for dim in equation.shift_dims(grid):
        u = u.roll(int(rng.integers(grid.points[dim])), dim)
    for axis in mirror_axes(equation, grid):
        u = mirrored(equation, u, axis) if rng.uniform() < 0.5 else u
    return swapped(equation, u) if swaps_axes(equation, grid) and rng.uniform() < 0.5 else u
