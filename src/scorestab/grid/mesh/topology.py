"""How cells are joined: their edges, their faces and the connected pieces."""

from typing import NamedTuple

import numpy as np
import scipy

from scorestab.errors import InputError
from scorestab.grid.mesh.cells import Cells, chunks


class Boundary(NamedTuple):
    """The faces that belong to only one cell.

    Attributes:
        cells: The cell of each.
        nodes: Their nodes, as [face, corner].
    """

    cells: np.ndarray
    nodes: np.ndarray


def set_keys(rows: np.ndarray) -> np.ndarray:
    """Give each row of whole numbers a key, shared by just the rows with the same entries."""
    rows, base = np.sort(rows, axis=1), int(rows.max()) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max()) + 1) * base > np.iinfo(np.int64).max:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= base
        keys += column
    return keys


def node_pairs(cells: Cells) -> np.ndarray:
    """The edges of the cells as [edge, 2], each once, in ascending order."""
    return _distinct_pairs(cells.nodes, cells.kind.edges, len(cells.points))


def _distinct_pairs(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """The distinct pairs that those pairs of `columns` hold, of numbers below `count`, sorted."""
    keys = np.empty((len(rows), len(columns)), np.int64)
    for chunk in chunks(len(rows)):
        first, second = (rows[chunk][:, ends] for ends in columns.T)
        keys[chunk] = np.minimum(first, second) * count + np.maximum(first, second)
    ordered = keys.ravel()
    ordered.sort()  # in place, and several times faster than `np.unique`
    return np.stack(np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], count), axis=1)


def cell_pairs(cells: Cells) -> np.ndarray:
    """The pairs of cells that share a face as [pair, 2], each once, in ascending order."""
    order, same_as_next = _sorted_faces(cells)
    pairs = np.stack([order[:-1][same_as_next], order[1:][same_as_next]], axis=1)
    return _distinct_pairs(pairs // len(cells.kind.faces), np.array([[0, 1]]), len(cells))


def find_boundary(cells: Cells) -> Boundary:
    """Find the faces that belong to only one cell."""
    order, same_as_next = _sorted_faces(cells)
    is_shared = np.append(same_as_next, False) | np.append(False, same_as_next)
    cell, face = np.divmod(np.sort(order[~is_shared]), len(cells.kind.faces))
    return Boundary(cell, cells.nodes[cell[:, None], cells.kind.faces[face]])


def require_unfolded(cells: Cells) -> None:
    """Check that the two cells of each face lie on opposite sides of it."""
    if cells.kind.name == "hexahedron":  # whose faces may be too warped to have sides
        return
    order, same_as_next = _sorted_faces(cells)
    shared, per_cell = np.flatnonzero(same_as_next), len(cells.kind.faces)
    for chunk in chunks(len(shared)):
        first, face = np.divmod(order[shared[chunk]], per_cell)
        second = order[shared[chunk] + 1] // per_cell
        corners = cells.points[cells.nodes[first[:, None], cells.kind.faces[face]]]
        normals, centres = _normals(corners), corners.mean(1)
        sides = [
            np.sign(((cells.corners(cell).mean(1).T - centres) * normals).sum(1))
            for cell in (first, second)
        ]
        if (folded := np.flatnonzero(sides[0] == sides[1])).size:
            a, b = sorted([first[folded[0]], second[folded[0]]])
            raise InputError(
                f"Cells {a} and {b} lie on the same side of the face that they share, so the mesh "
                "is folded. Check the nodes' coordinates, and that `cells` counts them from 0."
            )


def _normals(corners: np.ndarray) -> np.ndarray:
    """A normal [face, ndim] of each face, from its corners [face, corner, ndim]."""
    if corners.shape[2] == 1:
        return np.ones((len(corners), 1))
    if corners.shape[2] == 2:
        return (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _sorted_faces(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """An order of all the cells' faces that brings equal ones together, and where it does so.

    Raises:
        InputError: More than two cells share a face.
    """
    per_cell, corners = cells.kind.faces.shape
    keys = set_keys(cells.nodes.astype(np.int32).take(cells.kind.faces, 1).reshape(-1, corners))
    order = keys.argsort()
    keys.sort()
    same_as_next = keys[1:] == keys[:-1]
    if (crowded := np.flatnonzero(same_as_next[1:] & same_as_next[:-1])).size:
        a, b, c = np.sort(order[crowded[0] :][:3] // per_cell)
        raise InputError(f"Cells {a}, {b} and {c} share one face, so the mesh overlaps itself.")
    return order, same_as_next


def find_pieces(edges: np.ndarray, size: int) -> np.ndarray:
    """Number the connected parts of a graph, in the order of their first vertices."""
    graph = scipy.sparse.coo_array(
        (np.ones(len(edges), bool), edges.T.astype(np.int32)), shape=(size, size)
    )
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
