"""Networks, and the denoisers that give them units, symmetry and conservation.

A denoiser is a `NoiseEstimator`. Grids have three: `Denoiser` for a network that sees the whole
field, `FluxDenoiser` for a local one that keeps totals, and `IncrementDenoiser` for one that
need not. Meshes have `MeshDenoiser`.

Only `Network` is public. The other names here are for scorestab itself.
"""

from scorestab.networks.architecture import Architecture as Architecture
from scorestab.networks.base import NoiseEstimator as NoiseEstimator
from scorestab.networks.building import build_denoiser as build_denoiser
from scorestab.networks.building import restore_denoiser as restore_denoiser
from scorestab.networks.denoiser import Denoiser as Denoiser
from scorestab.networks.network import Network

__all__ = ["Network"]
