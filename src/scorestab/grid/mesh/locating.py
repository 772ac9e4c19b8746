"""Finding the cells in which points lie."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from scorestab.grid.mesh.cells import CHUNK, Cells, chunks
from scorestab.grid.mesh.topology import Boundary

TOLERANCE = 1e-6
"""A cell holds a point that is no further outside its unit cell than this, for rounding's sake."""

_SIZE_CLASS = 4  # cells within this factor in width share bins. Each class sorts the points anew
_NEAREST_TRIED = 12  # cells, by their centres. About as many tetrahedra meet at a boundary's node
HAIR = 1e-3  # of a cell's thickness: well beyond the tolerance, yet within any neighbour


class Places(NamedTuple):
    """Points, each paired with a cell. A point on a face occurs once for each of its cells.

    Attributes:
        point: The number of the point in each pair.
        cell: The number of the cell.
        weights: The weight of each of the cell's corners at the point, as [pair, corner].
    """

    point: np.ndarray
    cell: np.ndarray
    weights: np.ndarray

    def only(self, which: np.ndarray) -> "Places":
        """Some of the pairs."""
        return Places(*(array[which] for array in self))

    @staticmethod
    def joined(parts: list["Places"]) -> "Places":
        """All the pairs of several."""
        return Places(*map(np.concatenate, zip(*parts, strict=True)))


def locate(cells: Cells, where: np.ndarray) -> Places:
    """Pair each of the points [point, ndim] with every cell that holds it."""
    found = [Places(np.empty(0, int), np.empty(0, int), np.empty((0, cells.nodes.shape[1])))]
    coordinates = np.ascontiguousarray(where.T)
    for point, cell in _candidates(cells, coordinates):
        local = cells.to_local(cell, coordinates[:, point])
        holds = cells.kind.depth(local) >= -TOLERANCE
        weights = cells.kind.shape_functions(local[:, holds]).T
        found.append(Places(point[holds], cell[holds], weights))
    return Places.joined(found)


def locate_or_approach(cells: Cells, where: np.ndarray) -> tuple[Places, np.ndarray]:
    """Locate points, and move those outside the mesh to a place in it nearby.

    Returns:
        The places, and how far each point was moved, in widths of its cell.
    """
    places, moved = locate(cells, where), np.zeros(len(where))
    outside = np.flatnonzero(np.bincount(places.point, minlength=len(where)) == 0)
    if not outside.size:
        return places, moved
    tree, tried = (
        scipy.spatial.KDTree(cells.centres, balanced_tree=False),
        min(_NEAREST_TRIED, len(cells)),
    )
    found = [places]
    for chunk in chunks(len(outside)):
        point = outside[chunk].repeat(tried)
        cell = tree.query(where[outside[chunk]], tried)[1].ravel()
        weights = cells.kind.shape_functions(cells.to_local(cell, where[point].T)).clip(min=0)
        weights /= weights.sum(0)
        distance = np.linalg.norm((cells.corners(cell) * weights).sum(1) - where[point].T, axis=0)
        best = distance.reshape(-1, tried).argmin(1) + np.arange(0, len(point), tried)
        moved[outside[chunk]] = distance[best] / cells.widths(cell[best])
        found.append(Places(point, cell, weights.T).only(best))
    return Places.joined(found), moved


def interpolation_matrix(
    cells: Cells, places: Places, count: int, at_nodes: bool
) -> "scipy.sparse.csr_array":
    """The matrix from a mesh's values to those at `count` points: the mean over each one's cells.

    A mean, unlike a choice, does not depend on how the cells are numbered.
    """
    share = 1 / np.bincount(places.point)[places.point]
    if not at_nodes:
        return scipy.sparse.csr_array(
            (share, (places.point, places.cell)), shape=(count, len(cells))
        )
    rows = places.point.astype(np.int32).repeat(cells.nodes.shape[1])
    columns = cells.nodes[places.cell].astype(np.int32).ravel()
    weights = (places.weights * share[:, None]).ravel()
    matrix = scipy.sparse.csr_array((weights, (rows, columns)), shape=(count, len(cells.points)))
    matrix.eliminate_zeros()
    return matrix


def find_gaps(cells: Cells, boundary: Boundary, width: float) -> np.ndarray:
    """The centres of the boundary's faces that have more of the mesh within `width` before them."""
    corners = cells.points[boundary.nodes]
    centres, normals = corners.mean(1), _normals(corners)
    behind = cells.points[cells.nodes[boundary.cells]].mean(1)
    thickness = ((centres - behind) * normals).sum(1, keepdims=True)
    outwards, hair = normals * np.sign(thickness), HAIR * np.abs(thickness)
    probes = [centres + np.maximum(far, hair) * outwards for far in (0, width / 2, width)]
    return centres[np.unique(locate(cells, np.concatenate(probes)).point % len(centres))]


