"""Training batches. Each depends only on the seed, the step and the rank."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from scorestab.data.splits import TrainingSet
from scorestab.problem import Problem
from scorestab.training.plan import Plan

Batch = dict[str, Tensor]


def span(train: TrainingSet, interval: int) -> tuple[int, int] | None:
    """The fewest (frames, steps) after which a frame and a correction coincide, if any do."""
    if train.alignment is None:
        return None
    frames, steps = train.alignment
    common = math.lcm(steps, interval)
    frames *= common // steps
    return (frames, common) if frames < train.frames else None


@dataclass
class Batches(Dataset[Batch]):
    """The batch for each step, with its random numbers.

    A batch has `frames` [sample, frame, channel, *space], `sigma` [sample] and `noise` for score
    matching, and `start_noise` for fine-tuning. Noise levels are in units of the data's scale.
    """

    train: TrainingSet
    problem: Problem
    plan: Plan
    seed: int
    rank: int

    def __getitem__(self, step: int) -> Batch:
        rng = np.random.default_rng([self.seed, step, self.rank])
        model, (stage, _) = self.plan.model, self.plan.stage(step)
        frames, steps = span(self.train, model.finetune.interval) or (1, 1)
        if self.plan.finetuning(step):
            spans = math.ceil(self.plan.unroll(step) * model.finetune.interval / steps)
        else:
            spans = int(model.network.previous)
        spans = min(spans, (self.train.frames - 1) // frames)
        u = torch.stack([self._window(rng, frames, spans) for _ in range(stage.batch)])

        def levels(bounds: tuple[float, float]) -> Tensor:
            low, high = np.log(sorted(bounds))
            return torch.from_numpy(np.exp(rng.uniform(low, high, len(u)))).float()

        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        noise = torch.randn(u[:, 0].shape, dtype=u.dtype, generator=generator)
        noise *= math.sqrt(2) if u.is_complex() else 1  # unit variance in each real channel
        start_noise = levels(model.finetune.start_noise).view(-1, *[1] * (noise.ndim - 1)) * noise
        return {
            "frames": u,
            "sigma": levels(model.dsm.noise),
            "noise": noise,
            "start_noise": start_noise,
        }

    def _window(self, rng: np.random.Generator, stride: int, spans: int) -> Tensor:
        train, grid = self.train, self.problem.grid
        starts = train.frames - stride * spans
        first = int(starts * rng.uniform() ** self.plan.model.finetune.early)
        sample = train.samples[int(rng.integers(len(train.samples)))]
        u = train.source.read(sample, range(first, first + stride * spans + 1, stride))
        for dim in self.problem.equation.shift_dims(grid):
            u = u.roll(int(rng.integers(grid.points[dim])), dim)
        return u
