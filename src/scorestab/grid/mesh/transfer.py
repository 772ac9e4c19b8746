"""The matrices that move values from one mesh to another of the same region."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy

from scorestab.errors import InputError
from scorestab.grid.mesh.cells import Cells, chunks
from scorestab.grid.mesh.locating import (
    TOLERANCE,
    Places,
    interpolation_matrix,
    locate_or_approach,
)

# Two meshes of one curved region differ a little. These allow for a circle drawn as an octagon.
_VOLUME_SLACK = 0.12
_DISTANCE_SLACK = 0.3  # in widths of a cell

_SAMPLES_AT_ONCE = 2**19  # each batch searches all the coarse cells, and takes about 200 MB
_MOST_PARTS = 16  # of an edge, for sampling a cell that covers several of the other mesh's
_SAME_PLACE = (1e-3, 0.02)  # in widths: nearer is always the same position, and further never
_NUDGE = 0.05  # of the way into a node's cells: far beyond rounding, yet still beside the node
_ROUNDING = 1e-13  # a relative error below this is not worth mending


class Values(Protocol):
    """What a transfer needs to know of a mesh."""

    @property
    def geometry(self) -> Cells: ...
    @property
    def centring(self) -> str: ...
    @property
    def volumes(self) -> np.ndarray: ...
    @property
    def edges(self) -> np.ndarray: ...
    @property
    def pieces(self) -> np.ndarray: ...


def transfer_matrix(source: Values, target: Values) -> "scipy.sparse.csr_array":
    """The matrix [target's value, source's value]. Each row sums to 1.

    Raises:
        InputError: The meshes cover different regions.
    """
    _require_like_extent(source.geometry, target.geometry)
    if (order := _renumbering(source, target)) is not None:
        return scipy.sparse.eye_array(len(order), format="csr")[order]
    has_fewer_values = len(target.volumes) <= len(source.volumes)
    if has_fewer_values or target.geometry.boxes <= source.geometry.boxes:
        return _normalised(_balanced(_overlaps(target, source), source, target))
    if source.centring == target.centring == "node":
        return _normalised(_at_nodes(source.geometry, target.geometry))
    return _normalised(_overlaps(source, target).T.tocsr())


def _require_like_extent(first: Cells, second: Cells) -> None:
    """Check the dimensions, the volumes, and that the coarser mesh's nodes lie on the finer."""
    if first.kind.ndim != second.kind.ndim:
        raise _different(f"one is in {first.kind.ndim}D and the other in {second.kind.ndim}D")
    volumes = first.volumes.sum(), second.volumes.sum()
    if min(volumes) < (1 - _VOLUME_SLACK) * max(volumes):
        raise _different(f"their volumes are {volumes[0]:.4g} and {volumes[1]:.4g}")
    coarse, fine = sorted([first, second], key=lambda cells: cells.boxes)
    _places_on(fine, coarse.points[np.bincount(coarse.nodes.ravel()).nonzero()])


def _places_on(cells: Cells, where: np.ndarray) -> Places:
    """Locate points of another mesh, which may lie just beyond a curved boundary."""
    places, moved = locate_or_approach(cells, where)
    if moved.max() > _DISTANCE_SLACK:
        point = ", ".join(f"{x:.6g}" for x in where[moved.argmax()])
        raise _different(f"only one of them holds the point ({point})")
    return places


def _different(cause: str) -> InputError:
    return InputError(f"The two meshes do not cover the same region: {cause}.")


def _renumbering(source: Values, target: Values) -> np.ndarray | None:
    """The source's value at each of the target's, if the two have the same positions."""
    if source.centring != target.centring or len(source.volumes) != len(target.volumes):
        return None
    here, there = (
        _nudged_nodes(mesh.geometry) if mesh.centring == "node" else mesh.geometry.centres
        for mesh in (source, target)
    )
    order = scipy.spatial.KDTree(here, balanced_tree=False).query(there)[1]
    apart = np.abs(positions(source)[order] - positions(target)).max(1)
    widths = target.volumes ** (1 / target.geometry.kind.ndim)
    stored = np.finfo(np.float32).eps * np.abs(there).max(1)  # files often have single precision
    are_same = apart <= np.clip(stored, _SAME_PLACE[0] * widths, _SAME_PLACE[1] * widths)
    return order if are_same.all() and np.bincount(order).max() == 1 else None


def _nudged_nodes(cells: Cells) -> np.ndarray:
    """The nodes, each moved a little into its own cells, which parts the two sides of a slit."""
    nodes, corners = cells.nodes.ravel(), cells.nodes.shape[1]
    sums = np.stack([np.bincount(nodes, x.repeat(corners)) for x in cells.centres.T], axis=1)
    return cells.points + _NUDGE * (sums / np.bincount(nodes)[:, None] - cells.points)


def _at_nodes(source: Cells, target: Cells) -> "scipy.sparse.csr_array":
    """Interpolate from nodes to nodes. One on a slit takes the side on which its own cells lie."""
    places, nudged = _places_on(source, target.points), _nudged_nodes(target).T
    depth = np.empty(len(places.point))
    for chunk in chunks(len(depth)):
        local = source.to_local(places.cell[chunk], nudged[:, places.point[chunk]])
        depth[chunk] = source.kind.depth(local)
    deepest = np.full(len(target.points), -np.inf)
    np.maximum.at(deepest, places.point, depth)
    places = places.only(depth >= deepest[places.point] - TOLERANCE)
    matrix = interpolation_matrix(source, places, len(target.points), at_nodes=True)
    matrix.data[matrix.data < _ROUNDING] = 0  # so that a node of both meshes keeps its value
    return matrix


