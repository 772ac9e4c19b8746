"""Pairs of solitons, for the Korteweg–de Vries and the nonlinear Schrödinger equations."""

import math
from dataclasses import dataclass

from numpy.random import Generator
from torch import Tensor

from scorestab.grid import Domain
from scorestab.initial.base import InitialCondition, Range, offset, uniform


@dataclass(kw_only=True)
class KdVSolitons(InitialCondition):
    """Two KdV solitons A sech²((x - centre) / w), where w = √(12 dispersion / A).

    Args:
        first_amplitude: A of the first soliton.
        second_amplitude: A of the second.
        centre: The position of the first.
        separation: How far to its right the second lies.
        dispersion: The equation's coefficient of that name.
    """

    first_amplitude: Range = 2.0
    second_amplitude: Range = 1.0
    centre: Range = 0.5
    separation: Range = 0.8
    dispersion: float = 0.022**2

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        def soliton(centre: float, amplitude: float) -> Tensor:
            width = math.sqrt(12 * self.dispersion / amplitude)
            return amplitude / (offset(grid, centre) / width).cosh().square()

        centre = uniform(self.centre, rng)
        first = soliton(centre, uniform(self.first_amplitude, rng))
        centre += uniform(self.separation, rng)
        return first + soliton(centre, uniform(self.second_amplitude, rng))


@dataclass(kw_only=True)
class NLSSolitons(InitialCondition):
    """Two NLS solitons A sech(A z / √2) exp(i (k z + phase)), where z = x - centre.

    Each draws its own amplitude and phase. The defaults are Gal, Haber and Ascher's pair.

    Args:
        amplitude: A, the height of a soliton.
        first_wavenumber: k of the first soliton, which sets its speed.
        second_wavenumber: k of the second.
        centre: The position of the first.
        separation: How far to its right the second lies.
        phase: The phase at a soliton's centre, in radians.
    """

    amplitude: Range = 1.0
    first_wavenumber: Range = 0.5
    second_wavenumber: Range = 0.05
    centre: Range = 0.0
    separation: Range = 25.0
    phase: Range = 0.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        def soliton(centre: float, wavenumber: float) -> Tensor:
            z, amplitude = offset(grid, centre), uniform(self.amplitude, rng)
            carrier = (1j * (wavenumber * z + uniform(self.phase, rng))).exp()
            return amplitude / (amplitude * z / math.sqrt(2)).cosh() * carrier

        centre = uniform(self.centre, rng)
        first = soliton(centre, uniform(self.first_wavenumber, rng))
        centre += uniform(self.separation, rng)
        return first + soliton(centre, uniform(self.second_wavenumber, rng))
