"""How cells are joined: their edges, their faces and the connected pieces."""

from typing import NamedTuple

import numpy as np
import scipy

from scorestab.errors import InputError
from scorestab.grid.mesh.cells import Cells, chunks


class Faces(NamedTuple):
    """The faces of a mesh.

    Attributes:
        neighbours: The two cells of each inner face, as [face, 2], with the lower number first.
        boundary_cells: The cell of each face that has only one.
        boundary_nodes: The nodes of those faces, as [face, corner].
    """

    neighbours: np.ndarray
    boundary_cells: np.ndarray
    boundary_nodes: np.ndarray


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
    return distinct_pairs(cells.nodes, cells.kind.edges, len(cells.points))


def distinct_pairs(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """The distinct pairs that those pairs of `columns` hold, of numbers below `count`, sorted."""
    keys = np.empty((len(rows), len(columns)), np.int64)
    for chunk in chunks(len(rows)):
        first, second = (rows[chunk][:, ends] for ends in columns.T)
        keys[chunk] = np.minimum(first, second) * count + np.maximum(first, second)
    ordered = keys.ravel()
    ordered.sort()  # in place, and several times faster than `np.unique`
    return np.stack(np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], count), axis=1)


def find_faces(cells: Cells) -> Faces:
    """Match the cells' faces with each other.

    Raises:
        InputError: More than two cells share a face.
    """
    per_cell, corners = cells.kind.faces.shape
    nodes = cells.nodes.astype(np.int32).take(cells.kind.faces, axis=1).reshape(-1, corners)
    keys = set_keys(nodes)
    order = keys.argsort()
    keys = keys[order]
    same_as_next = keys[1:] == keys[:-1]
    if (crowded := np.flatnonzero(same_as_next[1:] & same_as_next[:-1])).size:
        a, b, c = np.sort(order[crowded[0] :][:3] // per_cell)
        raise InputError(f"Cells {a}, {b} and {c} share one face, so the mesh overlaps itself.")
    pairs = np.stack([order[:-1][same_as_next], order[1:][same_as_next]], axis=1)
    is_single = np.ones(len(nodes), bool)
    is_single[pairs] = False
    single = np.flatnonzero(is_single)
    neighbours = distinct_pairs(pairs // per_cell, np.array([[0, 1]]), len(cells))
    return Faces(neighbours, single // per_cell, nodes[single])


def find_pieces(edges: np.ndarray, size: int) -> np.ndarray:
    """Number the connected parts of a graph, in the order of their first vertices."""
    graph = scipy.sparse.coo_array(
        (np.ones(len(edges), bool), edges.T.astype(np.int32)), shape=(size, size)
    )
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