def _normals(corners: np.ndarray) -> np.ndarray:
    """A unit normal of each of the faces [face, corner, ndim], to either side."""
    if corners.shape[2] == 1:
        return np.ones((len(corners), 1))
    across = corners[:, -1] - corners[:, 0]  # of a quadrilateral, this and the next are diagonals
    if corners.shape[2] == 2:
        normals = across[:, ::-1] * [1, -1]
    else:
        normals = np.cross(across, corners[:, 2] - corners[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)


def _candidates(cells: Cells, where: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, in batches, the pairs of a point [ndim, point] and a cell whose box holds it.

    Cells of like size look their points up in bins of that size, so grading costs little.
    """
    lower, upper = np.empty((2, len(where), len(cells)))
    for chunk in chunks(len(cells)):
        corners = cells.corners(chunk)
        low, high = corners.min(1), corners.max(1)
        margin = len(where) * TOLERANCE * (high - low)
        lower[:, chunk], upper[:, chunk] = low - margin, high + margin
    widths = (upper - lower).max(0)
    classes = (np.log(widths.max() / widths) / np.log(_SIZE_CLASS)).astype(np.int16)
    for size_class in np.flatnonzero(np.bincount(classes)):
        members = np.flatnonzero(classes == size_class)
        bins = _Bins(where, lower, upper, members)
        for chunk in chunks(len(members)):
            some = members[chunk]
            for point, box in bins.near(lower[:, some], upper[:, some]):
                x, cell = where[:, point], some[box]
                in_box = ((lower[:, cell] <= x) & (x <= upper[:, cell])).all(0)
                yield point[in_box], cell[in_box]


class _Bins:
    """Points sorted into bins as large as a typical box. Empty bins take no memory.

    Bins that differ only along the last axis form a column, whose points are adjacent once sorted.
    Along that axis the bins can therefore be very thin at no cost.

    Args:
        where: The points, as [ndim, point].
        lower: The lowest corner of each box, as [ndim, box].
        upper: The highest corner.
        members: The boxes that will be looked up.
    """

    def __init__(
        self, where: np.ndarray, lower: np.ndarray, upper: np.ndarray, members: np.ndarray
    ) -> None:
        self._start = np.array([[x[members].min()] for x in lower])
        end = np.array([[x[members].max()] for x in upper])
        self._per_axis = 2 ** (60 // len(where))  # so that a bin's number fits in 64 bits
        self._size = (end - self._start) / (self._per_axis / 2)
        for axis in range(len(where) - 1):
            typical = (upper[axis, members] - lower[axis, members]).mean()
            self._size[axis] = max(typical, self._size[axis, 0])
        within = np.flatnonzero(((self._start <= where) & (where <= end)).all(0))
        keys = np.zeros(len(within), np.int64)
        for index in self._indices(where[:, within]):
            keys = keys * self._per_axis + index
        order = keys.argsort()
        self._keys, self._points = keys[order], within[order]

    def near(self, lower: np.ndarray, upper: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, in batches, the pairs of a point and a box that reaches into the point's bin."""
        first, last = self._indices(lower), self._indices(upper)
        box, column = np.arange(first.shape[1]), np.zeros(first.shape[1], np.int64)
        for begin, end in zip(first[:-1], last[:-1], strict=True):
            owner, index = _ranges(begin[box], end[box] + 1)
            box, column = box[owner], (column[owner] + index) * self._per_axis
        starts = self._keys.searchsorted(column + first[-1, box])
        stops = self._keys.searchsorted(column + last[-1, box], side="right")
        batch = (stops - starts).cumsum() // CHUNK
        for some in np.split(np.arange(len(box)), np.flatnonzero(np.diff(batch)) + 1):
            owner, position = _ranges(starts[some], stops[some])
            yield self._points[position], box[some[owner]]

    def _indices(self, where: np.ndarray) -> np.ndarray:
        return ((where - self._start) / self._size).astype(np.int64)


def _ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join many ranges, and give for each entry the number of its range, and its value."""
    lengths = stops - starts
    owner = np.arange(len(starts)).repeat(lengths)
    return owner, np.arange(len(owner)) + (stops - lengths.cumsum())[owner]
