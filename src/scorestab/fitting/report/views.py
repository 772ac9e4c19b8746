"""How the report sees a domain: as a plane for its images, and as a line for its profiles."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from scorestab.grid import Domain, Grid, Mesh

# A mesh is sampled a little more finely than the page can show, whatever its own size.
_SAMPLES_OF_A_LINE, _SAMPLES_OF_A_PLANE = 1500, 300**2


class View(ABC):
    """A line along x through the middle of a domain and, unless that is 1D, a plane of x and y.

    Attributes:
        x: The ascending positions along the line.
    """

    x: np.ndarray

    @abstractmethod
    def along_line(self, u: np.ndarray) -> np.ndarray:
        """One channel's values [..., *space] at `x`, with NaN outside the domain."""

    @abstractmethod
    def draw_plane(self, ax: Axes, u: np.ndarray, **style: Any) -> ScalarMappable:
        """Draw one channel's values [*space] as an image, in the colours that `style` gives."""


def view_of(domain: Domain) -> View:
    """The view that suits a grid or a mesh."""
    if isinstance(domain, Mesh):
        return _MeshView(domain)
    assert isinstance(domain, Grid)
    return _GridView(domain)


class _GridView(View):
    """A grid's own points. In 3D, the values come already cut to the middle plane in z."""

    def __init__(self, grid: Grid) -> None:
        self._coordinates = [axis.flatten().numpy() for axis in grid.coordinates()[:2]]
        self.x = self._coordinates[0]

    def along_line(self, u: np.ndarray) -> np.ndarray:
        return u if len(self._coordinates) == 1 else u[..., u.shape[-1] // 2]

    def draw_plane(self, ax: Axes, u: np.ndarray, **style: Any) -> ScalarMappable:
        ax.set_aspect("equal")
        return ax.pcolormesh(*self._coordinates, u.T, **style)


class _MeshView(View):
    """A mesh's values, interpolated to evenly spaced points. That serves every kind of cell."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.x = self._centres(axis=0, count=_SAMPLES_OF_A_LINE)

    def along_line(self, u: np.ndarray) -> np.ndarray:
        matrix, inside = self._line
        return np.where(inside, u @ matrix.T, np.nan)

    def draw_plane(self, ax: Axes, u: np.ndarray, **style: Any) -> ScalarMappable:
        matrix, inside = self._plane
        (left, bottom, *_), (width, height, *_) = self._mesh.origin, self._mesh.length
        extent = left, left + width, bottom, bottom + height
        place: dict[str, Any] = {"extent": extent, "origin": "lower"}
        image = ax.imshow((matrix @ u).reshape(inside.shape), **place, **style)
        if not inside.all():  # the outline tells a hole from a field that is white at zero
            ax.contourf(inside.astype(float), [-1, 0.5], colors="white", **place)
            ax.contour(inside.astype(float), [0.5], colors="black", linewidths=0.5, **place)
        return image

    @cached_property
    def _line(self) -> tuple[Any, np.ndarray]:
        """The sparse matrix that samples the line, and which samples lie in the mesh."""
        return self._interpolation(self.x)

    @cached_property
    def _plane(self) -> tuple[Any, np.ndarray]:
        """The sparse matrix that samples the plane, and which samples [y, x] lie in the mesh."""
        width, height = self._mesh.length[:2]
        pixel = math.sqrt(width * height / _SAMPLES_OF_A_PLANE)
        x = self._centres(axis=0, count=math.ceil(width / pixel) + 1)
        y = self._centres(axis=1, count=math.ceil(height / pixel) + 1)
        return self._interpolation(*np.meshgrid(x, y))

    def _centres(self, axis: int, count: int) -> np.ndarray:
        """The centres of that many equal parts of the mesh's extent along an axis."""
        return self._mesh.origin[axis] + self._mesh.length[axis] * (np.arange(count) + 0.5) / count

    def _interpolation(self, *coordinates: np.ndarray) -> tuple[Any, np.ndarray]:
        """Interpolate to points with these first coordinates, which are otherwise in the middle."""
        others = self._middle(first_axis=len(coordinates))
        where = np.stack(np.broadcast_arrays(*coordinates, *others), axis=-1)
        matrix, inside = self._mesh.interpolation(where.reshape(-1, self._mesh.ndim))
        return matrix, inside.reshape(where.shape[:-1])

    def _middle(self, first_axis: int) -> np.ndarray:
        """The coordinates, from that axis on, of the cell that is nearest to the box's middle.

        A cut through the very middle might miss a mesh of several pieces.
        """
        mesh = self._mesh
        centres = mesh.points[:, first_axis:][mesh.cells].mean(1)
        middle = np.add(mesh.origin, np.divide(mesh.length, 2))[first_axis:]
        return centres[np.linalg.norm(centres - middle, axis=1).argmin()]
