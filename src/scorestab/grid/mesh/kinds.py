"""The kinds of cell, each as a unit cell with its shape functions.

Positions in a unit cell are called local, and come as [ndim, point].
"""

import math
from abc import ABC, abstractmethod
from itertools import combinations, permutations, product

import numpy as np

_VTK_CUBE = "000 100 110 010 001 101 111 011"


class CellKind(ABC):
    """A unit cell, with its corners in the order in which a mesh lists them.

    Args:
        name: What messages call it.
        corners: Each corner's coordinates as a word of digits, such as "00 10 01".

    Attributes:
        corners: Those coordinates, as [corner, ndim].
        volume: The unit cell's volume.
        is_affine: Whether every cell is a linear image of the unit cell, plus a shift.
        edges: The corners of each edge, as [edge, 2].
        faces: The corners of each face, as [face, corner].
        vtk_order: The corners to take in turn for VTK's order.
        quadrature: Local points of equal weight, which integrate two shape functions' product.
    """

    volume: float
    is_affine: bool
    edges: np.ndarray
    faces: np.ndarray
    vtk_order: np.ndarray
    quadrature: np.ndarray

    def __init__(self, name: str, corners: str) -> None:
        self.name = name
        self.corners = _digits(corners)
        self.ndim = self.corners.shape[1]

    @abstractmethod
    def shape_functions(self, local: np.ndarray) -> np.ndarray:
        """The weight of each corner at local positions, as [corner, point]."""

    @abstractmethod
    def gradients(self, local: np.ndarray) -> np.ndarray:
        """The derivatives of the shape functions, as [ndim, corner, point]."""

    @abstractmethod
    def depth(self, local: np.ndarray) -> np.ndarray:
        """How far inside the unit cell each position lies. It is negative outside."""

    @abstractmethod
    def subdivided(self, parts: int) -> np.ndarray:
        """Cut each edge in equal parts, and give the small cells as [cell, corner, ndim].

        Their coordinates are whole numbers from 0 to `parts`. All keep the cell's orientation.
        """


class Simplex(CellKind):
    """An interval, a triangle or a tetrahedron, on which values are linear."""

    is_affine = True

    def __init__(self, name: str, corners: str) -> None:
        super().__init__(name, corners)
        count = self.ndim + 1
        self.volume = 1 / math.factorial(self.ndim)
        self.edges = np.array(list(combinations(range(count), 2)))
        self.faces = np.array(list(combinations(range(count), self.ndim)))
        self.vtk_order = np.arange(count)
        # The rule of second degree: the corners, drawn towards the centre.
        self.quadrature = 1 / count + (self.corners.T - 1 / count) / math.sqrt(count + 1)

    def shape_functions(self, local: np.ndarray) -> np.ndarray:
        return np.vstack([1 - local.sum(0), local])

    def gradients(self, local: np.ndarray) -> np.ndarray:
        slopes = np.hstack([-np.ones((self.ndim, 1)), np.eye(self.ndim)])
        return np.broadcast_to(slopes[..., None], (*slopes.shape, local.shape[1]))

    def depth(self, local: np.ndarray) -> np.ndarray:
        return self.shape_functions(local).min(0)

    def subdivided(self, parts: int) -> np.ndarray:
        # Freudenthal's rule: cut a lattice of cubes into simplices, keep those in which
        # x ≥ y ≥ z, and shear that region onto the unit cell. Each face is cut the same way
        # whatever the order of its corners, so neighbouring cells agree.
        cut = (_lattice(parts, self.ndim)[:, None, None] + _paths(self.ndim)).reshape(
            -1, *self.corners.shape
        )
        sheared = -np.diff(cut, append=0)
        cells = sheared[(sheared >= 0).all((1, 2))]
        inverted = np.linalg.det(cells[:, 1:] - cells[:, :1]) < 0
        if inverted.any():
            cells[inverted, :3] = cells[inverted, 2::-1]
        return cells


class Box(CellKind):
    """A quadrilateral or a hexahedron, on which values are linear along each local axis."""

    is_affine = False
    volume = 1.0

    def __init__(self, name: str, corners: str) -> None:
        super().__init__(name, corners)
        steps_apart = np.abs(self.corners[:, None] - self.corners).sum(2)
        self.edges = np.argwhere(np.triu(steps_apart == 1))
        in_tensor_order = self._numbers(_lattice(2, self.ndim))
        sides = product(self.corners[in_tensor_order].T, (0, 1))
        self.faces = np.array([in_tensor_order[along == end] for along, end in sides])
        self.vtk_order = self._numbers(_digits(_VTK_CUBE)[: len(self.corners), : self.ndim])
        self.quadrature = 0.5 + (self.corners.T - 0.5) / math.sqrt(3)  # Gauss's two points

    def shape_functions(self, local: np.ndarray) -> np.ndarray:
        return self._factors(local).prod(0)

    def gradients(self, local: np.ndarray) -> np.ndarray:
        factors, signs = self._factors(local), 2 * self.corners.T[..., None] - 1
        return signs * np.stack([np.delete(factors, axis, 0).prod(0) for axis in range(self.ndim)])

    def depth(self, local: np.ndarray) -> np.ndarray:
        return np.minimum(local, 1 - local).min(0)

    def subdivided(self, parts: int) -> np.ndarray:
        return _lattice(parts, self.ndim)[:, None] + self.corners

    def _factors(self, local: np.ndarray) -> np.ndarray:
        """Each shape function's factor for each axis, as [ndim, corner, point]."""
        return np.where(self.corners.T[..., None], local[:, None], 1 - local[:, None])

    def _numbers(self, positions: np.ndarray) -> np.ndarray:
        """The numbers of the corners at positions [..., ndim]."""
        return (positions[..., None, :] == self.corners).all(-1).argmax(-1)


def _digits(words: str) -> np.ndarray:
    return np.array([list(map(int, word)) for word in words.split()])


def _lattice(count: int, ndim: int) -> np.ndarray:
    """All points whose coordinates are whole numbers below `count`, as [point, ndim]."""
    return np.indices([count] * ndim).reshape(ndim, -1).T


def _paths(ndim: int) -> np.ndarray:
    """The ways along edges across the unit cube, as [path, corner, ndim]. Each is a simplex."""
    staircase = np.tri(ndim + 1, ndim, -1, dtype=int)
    return np.stack([staircase[:, order] for order in permutations(range(ndim))])


KINDS: dict[tuple[int, int], list[CellKind]] = {
    (1, 2): [Simplex("interval", "0 1")],
    (2, 3): [Simplex("triangle", "00 10 01")],
    (3, 4): [Simplex("tetrahedron", "000 100 010 001")],
    (2, 4): [
        Box("quadrilateral", "00 10 11 01"),  # VTK, Gmsh and scikit-fem
        Box("quadrilateral", "00 10 01 11"),  # FEniCSx and deal.II
    ],
    (3, 8): [
        Box("hexahedron", _VTK_CUBE),
        Box("hexahedron", "000 100 010 110 001 101 011 111"),  # FEniCSx and deal.II
        Box("hexahedron", "111 110 101 011 100 010 001 000"),  # scikit-fem
    ],
}
"""The kinds that a cell may be, by its dimensions and its number of corners."""
