"""Choosing the raster's spacing from the training data."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from scorestab.grid import Mesh

# The steepest slopes are those that this share of the edges stay below, so that noise is left out.
_STEEP = 0.99
# The raster resolves those slopes if a field changes by this share of its size from point to point.
_CHANGE_OF_A_SPACING = 0.4
_COARSEST = 4  # times the meshes' spacing. Beyond that the raster would blur too much


def raster_spacing(meshes: Sequence[Mesh], surveys: Sequence[Tensor]) -> float:
    """The spacing that resolves the solutions, kept to 1 to 4 times the meshes' typical one.

    A coarser raster costs less, and lets the network see further.

    Args:
        meshes: Those of training.
        surveys: States [frame, channel, value] on each, in units of their channels' sizes.
    """
    of_meshes = float(np.mean([_spacing_by_volume(mesh) for mesh in meshes]))
    slope = np.mean([_steep_slope(mesh, u) for mesh, u in zip(meshes, surveys, strict=True)])
    of_solutions = _CHANGE_OF_A_SPACING / slope if slope else np.inf
    return float(np.clip(of_solutions, of_meshes, _COARSEST * of_meshes))


def _spacing_by_volume(mesh: Mesh) -> float:
    """The spacing at a typical place. In a graded mesh it is above `mesh.spacing`."""
    relative = (mesh.volumes / mesh.volumes.mean()) ** (1 / mesh.ndim)
    return mesh.spacing[0] * np.average(relative, weights=mesh.volumes)


def _steep_slope(mesh: Mesh, u: Tensor) -> float:
    """One of the steepest slopes along an edge, of the channel that has the steepest."""
    if not len(mesh.edges):
        return 0.0
    lengths = sum(mesh.differences(x)[0].square() for x in mesh.coordinates()) ** 0.5
    slopes = mesh.differences(u.cpu())[0].abs() / lengths
    return np.quantile(slopes.numpy(), _STEEP, axis=(0, 2)).max()
