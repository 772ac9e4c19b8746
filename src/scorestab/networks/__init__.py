"""The networks, and the wrappers that give them units, symmetry and conservation."""

from scorestab.equations import Equation
from scorestab.grid import Grid
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator
from scorestab.networks.denoiser import Denoiser
from scorestab.networks.fluxes import FluxDenoiser
from scorestab.problem.ranges import Ranges

__all__ = ["Architecture", "Denoiser", "NoiseEstimator", "build_denoiser"]


def build_denoiser(
    equation: Equation, grid: Grid, architecture: Architecture, ranges: Ranges | None = None
) -> NoiseEstimator:
    kind = FluxDenoiser if architecture.kind == "local" else Denoiser
    return kind(equation, grid, architecture, ranges)
