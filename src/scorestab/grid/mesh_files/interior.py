"""Finding, among a file's nodes and blocks of cells, those that fill the domain."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from scorestab.errors import InputError

_FLAT = 1e-6  # a mesh has no extent along an axis below this share of its size: single precision


class _Shape(NamedTuple):
    """A shape of cell. `corners` is None for one that is not supported."""

    plural: str
    ndim: int
    corners: int | None


_INTERVAL, _TRIANGLE = _Shape("intervals", 1, 2), _Shape("triangles", 2, 3)
_QUADRILATERAL = _Shape("quadrilaterals", 2, 4)
# By a word in the name that meshio, VTK or XDMF has for a kind of cell, of any order.
_SHAPES = {
    "vertex|empty": _Shape("points", 0, None),
    "line|curve|^edge": _INTERVAL,
    "^tri|triangle": _TRIANGLE,
    "quad": _QUADRILATERAL,
    "polygon": _Shape("polygons", 2, None),
    "wedge|prism": _Shape("prisms", 3, None),
    "pyramid": _Shape("pyramids", 3, None),
    "polyhedron": _Shape("polyhedra", 3, None),
    "tet": _Shape("tetrahedra", 3, 4),
    "hex": _Shape("hexahedra", 3, 8),
}
_SUPPORTED = "intervals, triangles, quadrilaterals, tetrahedra or hexahedra"


class Block(NamedTuple):
    """Cells of one kind: the file's name for that, and their nodes [cell, node]."""

    kind: str
    nodes: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredMesh:
    """The nodes and cells that fill a file's domain, in the file's order.

    Attributes:
        points: [node, dimension], without any axis along which the mesh is flat.
        cells: [cell, corner].
        axes: Which of the file's x, y and z the dimensions are.
        kept_nodes: For each of the file's nodes, whether it is among `points`.
        kept_cells: For each cell of each of the file's blocks, whether it is among `cells`.
        digest: A hash of the file's nodes and cells.
    """

    points: np.ndarray
    cells: np.ndarray
    axes: list[int]
    kept_nodes: np.ndarray
    kept_cells: np.ndarray
    digest: bytes


# Each file of a series repeats the mesh, which is worked out and kept only once.
_known: WeakValueDictionary[bytes, StoredMesh] = WeakValueDictionary()


def find_interior(path: Path, points: np.ndarray, blocks: Sequence[Block]) -> StoredMesh:
    """Keep the cells of the highest dimension, each once, and the nodes that they use.

    That leaves out the boundary's faces and lines, and points such as the centre of an arc.

    Raises:
        InputError: The cells are of several kinds, of an unsupported kind or of a higher order. Or
            they form a surface or a curve, or name a node that is missing.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    try:
        is_interior = _interior_blocks(blocks)
        digest = _digest(points, blocks)
        mesh = _known.get(digest) or _interior(points, blocks, is_interior, digest)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    _known[digest] = mesh
    return mesh


def _interior_blocks(blocks: list[Block]) -> list[bool]:
    """Return whether each block has the highest dimension. Those must be of one supported kind."""
    shapes = list(map(_shape_of, blocks))
    ndim = max((shape.ndim for shape in shapes), default=0)
    if ndim == 0:
        raise InputError(f"it has no cells. A mesh needs {_SUPPORTED}.")
    kinds = list(dict.fromkeys(shape.plural for shape in shapes if shape.ndim == ndim))
    if len(kinds) > 1:
        raise InputError(f"it mixes {' and '.join(kinds)}, and a mesh needs cells of one kind.")
    for block, shape in zip(blocks, shapes, strict=True):
        if shape.ndim < ndim:
            continue
        if shape.corners is None:
            raise InputError(f"its cells are {shape.plural}, and a mesh needs {_SUPPORTED}.")
        if block.nodes.shape[1] != shape.corners:
            raise InputError(
                f"its cells are higher-order {shape.plural}, of {block.nodes.shape[1]} nodes. "
                "Write first-order cells, with values at their corners or one value in each."
            )
    return [shape.ndim == ndim for shape in shapes]


def _shape_of(block: Block) -> _Shape:
    kind = block.kind.lower()
    if kind == "polygon" and block.nodes.shape[1] in (3, 4):
        return _TRIANGLE if block.nodes.shape[1] == 3 else _QUADRILATERAL
    for words, shape in _SHAPES.items():
        if re.search(words, kind):
            return shape
    raise InputError(f"it has cells of the kind '{block.kind}', and a mesh needs {_SUPPORTED}.")


def _digest(points: np.ndarray, blocks: list[Block]) -> bytes:
    digest = hashlib.sha256()
    for kind, array in (("points", points), *blocks):
        digest.update(repr((kind, array.shape, array.dtype)).encode() + array.tobytes())
    return digest.digest()


def _interior(
    points: np.ndarray, blocks: list[Block], is_interior: list[bool], digest: bytes
) -> StoredMesh:
    interior = [block for block, inside in zip(blocks, is_interior, strict=True) if inside]
    cells = np.concatenate([block.nodes for block in interior]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= len(points):
        cell = int(((cells < 0) | (cells >= len(points))).any(1).argmax())
        raise InputError(f"cell {cell} (counting from 0) names a node that the file lacks.")

    is_first = _first_occurrences(cells)
    kept_cells = np.repeat(is_interior, [len(block.nodes) for block in blocks])
    kept_cells[np.flatnonzero(kept_cells)] = is_first
    kept_nodes = np.zeros(len(points), bool)
    kept_nodes[cells] = True
    new_numbers = np.cumsum(kept_nodes) - 1

    points = points[kept_nodes].astype(float)
    axes = _spanned_axes(points, _shape_of(interior[0]))
    cells = new_numbers[cells[is_first]]
    return StoredMesh(points[:, axes], cells, axes, kept_nodes, kept_cells, digest)


def _first_occurrences(cells: np.ndarray) -> np.ndarray:
    """Return whether each cell is new. Gmsh 2.2 writes a cell once for each physical group."""
    order = np.lexsort(cells.T)  # which is stable, so that the first of equal cells comes first
    is_first = np.ones(len(cells), bool)
    is_first[order[1:]] = np.diff(cells[order], axis=0).any(1)
    return is_first


def _spanned_axes(points: np.ndarray, shape: _Shape) -> list[int]:
    """Return the axes along which the mesh extends. Most formats store three, whatever it has."""
    if not np.isfinite(points).all():
        node = int(np.isfinite(points).all(1).argmin())
        raise InputError(f"the coordinates of node {node} (counting from 0) hold NaN or Inf.")
    extents = np.ptp(points, axis=0)
    if len(extents) < shape.ndim:
        raise InputError(f"its cells are {shape.plural}, but its nodes are {len(extents)}D.")
    widest = np.argsort(-extents, kind="stable")
    if (extents[widest[shape.ndim :]] > _FLAT * extents.max()).any():
        form = "a surface in 3D" if shape.ndim == 2 else "a curve"
        raise InputError(
            f"its {shape.plural} form {form}, which is not supported. If that is the boundary of "
            "your domain, save its interior too: in Gmsh, by a physical group for it."
        )
    return sorted(widest[: shape.ndim].tolist())
