"""Making the denoiser that an architecture calls for, untrained or from stored weights."""

import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.grid import Domain, Mesh
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator
from scorestab.networks.denoiser import Denoiser
from scorestab.networks.fluxes import FluxDenoiser
from scorestab.networks.increments import IncrementDenoiser
from scorestab.networks.meshes import MeshDenoiser
from scorestab.problem.ranges import Ranges


def build_denoiser(
    equation: Equation, grid: Domain, architecture: Architecture, ranges: Ranges | None = None
) -> NoiseEstimator:
    """Make an untrained denoiser. Its weights are drawn from PyTorch's global generator."""
    denoiser_class: type[NoiseEstimator] = Denoiser
    if isinstance(grid, Mesh):
        denoiser_class = MeshDenoiser
    elif architecture.local:
        denoiser_class = IncrementDenoiser if architecture.predicts == "increment" else FluxDenoiser
    return denoiser_class(equation, grid, architecture, ranges)


def restore_denoiser(
    equation: Equation,
    grid: Domain,
    architecture: Architecture,
    ranges: Ranges,
    weights: dict[str, Tensor],
) -> NoiseEstimator:
    """Make a frozen denoiser with stored weights, leaving the caller's random numbers alone.

    Raises:
        ValueError: The architecture needs more weights than there are. This is found before the
            layers are made, since a damaged file could otherwise ask for all the memory.
        RuntimeError: The weights do not fit the architecture.
    """
    if architecture.fewest_weights > sum(weight.numel() for weight in weights.values()):
        raise ValueError("it declares a larger network than it holds")
    with torch.random.fork_rng(devices=[]):
        denoiser = build_denoiser(equation, grid, architecture, ranges)
    denoiser.load_state_dict(weights)
    return denoiser.requires_grad_(False)
