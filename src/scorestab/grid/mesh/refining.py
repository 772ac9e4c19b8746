"""Cutting every cell of a mesh into smaller ones of its own kind."""

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.mesh.cells import Cells
from scorestab.grid.mesh.checks import MAX_NODES
from scorestab.grid.mesh.topology import set_keys

# Orders of a tetrahedron's corners that keep its orientation, one for each of its inner diagonals.
_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
_CLEARLY_SHORTER = 0.999  # so that rounding never picks between equal diagonals


def refine(cells: Cells, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut each edge in equal parts.

    Returns:
        The points, with the old ones first, and the cells, with those of each old one together.

    Raises:
        InputError: The result would have too many nodes.
    """
    kind = cells.kind
    if (expected := cells.boxes * parts**kind.ndim) > MAX_NODES:
        raise InputError(
            f"Refined {parts} times, the mesh would have about {expected:,} nodes, which is past "
            f"the limit of {MAX_NODES:,}."
        )
    nodes = _shortest_diagonal_first(cells) if kind.name == "tetrahedron" else cells.nodes
    lattice, small_cells = np.unique(
        kind.subdivided(parts).reshape(-1, kind.ndim), axis=0, return_inverse=True
    )
    # As whole numbers, the corners' weights name a new node exactly, from each of its cells.
    whole = parts**kind.ndim
    weights = np.rint(whole * kind.shape_functions(lattice.T / parts)).T.astype(np.int64)
    parent_counts = np.count_nonzero(weights, axis=1)

    points, numbers = [cells.points], np.empty((len(cells), len(lattice)), np.int64)
    numbers[:, parent_counts == 1] = nodes[:, weights[parent_counts == 1].argmax(1)]
    for count in np.unique(parent_counts[parent_counts > 1]):  # on edges, on faces, then inside
        group = weights[parent_counts == count]
        parents = nodes[:, group.nonzero()[1]].reshape(-1, count)
        shares = np.tile(group[group > 0].reshape(-1, count), (len(cells), 1))
        keys = set_keys(parents * whole + shares)
        _, first, number = np.unique(keys, return_index=True, return_inverse=True)
        numbers[:, parent_counts == count] = sum(map(len, points)) + number.reshape(len(cells), -1)
        points.append(_means(cells.points, parents[first], shares[first] / whole))
    return np.concatenate(points), numbers[:, small_cells.ravel()].reshape(-1, nodes.shape[1])


def _means(points: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted means of points. A coordinate that the parents share is kept to its last digit."""
    start = points[parents[:, 0]]
    return start + np.einsum("np,npd->nd", weights, points[parents] - start[:, None])


def _shortest_diagonal_first(cells: Cells) -> np.ndarray:
    """Turn each tetrahedron so that it is cut along its shortest diagonal, which avoids slivers.

    The cut joins the middles of the edges 0–2 and 1–3.
    """
    a, b, c, d = (cells.points[cells.nodes[:, corners]] for corners in _TURNS.T)
    lengths = np.linalg.norm((a - b) + (c - d), axis=2)
    is_short = _CLEARLY_SHORTER * lengths <= lengths.min(1, keepdims=True)
    return np.take_along_axis(cells.nodes, _TURNS[is_short.argmax(1)], axis=1)
