"""Reading XDMF. meshio's reader takes one time series a file, and FEniCSx writes one a field."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.mesh_files.interior import Block, StoredMesh, find_interior
from scorestab.grid.mesh_files.safe_xml import parse_xml
from scorestab.grid.mesh_files.snapshot import Centring, NotAMeshError, Snapshot, StoredFrame
from scorestab.grid.mesh_files.xdmf_items import DataItem, setting

# The nodes of a cell, where neither its kind's name nor its array says.
_CORNERS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
_CENTRINGS: dict[str, Centring] = {"node": "node", "cell": "cell"}


@dataclass(frozen=True, eq=False)
class _MeshItems:
    """Where a mesh lies in the files.

    Attributes:
        coordinates: One array of all axes, or one array for each.
        ndim: The number of those axes.
        kind: The kind of cell, or "mixed".
        nodes: The cells' nodes.
        nodes_per_cell: Their number, if it is stated.
        first_node: The number from which the nodes count.
    """

    coordinates: tuple[DataItem, ...]
    ndim: int
    kind: str
    nodes: DataItem
    nodes_per_cell: int | None
    first_node: int


class _Attribute(NamedTuple):
    """A field at one time, and the mesh that it lies on."""

    name: str
    centring: Centring
    item: DataItem
    mesh: _MeshItems


class _Step(NamedTuple):
    """A <Grid> of one time."""

    time: float | None
    mesh: _MeshItems
    attributes: list[_Attribute]


def open_frames(path: Path) -> list[StoredFrame]:
    """List the frames of the file's longest time series, or else its first grid alone.

    The fields of any other series join the frames of their times. Those of a grid ahead of the
    series, which have no time, join the first frame.
    """
    root = parse_xml(path)
    with _reporting_damage(path):
        document = _Document(root, path.parent)
        grids = root.findall("Domain/Grid")
        all_series = [document.series(grid) for grid in grids if _is_collection(grid)]
        # Any further single grids mark parts of the mesh, such as its boundary.
        timeless = [document.step(grid) for grid in grids[:1] if not _is_collection(grid)]
    steps = max(all_series, key=len, default=[]) or timeless
    at_time = {step.time: step for step in steps}
    for series in all_series:
        for step in series:
            if series is not steps and step.time in at_time:
                at_time[step.time].attributes.extend(step.attributes)
    if timeless and steps is not timeless:
        steps[0].attributes.extend(timeless[0].attributes)
    return [
        StoredFrame(partial(_snapshot, path, step), _sources(step), step.time) for step in steps
    ]


def information(path: Path) -> dict[str, str]:
    """Return the notes that a file has on its whole domain, by name."""
    notes = parse_xml(path).findall("Domain/Information")
    return {note.get("Name", ""): note.get("Value", "") for note in notes}


def _is_collection(grid: Element) -> bool:
    return setting(grid, "GridType") in ("collection", "tree")


class _Document:
    """Finds the meshes, times and fields of a parsed file's grids."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root = root
        self._item = partial(DataItem.of, root=root, folder=folder)
        self._meshes: dict[tuple[Element, Element], _MeshItems] = {}  # so that each is read once

    def series(self, collection: Element) -> list[_Step]:
        """Return the steps of a temporal collection."""
        grids = collection.findall("Grid")
        if setting(collection, "CollectionType") != "temporal" or any(map(_is_collection, grids)):
            raise InputError("it holds a mesh in pieces, and only whole meshes are read.")
        steps = list(map(self.step, grids))
        listed = collection.find("Time")
        if listed is None:
            return steps
        times = self._item(_child(listed, "DataItem")).read().ravel()
        if setting(listed, "TimeType", "Type") == "hyperslab":
            start, stride, _ = times
            times = start + stride * np.arange(len(steps))
        return [step._replace(time=float(times[n])) for n, step in enumerate(steps)]

    def step(self, grid: Element) -> _Step:
        """Return what a grid of one time describes. Fields on faces or edges are left out."""
        mesh, attributes = self._mesh(grid), []
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "")
            if setting(attribute, "ItemType") == "finiteelementfunction":
                raise InputError(
                    f"'{name}' is a checkpoint of FEniCS, and not values at nodes or in cells. "
                    "Save it with `write` in place of `write_checkpoint`."
                )
            if centring := _CENTRINGS.get(setting(attribute, "Center", default="node")):
                item = self._item(_child(attribute, "DataItem"))
                attributes.append(_Attribute(name, centring, item, mesh))
        time = grid.find("Time")
        return _Step(None if time is None else float(time.attrib["Value"]), mesh, attributes)

    def _mesh(self, grid: Element) -> _MeshItems:
        topology, geometry = self._part(grid, "Topology"), self._part(grid, "Geometry")
        if (topology, geometry) in self._meshes:
            return self._meshes[topology, geometry]
        kind = setting(topology, "TopologyType", "Type")
        if kind.endswith("mesh"):  # such as 2DSMesh and 3DCoRectMesh
            raise NotAMeshError("it describes a structured grid. Give its HDF5 file in its place.")
        axes = setting(geometry, "GeometryType", "Type", default="xyz").replace("_", "")
        if axes not in ("x", "xy", "xyz"):
            raise InputError(f"its geometry is of the type '{axes}', which is not read.")
        self._meshes[topology, geometry] = _MeshItems(
            coordinates=tuple(map(self._item, geometry.findall("DataItem"))),
            ndim=len(axes),
            kind=kind,
            nodes=self._item(_child(topology, "DataItem")),
            nodes_per_cell=int(topology.get("NodesPerElement", 0)) or _CORNERS.get(kind),
            first_node=int(topology.get("BaseOffset", 0)),
        )
        return self._meshes[topology, geometry]

    def _part(self, grid: Element, tag: str) -> Element:
        """Return a grid's Topology or Geometry: its own, or the one that it includes.

        That is the first in the grid that the pointer names, or else the first in the file.
        """
        own = grid.find(tag)
        if own is not None and "Reference" not in own.attrib:
            return own
        pointer = "" if own is None else own.attrib["Reference"] + (own.text or "")
        for include in grid.findall("{*}include"):
            if include.get("href"):
                raise InputError(
                    f"it includes the file '{include.get('href')}', which is not read."
                )
            pointer += include.get("xpointer", "")
        names = re.findall(r"""@Name=["'](.*?)["']""", pointer)
        named = (other for other in self._root.iter("Grid") if other.get("Name") in names)
        scope = next(named, self._root) if names else self._root
        return _child(scope, f".//{tag}")


