"""Grids, and calculus on them."""

from scorestab.grid.fourier import Fourier
from scorestab.grid.grid import MAX_POINTS, Grid
from scorestab.grid.halo import Halo
from scorestab.grid.resampling import resample
from scorestab.grid.tensors import in_double

__all__ = ["MAX_POINTS", "Fourier", "Grid", "Halo", "in_double", "resample"]
