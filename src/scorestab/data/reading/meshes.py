"""Finding the mesh on which a file's values lie, and whether they lie at its nodes or in its cells.

Values on a mesh have one axis of space, which the rest of the reader knows as x.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from scorestab.data.reading.contents import Array, Contents, Index
from scorestab.errors import InputError
from scorestab.grid import Mesh
from scorestab.grid.axis_names import SPACE, as_text, axis_of, plain_name
from scorestab.grid.mesh_files.snapshot import Centring
from scorestab.problem import Problem

# The usual names of the tables of a mesh: of its nodes' positions, and of its cells' corners.
POSITIONS = ("points", "nodes", "vertices", "coords", "coordinates", "xy", "xyz", "pos",
             "positions", "centres", "centers", "centroids")  # fmt: skip
CONNECTIONS = ("cells", "elements", "triangles", "tri", "faces", "connectivity", "topology")
MESH_AXES = ("node", "nodes", "point", "points", "vertex", "cell", "cells", "element", "elements")
"""The usual names of the dimension that lists a mesh's values."""

_CENTRINGS: tuple[Centring, ...] = ("node", "cell")
_SAME_PLACE = 0.02  # of the spacing: more than rounding, and less than the way to a neighbour


def with_mesh(contents: Contents, problem: Problem | None) -> Contents:
    """Return the contents with the mesh that they lie on, if any, and without its own arrays.

    That is the mesh of a mesh file, or the one in tables of nodes and cells, or else the problem's.

    Raises:
        InputError: A mesh file is meant for a uniform grid, or the file's coordinates are not those
            of the problem's mesh.
    """
    declared = problem.grid if problem else None
    if declared is not None and not isinstance(declared, Mesh):
        if contents.mesh:
            raise InputError(
                "it lies on a mesh, but problem.grid is a uniform grid. Give the solver's mesh as "
                "problem.grid.mesh, or leave the grid out to take this one."
            )
        return contents
    if contents.mesh:
        return contents
    own = _mesh_in_tables(contents)
    mesh = own or declared
    if mesh is None:
        return contents
    positions = {name: _axes_of_positions(array, mesh) for name, array in contents.arrays.items()}
    if not own:
        for name, axes in positions.items():
            _require_same_places(contents.arrays[name], axes, mesh)
    arrays = {
        name: array
        for name, array in contents.arrays.items()
        if not (positions[name] or _is_table(array, POSITIONS + CONNECTIONS))
    }
    return replace(contents, arrays=arrays, mesh=mesh)


def _is_table(array: Array, names: tuple[str, ...]) -> bool:
    return len(array.shape) == 2 and plain_name(array.name) in names


def _mesh_in_tables(contents: Contents) -> Mesh | None:
    """Return the mesh, if the file has one table of nodes and one of cells."""
    arrays = list(contents.arrays.values())
    tables = [[a for a in arrays if _is_table(a, names)] for names in (POSITIONS, CONNECTIONS)]
    if list(map(len, tables)) != [1, 1]:
        return None
    points, cells = (table.read().real for (table,) in tables)
    if points.shape[1] > len(SPACE):  # a column for each node and for each cell
        points, cells = points.T, cells.T
    if cells.min(initial=1) == 1 and cells.max(initial=0) == len(points):  # as MATLAB counts
        cells = cells - 1
    if not (cells == np.round(cells)).all():
        return None

    centring: Any = as_text(contents.attributes.get("", {}).get("centring"))
    if centring not in _CENTRINGS:
        fields = [array for array in arrays if not _is_table(array, POSITIONS + CONNECTIONS)]
        shape = max((field.shape for field in fields), key=np.prod, default=())
        centring = "cell" if len(cells) in shape and len(points) not in shape else "node"
    return Mesh(points, cells.astype(int), centring=centring)


def _axes_of_positions(array: Array, mesh: Mesh) -> list[int]:
    """Return the axes of space along which an array holds a position for each of the values."""
    axis = axis_of(array.name)
    if array.shape == mesh.shape and axis and axis in SPACE[: mesh.ndim]:
        return [SPACE.index(axis)]
    is_table = _is_table(array, POSITIONS) and array.shape[0] == mesh.size
    return list(range(min(array.shape[1], mesh.ndim))) if is_table else []


def _require_same_places(array: Array, axes: list[int], mesh: Mesh) -> None:
    """Check that positions are the mesh's, unless they only count."""
    for column, axis in enumerate(axes):
        stored = array.read().real.reshape(mesh.size, -1)[:, column]
        apart = np.abs(stored - mesh.coordinates()[axis].numpy())
        if apart.max() > _SAME_PLACE * mesh.spacing[axis] and (np.diff(stored) != 1).any():
            raise InputError(
                f"'{array.name}' differs from the mesh's {SPACE[axis]} at {mesh.centring} "
                f"{apart.argmax()}, so the values are in another order or on another mesh. Store "
                "that mesh with them, as 'points' and 'cells'."
            )


def require_on_mesh(array: Array, size: int | None, mesh: Mesh) -> None:
    """Check that a field has a value for each of the mesh's. `size` is its own number, if known."""
    if size == mesh.size or (size is None and mesh.size in array.shape):
        return
    raise InputError(
        f"'{array.name}' has the shape {list(array.shape)}, but needs an axis of space with the "
        f"{mesh.size:,} {mesh.centring}s of the mesh. Values on another mesh must come with it: in "
        "a mesh file, or beside arrays 'points' and 'cells'."
    )


@lru_cache(maxsize=8)  # so that the files of a run share one mesh
def with_centring(mesh: Mesh, centring: Centring) -> Mesh:
    """Return the same nodes and cells, with values that lie there."""
    return mesh if mesh.centring == centring else Mesh(mesh.points, mesh.cells, centring=centring)


@dataclass(kw_only=True)
class _Recentred(Array):
    """A field of a mesh file, moved from the nodes to the cells or the other way round."""

    stored: Array
    source: Mesh
    target: Mesh

    def _read(self, index: Index) -> np.ndarray:
        position = self.dims.index(self.target.centring)  # only an axis of time can precede it
        values = self.stored.read(index[:position])
        axis = position - (len(self.shape) - values.ndim)  # a single frame has lost that axis
        lines = torch.from_numpy(np.moveaxis(values, axis, -1))
        moved = self.source.resample(lines.reshape(-1, 1, self.source.size), self.target)
        values = np.moveaxis(moved.reshape(*lines.shape[:-1], -1).numpy(), -1, axis)
        return values[*[slice(None)] * axis, *index[position:]]


def centred_like(contents: Contents, field: Array) -> Contents:
    """Return a mesh file's contents with all fields where `field` lies: at nodes, or in cells."""
    if contents.mesh is None or not field.is_of_mesh_file:
        return contents
    here, there = _CENTRINGS if "node" in field.dims else _CENTRINGS[::-1]
    target, arrays = with_centring(contents.mesh, here), dict(contents.arrays)
    for name, array in contents.arrays.items():
        if there in array.dims:
            axes = dict(zip(array.dims, array.shape, strict=True))
            arrays[name] = _Recentred(
                array.path,
                name,
                shape=tuple(target.size if dim == there else size for dim, size in axes.items()),
                attributes=array.attributes,
                dims=tuple(here if dim == there else dim for dim in axes),
                scales=array.scales,
                stored=array,
                source=with_centring(contents.mesh, there),
                target=target,
            )
    return replace(contents, arrays=arrays, mesh=target)
