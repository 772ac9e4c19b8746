"""Turning a user's arrays into cells, or saying what is wrong with them."""

from typing import Any

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.mesh.cells import Cells, chunks
from scorestab.grid.mesh.kinds import KINDS
from scorestab.grid.mesh.topology import cell_pairs, require_unfolded, set_keys

MAX_NODES = 10_000_000
"""The largest mesh. Its triangles and their edges take about two gigabytes."""

THINNEST = 1e-12  # a thickness below this share of the width counts as none
ROUNDING = 8 * np.finfo(float).eps  # what a few operations leave of a coordinate's last digits
NARROWEST = 0.6  # a cell's middle, over its thinnest corner. A quarter turn leaves 0.5
CELLS_THAT_TELL_THE_ORDER = 1000  # of the corners. One would do, but it might be the faulty one

_HIGHER_ORDER = "Higher-order elements are not supported: give only the corners of each cell."
_SURFACE = "Surfaces in 3D are not supported. A planar mesh must lie in a plane of constant z."
_UNSUPPORTED = {
    (1, 3): f"quadratic intervals, or flat triangles. {_HIGHER_ORDER}",
    (1, 4): f"cubic intervals, or flat cells. {_HIGHER_ORDER}",
    (2, 2): "lines in a plane. Curves are not supported: give the cells that fill the region.",
    (2, 6): f"quadratic triangles. {_HIGHER_ORDER}",
    (2, 8): f"quadratic quadrilaterals. {_HIGHER_ORDER}",
    (2, 9): f"quadratic quadrilaterals. {_HIGHER_ORDER}",
    (2, 10): f"cubic triangles. {_HIGHER_ORDER}",
    (3, 2): "lines in 3D. Curves are not supported: give the cells that fill the region.",
    (3, 3): f"triangles of a surface. {_SURFACE}",
    (3, 5): "pyramids, which are not supported. Cut them into tetrahedra.",
    (3, 6): "wedges, which are not supported. Cut them into tetrahedra.",
    (3, 10): f"quadratic tetrahedra. {_HIGHER_ORDER}",
    (3, 20): f"quadratic hexahedra. {_HIGHER_ORDER}",
    (3, 27): f"quadratic hexahedra. {_HIGHER_ORDER}",
}


def checked_cells(points: Any, cells: Any, values_at_nodes: bool) -> Cells:
    """Check the arguments of `Mesh`, and make cells of read-only copies of them."""
    points = _checked_points(points)
    nodes = _as_array(cells, "cells", "[cell, corner]")
    _require_known_kind(nodes, points.shape[1])
    nodes = _checked_numbers(nodes, len(points))
    _require_distinct(nodes)
    _require_joined(nodes, len(points), values_at_nodes)
    points.flags.writeable = nodes.flags.writeable = False
    found = _in_likeliest_order(points, nodes)
    if found.kind.name == "tetrahedron":
        _require_no_surface(found)
    _require_well_shaped(found)
    require_unfolded(found)
    return found


def _as_array(value: Any, name: str, layout: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} must be one array {layout}, with rows of equal length. A mesh cannot mix "
            "kinds of cell."
        ) from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be an array {layout} of real numbers, not {array.dtype}.")
    if not array.size:
        raise InputError(f"{name} is empty.")
    return array


def _checked_points(value: Any) -> np.ndarray:
    """The coordinates as [node, ndim], without the last ones if those are the same everywhere."""
    points = _as_array(value, "points", "[node, coordinate]")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] > 3:
        is_transposed = points.ndim == 2 and len(points) <= 3
        raise InputError(
            f"points must be [node, coordinate] with one to three coordinates, not {points.shape}."
            + (" It looks transposed: pass points.T, and likewise cells.T." * is_transposed)
        )
    if len(points) > MAX_NODES:
        raise InputError(f"A mesh of {len(points):,} nodes is past the limit of {MAX_NODES:,}.")
    if not np.isfinite(points).all():
        node = np.isfinite(points).all(1).argmin()
        raise InputError(f"Node {node} has coordinates that are not finite: {points[node]}.")
    points = points.astype(float, copy=False)
    extents = np.array([np.ptp(x) for x in points.T])
    varies = extents > THINNEST * extents.max() + ROUNDING * np.abs(points[0])
    ndim = max(np.flatnonzero(varies), default=0) + 1
    return np.ascontiguousarray(points[:, :ndim] + 0.0)  # a copy, in which -0.0 is 0.0


def _require_known_kind(nodes: np.ndarray, ndim: int) -> None:
    if nodes.ndim != 2:
        raise InputError(f"cells must be [cell, corner], not {nodes.shape}.")
    count, corners = nodes.shape
    if (ndim, corners) in KINDS:
        return
    if (ndim, corners) in _UNSUPPORTED:
        raise InputError(f"Cells of {corners} nodes in {ndim}D are {_UNSUPPORTED[ndim, corners]}")
    if (ndim, count) in KINDS:
        raise InputError(
            f"cells must be [cell, corner], not {nodes.shape}. It looks transposed: pass cells.T."
        )
    raise InputError(
        f"Cells of {corners} nodes in {ndim}D are not supported. A mesh has intervals, triangles, "
        "quadrilaterals, tetrahedra or hexahedra, with no nodes but their corners."
    )


