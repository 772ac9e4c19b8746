"""Training batches. Each depends only on the seed, the step and the rank."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from scorestab.data.splits import TrainingSet
from scorestab.equations.base import mirror_axes, mirrored
from scorestab.problem import Problem
from scorestab.training.plan import Plan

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
    return (frames, common) if frames < train.frames else None


@dataclass
class Batches(Dataset[Batch]):
    """The batch for each step, with its random numbers.

    A batch has `frames` [sample, frame, channel, *space], `sigma`, `weight` and `noise` for score
    matching, and `start_noise` for fine-tuning. Noise levels are in units of the data's scale.
    Where the step depends on time, all windows begin at one frame, whose `time` the batch has too.
    """

    train: TrainingSet
    problem: Problem
    plan: Plan
    seed: int
    rank: int
    timed: bool = False

    def __getitem__(self, step: int) -> Batch:
        rng = np.random.default_rng([self.seed, step, self.rank])
        model, (stage, _) = self.plan.model, self.plan.stage(step)
        frames, steps = span(self.train, model.finetune.interval) or (1, 1)
        if self.plan.finetuning(step):
            spans = math.ceil(self.plan.unroll(step) * model.finetune.interval / steps)
        else:
            spans = int(model.network.previous)
        spans = min(spans, (self.train.frames - 1) // frames)
        common = self._first_frame(rng, frames * spans) if self.timed else None
        u = torch.stack([self._window(rng, frames, spans, common) for _ in range(stage.batch)])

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
            "frames": u,
            "sigma": sigma,
            "noise": noise,
            "weight": weight,
            "start_noise": start_noise,
            "time": self.train.start + (common or 0) * steps / frames * self.problem.dt,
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

    def _first_frame(self, rng: np.random.Generator, length: int) -> int:
        return int((self.train.frames - length) * rng.uniform() ** self.plan.model.finetune.early)

    def _window(
        self, rng: np.random.Generator, stride: int, spans: int, first: int | None
    ) -> Tensor:
        train, grid = self.train, self.problem.grid
        first = self._first_frame(rng, stride * spans) if first is None else first
        sample = train.samples[int(rng.integers(len(train.samples)))]
        u = train.source.read(sample, range(first, first + stride * spans + 1, stride))
        for dim in self.problem.equation.shift_dims(grid):
            u = u.roll(int(rng.integers(grid.points[dim])), dim)
        for axis in mirror_axes(self.problem.equation, grid):
            u = mirrored(self.problem.equation, u, axis) if rng.uniform() < 0.5 else u
        return u
