"""Initial conditions that the shipped correctors were not trained on, from odd to absurd."""

from dataclasses import dataclass, replace

import torch
from numpy.random import Generator
from torch import Tensor

from scorestab import Grid
from scorestab.initial import (
    Box,
    Cosine,
    EulerRegions,
    Gaussian,
    InitialCondition,
    KdVSolitons,
    Mixture,
    NLSSolitons,
    Noise,
    PDEBench,
    RandomModes,
    ShallowWaterRegions,
    TwoBoxes,
)

ANY_PHASE = (0, 6.2832)


@dataclass
class Sum(InitialCondition):
    """The sum of one draw from each term, times a factor whose logarithm is uniform."""

    terms: list[InitialCondition]
    factor: tuple[float, float] = (1, 1)

    def draw(self, grid: Grid, rng: Generator) -> Tensor:
        low, high = self.factor
        factor = low * (high / low) ** rng.uniform()
        return factor * sum(term.draw(grid, rng) for term in self.terms)


@dataclass
class Modulated(InitialCondition):
    """A draw with every channel times 1 + `by`, which keeps a fluid's velocity and temperature."""

    base: InitialCondition
    by: InitialCondition

    def draw(self, grid: Grid, rng: Generator) -> Tensor:
        return self.base.draw(grid, rng) * (1 + self.by.draw(grid, rng))


@dataclass
class Complex(InitialCondition):
    """A real draw, as a complex field."""

    base: InitialCondition

    def draw(self, grid: Grid, rng: Generator) -> Tensor:
        return self.base.draw(grid, rng).to(torch.complex128)


def _waves(modes: range) -> InitialCondition:
    return Mixture(families=[Cosine(mode=n, amplitude=(0.3, 1), phase=ANY_PHASE) for n in modes])


def _modes(highest: range, **settings: tuple[float, float]) -> InitialCondition:
    return Mixture(families=[RandomModes(highest=n, **settings) for n in highest])


def distributions(name: str, usual: InitialCondition) -> list[InitialCondition]:
    """Return the unfamiliar distributions for a shipped corrector, given its `usual` one.

    The checks were chosen on those at even places, with other seeds.
    """
    if name in ("advection", "burgers"):
        return [
            _waves(range(9, 60)),
            Sum([usual, Noise(amplitude=(0.02, 0.3))]),
            Box(start=(0, 1), width=(0.02, 0.5), amplitude=(0.2, 1.5)),
            TwoBoxes(start=(0, 1), width=(0.02, 0.2), gap=(0, 0.2)),
            Gaussian(centre=(0, 1), width=(0.003, 0.02), amplitude=(0.3, 2)),
            Modulated(Gaussian(centre=(0, 1), width=(0.05, 0.2)), _waves(range(15, 50))),
            _modes(range(10, 70), amplitude=(0.3, 2)),
            PDEBench(highest=24),
            Sum([usual], (0.002, 5)),
            Sum([_waves(range(5, 30)), RandomModes(amplitude=0.1, mean=(-3, 3))]),
        ]
    if name == "kdv":
        return [
            _waves(range(3, 20)),
            Gaussian(centre=(0, 2), width=(0.02, 0.3), amplitude=(-2, 2)),
            KdVSolitons(first_amplitude=(1, 5), second_amplitude=(0.3, 2), centre=(0, 2)),
            Sum([usual, Noise(amplitude=(0.02, 0.3))]),
            _modes(range(5, 25), amplitude=(0.5, 2)),
            Box(start=(0, 2), width=(0.2, 1), amplitude=(0.3, 1.2)),
            Sum([usual], (0.05, 1.8)),
            RandomModes(highest=3, amplitude=(0.3, 1), mean=(-1.5, 1.5)),
        ]
    if name == "nls":
        assert isinstance(usual, NLSSolitons)
        return [
            replace(usual, first_wavenumber=(0.7, 2)),
            replace(usual, first_wavenumber=(-1.2, -0.3), second_wavenumber=(-0.8, 0.8)),
            replace(usual, amplitude=(0.3, 1.6)),
            Sum([usual, replace(usual, centre=50.0, separation=(8, 15))]),
            replace(usual, separation=(1, 8)),
            Sum([usual, Noise(amplitude=(0.01, 0.2))]),
            Sum([usual], (0.4, 1.5)),
            Complex(_modes(range(2, 20), amplitude=(0.2, 1))),
            Complex(Gaussian(centre=(0, 60), width=(0.5, 5), amplitude=(0.4, 1.3))),
            Modulated(usual, _waves(range(5, 40))),
        ]
    assert isinstance(usual, EulerRegions | ShallowWaterRegions)
    violent = (
        replace(usual, density_ratio=1e3, pressure_ratio=1e7, mach=8.0)
        if isinstance(usual, EulerRegions)
        else replace(usual, depth_ratio=200.0, froude=3.0)
    )
    return [
        violent,
        Modulated(usual, Noise(amplitude=(0.1, 0.8))),
        replace(usual, speed=(1.6, 4)),
        replace(usual, speed=(0.05, 0.4)),
        Modulated(usual, _modes(range(10, 28), amplitude=(0.3, 0.9))),
        replace(usual, regions=25),
    ]
