"""Grids and meshes, and calculus on them."""

from scorestab.grid.domain import Domain
from scorestab.grid.fourier import Fourier
from scorestab.grid.grid import MAX_POINTS, Grid, require_grid
from scorestab.grid.halo import Halo
from scorestab.grid.mesh import MAX_NODES, Mesh
from scorestab.grid.resampling import resample
from scorestab.grid.tensors import in_double

__all__ = [
    "MAX_NODES",
    "MAX_POINTS",
    "Domain",
    "Fourier",
    "Grid",
    "Halo",
    "Mesh",
    "in_double",
    "require_grid",
    "resample",
]
