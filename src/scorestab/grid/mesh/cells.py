"""Cells in space: their sizes, and the map between each and its unit cell.

The many cells are the last axis of the arrays here, which NumPy handles several times faster.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scorestab.grid.mesh.kinds import CellKind

CHUNK = 2**15
"""How many cells or points to work on at once, so that temporary arrays stay in the cache."""

NEWTON_STEPS = 30  # most points need four, but a corner of 180° gains only a bit with each
NEWTON_TOLERANCE = 1e-8  # of the last step, so that the error left is rounding
NEWTON_BOUNDS = (-0.5, 1.5)  # further from the unit cell, a distorted cell's map may fold


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of one kind.

    Attributes:
        points: The nodes' coordinates, as [node, ndim].
        nodes: Each cell's nodes, as [cell, corner].
        kind: The unit cell.
    """

    points: np.ndarray
    nodes: np.ndarray
    kind: CellKind

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def boxes(self) -> int:
        """How many squares or cubes the cells would make. A large mesh has about as many nodes."""
        return math.ceil(len(self) * self.kind.volume)

    def corners(self, which: slice | np.ndarray) -> np.ndarray:
        """The coordinates of some cells' corners, as [ndim, corner, cell]."""
        return self._coordinates.take(self.nodes[which].T, axis=1)

    @cached_property
    def shares(self) -> np.ndarray:
        """The integral of each corner's shape function over its cell, as [cell, corner]."""
        shape_functions = self.kind.shape_functions(self.kind.quadrature)
        shares = np.empty(self.nodes.shape)
        for chunk in chunks(len(self)):
            shares[chunk] = (shape_functions @ self.weights(chunk, self.kind.quadrature)).T
        return shares

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each cell's volume."""
        return self.shares.sum(1)

    @cached_property
    def centres(self) -> np.ndarray:
        """Each cell's centroid, as [cell, ndim]."""
        centres = np.empty((len(self), self.kind.ndim))
        for chunk in chunks(len(self)):
            weights = self.shares[chunk].T / self.volumes[chunk]
            centres[chunk] = (self.corners(chunk) * weights).sum(1).T
        return centres

    def widths(self, which: slice | np.ndarray) -> np.ndarray:
        """The longest side of the box round each of some cells."""
        return np.ptp(self.corners(which), axis=1).max(0)

    def determinants(self, which: slice | np.ndarray, local: np.ndarray) -> np.ndarray:
        """The Jacobian determinant of some cells at the same local positions, as [point, cell]."""
        corners = self.corners(which)
        corners -= corners[:, :1].copy()  # or a distant origin would cost digits
        distinct = local[:, :1] if self.kind.is_affine else local
        slopes = np.moveaxis(self.kind.gradients(distinct), 2, 0)
        found = np.stack([_determinant(slope @ corners) for slope in slopes])
        return np.broadcast_to(found, (local.shape[1], corners.shape[2]))

    def weights(self, which: slice | np.ndarray, local: np.ndarray) -> np.ndarray:
        """The volume that each point of a quadrature stands for in some cells, as [point, cell]."""
        return np.abs(self.determinants(which, local)) * (self.kind.volume / local.shape[1])

    def to_local(self, which: np.ndarray, where: np.ndarray) -> np.ndarray:
        """Find where each of the positions [ndim, point] lies in the unit cell of its own cell.

        The answer is exact for a position in the cell. For any other it is outside the unit cell.
        """
        corners = self.corners(which)
        where, corners = where - corners[:, 0], corners - corners[:, :1]
        if self.kind.is_affine:
            return _solve(corners[:, 1:], where)
        local, active = np.full(where.shape, 0.5), np.arange(len(which))
        for _ in range(NEWTON_STEPS):
            guess, x = local[:, active], corners[..., active]
            miss = where[:, active] - np.einsum("icn,cn->in", x, self.kind.shape_functions(guess))
            jacobian = np.einsum("icn,jcn->ijn", x, self.kind.gradients(guess))
            with np.errstate(divide="ignore", invalid="ignore"):
                better = np.clip(guess + np.nan_to_num(_solve(jacobian, miss)), *NEWTON_BOUNDS)
            local[:, active] = better
            active = active[np.abs(better - guess).max(0) > NEWTON_TOLERANCE]
            if not active.size:
                break
        local[:, active] = NEWTON_BOUNDS[0]  # what does not settle lies outside
        return local

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return np.ascontiguousarray(self.points.T)


def chunks(count: int, size: int = CHUNK) -> Iterator[slice]:
    """Cut `range(count)` into slices."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _determinant(m: np.ndarray) -> np.ndarray:
    """The determinants of small matrices [row, column, ...], by expanding the first row."""
    if len(m) == 1:
        return m[0, 0]
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    cycles = (0, 1, 2), (1, 2, 0), (2, 0, 1)
    return np.sum([m[0, i] * (m[1, j] * m[2, k] - m[1, k] * m[2, j]) for i, j, k in cycles], 0)


def _solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve small systems [row, column, system] by Cramer's rule, where LAPACK would raise."""
    solution = np.empty(right.shape)
    for column in range(len(right)):
        replaced = matrices.copy()
        replaced[:, column] = right
        solution[column] = _determinant(replaced)
    return solution / _determinant(matrices)
