"""Waves, sums of waves, and noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from scorestab.grid import Domain
from scorestab.initial.base import InitialCondition, Range, uniform


@dataclass(kw_only=True)
class Cosine(InitialCondition):
    """A cosine wave: amplitude cos(2π mode x / length + phase).

    Args:
        mode: The number of periods in the domain.
        amplitude: The height of a crest.
        phase: The phase at x = 0, in radians.
    """

    mode: int = 1
    amplitude: Range = 1.0
    phase: Range = 0.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        angle = 2 * math.pi * self.mode * grid.coordinates()[0] / grid.length[0]
        return uniform(self.amplitude, rng) * (angle + uniform(self.phase, rng)).cos()


@dataclass(kw_only=True)
class Sine(InitialCondition):
    """A sine wave: amplitude sin(2π mode x / length). By default sin 4πx on the unit interval.

    Args:
        mode: The number of periods in the domain.
        amplitude: The height of a crest.
    """

    mode: int = 2
    amplitude: Range = 1.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        return Cosine(mode=self.mode, amplitude=self.amplitude, phase=-math.pi / 2).draw(grid, rng)


@dataclass(kw_only=True)
class RandomModes(InitialCondition):
    """Gaussian random Fourier modes up to `highest`.

    Args:
        highest: The largest mode number.
        amplitude: The largest magnitude, before `mean` is added.
        mean: The field's mean.
    """

    highest: int = 4
    amplitude: Range = 1.0
    mean: Range = 0.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        # Drawn mode by mode, so that one seed gives the same shape on every grid.
        numbers = torch.arange(-self.highest, self.highest + 1, dtype=torch.float64)
        modes = torch.cartesian_prod(*[numbers] * grid.ndim).reshape(-1, grid.ndim)
        modes = modes[(modes.norm(dim=1) > 0) & (modes.norm(dim=1) <= self.highest)]
        position = torch.stack(torch.broadcast_tensors(*grid.coordinates()), dim=-1)
        angles = 2 * math.pi * (position / position.new_tensor(grid.length)) @ modes.T
        cosines, sines = torch.from_numpy(rng.normal(size=(2, len(modes))))
        u = angles.cos() @ cosines + angles.sin() @ sines
        return uniform(self.amplitude, rng) * u / u.abs().max() + uniform(self.mean, rng)


@dataclass(kw_only=True)
class Noise(InitialCondition):
    """Independent, uniform values at each point.

    Args:
        amplitude: The most by which a point differs from `mean`.
        mean: The middle of the values.
    """

    amplitude: Range = 0.1
    mean: Range = 0.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        mean, amplitude = uniform(self.mean, rng), uniform(self.amplitude, rng)
        return torch.from_numpy(mean + amplitude * rng.uniform(-1, 1, grid.shape))


@dataclass(kw_only=True)
class PDEBench(InitialCondition):
    """PDEBench's 1D distribution: two random sines and a constant; at times rectified or windowed.

    Args:
        highest: Mode numbers are drawn from 1 to this. A repeated draw doubles the number.
        peak: Add a constant that brings the largest magnitude to this, to draw the rare fast flows.
    """

    highest: int = 4
    peak: Range | None = None

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        x = (grid.coordinates()[0] - grid.origin[0]) / grid.length[0]
        draws = np.bincount(rng.integers(self.highest, size=2), minlength=self.highest)
        # A mode that was not drawn has the number 0, which is where the constant comes from.
        modes = torch.from_numpy(draws * np.arange(1, self.highest + 1))
        amplitudes, phases = torch.from_numpy(rng.uniform(size=(2, self.highest)))
        u = (2 * math.pi * (x[:, None] * modes + phases)).sin() @ amplitudes
        # The chances and the window's shape below are part of PDEBench's definition.
        if rng.uniform() < 0.1:
            u = u.abs()
        if rng.uniform() < 0.5:
            u = -u
        if rng.uniform() < 0.1:
            left, right = rng.uniform(0.1, 0.45), rng.uniform(0.55, 0.9)
            u = u * (((x - left) / 0.01).tanh() - ((x - right) / 0.01).tanh()) / 2
        if self.peak is not None:
            extreme = u[u.abs().argmax()]
            u = u - extreme + extreme.sign() * uniform(self.peak, rng)
        return u


@dataclass(kw_only=True)
class Circle(InitialCondition):
    """Two channels, radius (cos angle, sin angle), the same at every point.

    Args:
        radius: The distance of the state from zero.
        angle: Its angle from the first channel, in radians.
    """

    radius: Range = 1.0
    angle: Range = 0.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        angle = torch.full(grid.shape, uniform(self.angle, rng), dtype=torch.float64)
        return uniform(self.radius, rng) * torch.stack([angle.cos(), angle.sin()])
