"""The arrays of a mesh: reading the user's, and keeping those of the export as text."""

from __future__ import annotations

import base64
import io
from typing import Any, NamedTuple

import numpy as np

from scorestab.errors import InputError

_GREATEST_C_INT = 2**31 - 1
_MOST_NODES_OF_A_CELL = 27  # of a quadratic hexahedron


class MeshArrays(NamedTuple):
    """The coordinates [node, coordinate] and the nodes [cell, corner] of a mesh."""

    points: np.ndarray
    cells: np.ndarray


def read_mesh(mesh: Any, centring: str | None) -> MeshArrays:
    """Copies of the arrays of a pair, or of an object with `points` and `cells`.

    Their types and axes are checked here, and all else by the C.
    """
    if centring is None:
        raise InputError("This corrector was trained on a grid, so it takes no mesh.")
    if getattr(mesh, "centring", centring) != centring:
        raise InputError(f"This corrector takes {centring} values, not {mesh.centring} values.")
    pair = (mesh.points, mesh.cells) if hasattr(mesh, "points") and hasattr(mesh, "cells") else mesh
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise InputError(
            "A mesh is a pair (points, cells), or has those as attributes. This is a "
            f"{type(mesh).__name__}."
        )
    points = _read_table(pair[0], "points", "[node, coordinate]")
    cells = _read_table(pair[1], "cells", "[cell, corner]")
    if len(points) <= 3 < points.shape[1] or cells.shape[1] > _MOST_NODES_OF_A_CELL:
        raise InputError("points or cells looks transposed: each row is one node, or one cell.")
    if cells.size and cells.min() == 1 and cells.max() == len(points):
        raise InputError("Nodes are numbered from 0, but yours start at 1. Pass cells - 1.")
    is_number = (cells == cells.round()) & (np.abs(cells) <= _GREATEST_C_INT)
    if not is_number.all():
        raise InputError(f"cells holds the numbers of nodes, and {cells[~is_number][0]} is none.")
    return MeshArrays(points.astype(np.float64, order="C"), cells.astype(np.intc, order="C"))


def _read_table(value: Any, name: str, layout: str) -> np.ndarray:
    try:
        table = np.asarray(value)
    except (ValueError, TypeError):  # rows of unequal length
        table = np.empty(0, object)
    if table.ndim not in (1, 2) or table.dtype.kind not in "fiu":
        raise InputError(f"{name} must be one array {layout} of real numbers.")
    return table[:, None] if table.ndim == 1 else table


def packed(points: np.ndarray, cells: np.ndarray) -> str:
    """A mesh's arrays as lines of text."""
    file = io.BytesIO()
    np.savez_compressed(file, points=points, cells=cells.astype(np.intc))
    return base64.encodebytes(file.getvalue()).decode()


def unpacked(text: str) -> MeshArrays:
    """Undo `packed`."""
    with np.load(io.BytesIO(base64.b64decode(text))) as arrays:
        return MeshArrays(arrays["points"], arrays["cells"])
