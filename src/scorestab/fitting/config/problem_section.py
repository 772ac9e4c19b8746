"""The section `problem` as the parser reads it, from which a `Problem` is made.

The lines under `Args:` are what `fit --help` and the manual's page of config keys show.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from scorestab.equations import Equation, Unknown
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.grid.boundaries import Boundary


@dataclass(kw_only=True)
class GridSection:
    """A uniform grid in one to three dimensions. A periodic axis leaves out its end point.

    Args:
        points: The number of points or cells, or a list with one for each axis.
        length: The extent, for all axes or for each.
        origin: Where each axis starts: at its first point or, for cells, at its first face.
        boundary: `periodic`, `wall`, `outflow`, {value: v}, {gradient: g}, {value: v, transfer: h},
            or `solver` for whatever your own step does there. Or a mapping to those from x, x-,
            x+, y … z+ and *.
        centring: `cell` for cell averages, `node` for point values. By default `cell`, unless
            every axis is periodic.
    """

    points: int | Sequence[int] | None = None
    length: float | Sequence[float] = 1.0
    origin: float | Sequence[float] = 0.0
    boundary: Boundary = "periodic"
    centring: Literal["cell", "node"] | None = None

    def domain(self) -> Grid:
        """Make the grid."""
        if self.points is None:
            raise InputError("The config needs problem.grid.points.")
        return Grid(self.points, self.length, self.origin, self.boundary, self.centring)


@dataclass(kw_only=True)
class ProblemSection:
    """An equation on a grid or a mesh, at the time step that the user wants.

    Args:
        equation: The PDE. Leave it out when there is only data and a solver.
        grid: The solver's grid or mesh.
        dt: The solver's time step.
        precision: The solver's floating-point type. Reference solutions use float64.
    """

    equation: Equation = field(default_factory=Unknown)
    grid: GridSection = field(default_factory=GridSection)
    dt: float
    precision: Literal["float32", "float64"] = "float32"