def _overlaps(coarse: Values, fine: Values) -> "scipy.sparse.csr_array":
    """The integral of each coarse value's hat function, or cell, times each fine value's.

    It is exact for nested meshes. Each column sums to its fine value's volume in any case. All the
    points of the quadrature lie inside cells, so none is on a slit.
    """
    overlaps = scipy.sparse.csr_array((len(coarse.volumes), len(fine.volumes)))
    for samples, where, volumes in _samples(fine.geometry, coarse.geometry):
        places, count = _places_on(coarse.geometry, where), len(where)
        on_coarse = interpolation_matrix(coarse.geometry, places, count, coarse.centring == "node")
        on_fine = interpolation_matrix(fine.geometry, samples, count, fine.centring == "node")
        overlaps += on_coarse.T @ (scipy.sparse.diags_array(volumes) @ on_fine)
    return overlaps


def _samples(fine: Cells, coarse: Cells) -> Iterator[tuple[Places, np.ndarray, np.ndarray]]:
    """Yield a quadrature of the fine mesh in batches, as places, coordinates and volumes.

    A cell that is nearly as wide as the coarse one beside it, or wider, is sampled in parts.
    """
    kind = fine.kind
    beside = scipy.spatial.KDTree(coarse.centres, balanced_tree=False).query(fine.centres)[1]
    widths = (fine.volumes / coarse.volumes[beside]) ** (1 / kind.ndim)
    needed = np.rint(2 * widths).clip(1, _MOST_PARTS).astype(int)
    for parts in np.unique(needed):
        small_cells = kind.subdivided(parts) / parts
        local = np.einsum("scd,cq->dsq", small_cells, kind.shape_functions(kind.quadrature))
        local = local.reshape(kind.ndim, -1)
        weights, members = kind.shape_functions(local).T, np.flatnonzero(needed == parts)
        for chunk in chunks(len(members), _SAMPLES_AT_ONCE // len(weights)):
            some = members[chunk]
            cell = np.tile(some, len(weights))
            places = Places(np.arange(len(cell)), cell, weights.repeat(len(some), axis=0))
            where = (weights @ fine.corners(some)).reshape(kind.ndim, -1).T
            yield places, where, fine.weights(some, local).ravel()


def _balanced(
    overlaps: "scipy.sparse.csr_array", source: Values, target: Values
) -> "scipy.sparse.csr_array":
    """Make each row sum to its target value's volume, and leave the columns' sums as they are.

    Totals are then kept as well as constants. Unless the meshes are nested, some rows hold a little
    too much. That excess flows to neighbours, and carries its own row's mean with it.
    """
    held, pieces = overlaps.sum(1), target.pieces
    filled = np.bincount(pieces, held) / np.bincount(pieces, target.volumes)
    if not filled.all():
        raise _different("one of them has a piece that the other lacks")
    due = target.volumes * filled[pieces]
    if np.abs(held / due - 1).max() < _ROUNDING:
        return overlaps
    flows, (first, second) = _flows(held - due, target), target.edges.T
    giver, taker = np.where(flows > 0, first, second), np.where(flows > 0, second, first)
    moved = scipy.sparse.csr_array((np.abs(flows), (taker, giver)), shape=(len(held), len(held)))
    moved -= scipy.sparse.diags_array(moved.sum(0))
    return overlaps + moved @ _normalised(overlaps + _nearest(source, target, held <= 0))


def _flows(excess: np.ndarray, mesh: Values) -> np.ndarray:
    """The least flows along the edges, from first to second, that carry each excess away."""
    edges, size = mesh.edges, len(excess)
    rows, signs = np.arange(len(edges)).repeat(2), np.tile([1.0, -1.0], len(edges))
    drop = scipy.sparse.csr_array((signs, (rows, edges.ravel())), shape=(len(edges), size))
    conductance = mesh.volumes[edges].min(1)  # so that little flows through a small cell
    laplacian = (drop.T @ scipy.sparse.diags_array(conductance) @ drop).tocsr()
    # Tying one value of each piece to the ground makes the potential unique.
    ground = np.zeros(size)
    firsts = np.unique(mesh.pieces, return_index=True)[1]
    ground[firsts] = mesh.volumes[firsts]
    laplacian += scipy.sparse.diags_array(ground)
    jacobi = scipy.sparse.diags_array(1 / laplacian.diagonal())
    enough = np.finfo(float).eps * np.linalg.norm(mesh.volumes)
    potential, _ = scipy.sparse.linalg.cg(laplacian, excess, rtol=0, atol=enough, M=jacobi)
    return conductance * (drop @ potential)


def _nearest(source: Values, target: Values, needs_one: np.ndarray) -> "scipy.sparse.csr_array":
    """A matrix that gives some of the target's values the source's nearest value."""
    rows = columns = np.flatnonzero(needs_one)
    if rows.size:
        columns = scipy.spatial.KDTree(positions(source)).query(positions(target)[rows])[1]
    shape = len(target.volumes), len(source.volumes)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def positions(mesh: Values) -> np.ndarray:
    """Where a mesh's values lie, as [value, ndim]."""
    return mesh.geometry.points if mesh.centring == "node" else mesh.geometry.centres


def _normalised(matrix: "scipy.sparse.csr_array") -> "scipy.sparse.csr_array":
    """Scale each row to a sum of 1."""
    matrix.eliminate_zeros()
    return (scipy.sparse.diags_array(1 / matrix.sum(1)) @ matrix).tocsr()