def _child(element: Element, path: str) -> Element:
    child = element.find(path)
    if child is None:
        raise InputError(f"its <{element.tag}> has no <{path.removeprefix('.//')}>.")
    return child


def _sources(step: _Step) -> tuple[Path, ...]:
    items = [*step.mesh.coordinates, step.mesh.nodes, *(field.item for field in step.attributes)]
    return tuple({item.file for item in items if item.file})


def _snapshot(path: Path, step: _Step) -> Snapshot:
    mesh = _read_mesh(path, step.mesh)
    stored: dict[Centring, dict[str, np.ndarray]] = {"node": {}, "cell": {}}
    with _reporting_damage(path):
        for name, centring, item, its_mesh in step.attributes:
            if _read_mesh(path, its_mesh).digest != mesh.digest:
                raise InputError(f"'{name}' lies on another mesh than the other fields.")
            stored[centring].setdefault(name, item.read())
    return Snapshot.of(path, mesh, stored, step.time)


@lru_cache(maxsize=4)  # the frames of a file are mostly read one after the other
def _read_mesh(path: Path, items: _MeshItems) -> StoredMesh:
    with _reporting_damage(path):
        columns = [item.read().ravel() for item in items.coordinates]
        points = np.stack(columns, axis=1).reshape(-1, items.ndim)
        nodes = items.nodes.read().astype(np.int64)
        if items.kind == "mixed":
            blocks = _mixed_blocks(nodes.ravel())
        else:
            nodes_per_cell = items.nodes_per_cell or nodes.shape[-1]
            blocks = [Block(items.kind, nodes.reshape(-1, nodes_per_cell) - items.first_node)]
    return find_interior(path, points, blocks)


def _mixed_blocks(listing: np.ndarray) -> list[Block]:
    """Split a list in which a number for each cell's kind precedes its nodes."""
    from meshio import ReadError
    from meshio.xdmf.common import translate_mixed_cells

    try:
        return [Block(block.type, block.data) for block in translate_mixed_cells(listing)]
    except (KeyError, ReadError) as error:
        raise InputError("it lists polygons, polyhedra or higher-order cells.") from error


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Name the file in any error that its content causes."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}:"):
            raise
        raise type(error)(f"{path}: {error}") from error
    except PermissionError:
        raise
    except (OSError, ValueError, TypeError, LookupError, SyntaxError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from error