def _checked_numbers(nodes: np.ndarray, count: int) -> np.ndarray:
    """A copy of the cells in int64, if each entry is the number of one of `count` nodes."""
    if nodes.dtype.kind == "f" and (broken := nodes[nodes != nodes.round()]).size:
        raise InputError(f"cells holds the numbers of nodes, which are whole, not {broken[0]}.")
    lowest, highest = nodes.min(), nodes.max()
    if lowest < 0 or highest >= count:
        cell, corner = np.argwhere((nodes < 0) | (nodes >= count))[0]
        counts_from_one = lowest == 1 and highest == count
        raise InputError(
            f"Cell {cell} names node {nodes[cell, corner]:.0f}, but the nodes are numbered from 0 "
            f"to {count - 1}."
            + (" If your numbers start at 1, pass cells - 1." if counts_from_one else "")
        )
    return np.array(nodes, np.int64, order="C")


def _require_distinct(nodes: np.ndarray) -> None:
    """Check that no cell names a node twice, and that no two cells have the same nodes."""
    repeats = np.diff(np.sort(nodes.astype(np.int32), axis=1)) == 0
    if repeats.any():
        cell = repeats.any(1).argmax()
        raise InputError(f"Cell {cell} is flat or collapsed: it names a node twice, {nodes[cell]}.")
    keys = set_keys(nodes)
    ordered = np.sort(keys)
    if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        first, second = np.flatnonzero(keys == repeated[0])[:2]
        raise InputError(f"Cells {first} and {second} are duplicates: they have the same nodes.")


def _require_joined(nodes: np.ndarray, count: int, values_at_nodes: bool) -> None:
    """Check that cells share nodes, and that each value belongs to a cell."""
    uses = np.bincount(nodes.ravel(), minlength=count)
    if len(nodes) > 1 and uses.max() == 1:
        raise InputError(
            "No two cells share a node, so the mesh is not joined. Merge its duplicated nodes, as "
            "with `points, new = np.unique(points, axis=0, return_inverse=True)` and `new[cells]`."
        )
    if values_at_nodes and (unused := np.flatnonzero(uses == 0)).size:
        raise InputError(
            f"Node {unused[0]} is unused: it belongs to no cell, so a value there has no volume. "
            f"Remove all such nodes ({len(unused):,} of {count:,}), as with "
            "`used, cells = np.unique(cells, return_inverse=True)` and `points[used]`."
        )


def _in_likeliest_order(points: np.ndarray, nodes: np.ndarray) -> Cells:
    """The cells, with that order of the corners which leaves the fewest faulty."""
    candidates = [Cells(points, nodes, kind) for kind in KINDS[points.shape[1], nodes.shape[1]]]
    sample = slice(None, None, len(nodes) // CELLS_THAT_TELL_THE_ORDER + 1)
    return min(candidates, key=lambda cells: np.logical_or(*_faults(cells, sample)).sum())


def _require_no_surface(cells: Cells) -> None:
    """Tell tetrahedra from quadrilaterals in 3D, no two of which share three nodes."""
    might_be_surface = 1 < len(cells) < 2 * len(cells.points)  # which spares large meshes the test
    if might_be_surface and not len(cell_pairs(cells)):
        raise InputError(
            "These cells of 4 nodes in 3D share no faces as tetrahedra would, so they are "
            f"quadrilaterals of a surface. {_SURFACE}"
        )


def _require_well_shaped(cells: Cells) -> None:
    for chunk in chunks(len(cells)):
        flat, twisted = _faults(cells, chunk)
        if twisted.any():
            cell = chunk.start + twisted.argmax()
            raise InputError(
                f"Cell {cell}, a {cells.kind.name} of the nodes {cells.nodes[cell]}, is twisted, "
                "collapsed or not convex. All cells must list their corners in the same order: "
                "round the face as in VTK and Gmsh, or as in FEniCSx or scikit-fem."
            )
        if flat.any():
            cell = chunk.start + flat.argmax()
            raise InputError(
                f"Cell {cell} is flat: its nodes {cells.nodes[cell]}, at "
                f"{cells.points[cells.nodes[cell]].tolist()}, enclose no volume."
            )


def _faults(cells: Cells, which: slice) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of some cells is flat, and whether it is twisted, collapsed or not convex."""
    corners = cells.kind.corners.T
    determinants = cells.determinants(which, corners)
    widths, distances = cells.widths(which), np.abs(cells.corners(which)).max((0, 1))
    negligible = (THINNEST * widths + ROUNDING * distances) * widths ** (cells.kind.ndim - 1)
    positive, negative = determinants > negligible, determinants < -negligible
    sound_corners = (positive | negative).sum(0)
    is_flat = sound_corners == 0
    if cells.kind.is_affine:
        return is_flat, np.zeros_like(is_flat)
    # A hexahedron with one face turned against the other looks right at each of its corners.
    (middle,) = cells.determinants(which, corners.mean(1, keepdims=True))
    is_wrung = middle * np.sign(determinants.sum(0)) < NARROWEST * np.abs(determinants).min(0)
    is_folded = positive.any(0) & negative.any(0)
    is_collapsed = 2 * sound_corners <= len(determinants)
    return is_flat, ~is_flat & (is_folded | is_wrung | is_collapsed)
