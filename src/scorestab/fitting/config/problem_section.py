"""The section `problem` as the parser reads it, from which a `Problem` is made.

The lines under `Args:` are what `fit --help` and the manual's page of config keys show.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from scorestab.data.config import Data
from scorestab.equations import Equation, Unknown
from scorestab.errors import InputError
from scorestab.fitting.config.from_data import mesh_of_files
from scorestab.grid import Domain, Grid, Mesh
from scorestab.grid.boundaries import Boundary


@dataclass(kw_only=True)
class GridSection:
    """A uniform grid in one to three dimensions, or a mesh.

    Args:
        mesh: The file of a mesh, beside the config or in the current folder. It takes the place
            of `points`, `length`, `origin` and `boundary`. With neither `mesh` nor `points`, the
            mesh is that of the first file in `data.path`.
        points: The number of points or cells, or a list with one for each axis. A periodic axis
            leaves out its end point.
        length: The extent, for all axes or for each.
        origin: Where each axis starts: at its first point or, for cells, at its first face.
        boundary: `periodic`, `wall`, `outflow`, {value: v}, {gradient: g}, {value: v, transfer: h},
            or `solver` for whatever your own step does there. Or a mapping to those from x, x-,
            x+, y … z+ and *.
        centring: `cell` for cell averages, `node` for point values. By default `cell`, unless
            every axis is periodic. On a mesh the default is `node`.
    """

    mesh: str | None = None
    points: int | Sequence[int] | None = None
    length: float | Sequence[float] = 1.0
    origin: float | Sequence[float] = 0.0
    boundary: Boundary = "periodic"
    centring: Literal["cell", "node"] | None = None

    def domain(self, data: Data) -> Domain:
        """Make the grid, or read the mesh from its own file or from those of the `data`."""
        if self.points is not None and self.mesh is None:
            return Grid(self.points, self.length, self.origin, self.boundary, self.centring)
        if self.mesh is None:
            mesh = self._mesh_of(data)
        else:
            mesh = Mesh.read(self.mesh, centring=self.centring or "node")
        unstated = GridSection()
        for key in ("points", "length", "origin", "boundary"):
            if getattr(self, key) != getattr(unstated, key):
                raise InputError(
                    f"problem.grid.{key} is for a uniform grid, and cannot go with a mesh. Leave "
                    "one of them out."
                )
        return mesh

    def _mesh_of(self, data: Data) -> Mesh:
        mesh = mesh_of_files(data.path, data) if data.path else None
        if mesh is None:
            raise InputError(
                "Set problem.grid.points, or problem.grid.mesh. To `scorestab.fit`, give `grid`."
            )
        return Mesh(mesh.points, mesh.cells, centring=self.centring) if self.centring else mesh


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
