"""Opening a mesh file as `Contents`, with an array [time, node or cell, component] for a field."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from scorestab.data.reading.contents import MESH_FILE_MARK, Array, Contents, Index, InMemoryArray
from scorestab.errors import InputError
from scorestab.grid import Mesh
from scorestab.grid.axis_names import SPACE
from scorestab.grid.mesh_files import open_frames
from scorestab.grid.mesh_files.interior import StoredMesh
from scorestab.grid.mesh_files.opening import SERIES_SUFFIXES
from scorestab.grid.mesh_files.snapshot import Snapshot, StoredField, StoredFrame

FRAME_SUFFIXES = (".pvtu", ".vtu")
"""Those of the files of one frame that a folder is searched for."""

_KINDS = {".msh": "Gmsh", ".xmf": "XDMF", ".e": "Exodus", ".exo": "Exodus", ".ex2": "Exodus"}
_SUFFIXES = {*SERIES_SUFFIXES, *FRAME_SUFFIXES, *_KINDS, ".med"}
_LEGACY_VTK_MESH = re.compile(rb"DATASET\s+(UNSTRUCTURED|STRUCTURED|RECTILINEAR)_GRID", re.I)
_LEGACY_VTK_HEADER_BYTES = 512  # its title may have 256
_TIMES = "Time"


def is_mesh_file(path: Path) -> bool:
    """Whether a file is of a format that holds fields on a mesh. A .vtk file says so itself."""
    if path.suffix.lower() != ".vtk":
        return path.suffix.lower() in _SUFFIXES
    with path.open("rb") as file:
        return bool(_LEGACY_VTK_MESH.search(file.read(_LEGACY_VTK_HEADER_BYTES)))


@dataclass(kw_only=True)
class _Field(Array):
    """A field of a mesh file.

    Attributes:
        frames: Those of its file. If it has no axis of time, the last lacks it.
        mesh: The mesh of the first.
        components: Those of the stored components that are read, in turn. The rest must be zero.
    """

    frames: list[StoredFrame]
    mesh: StoredMesh
    components: list[int]

    def _read(self, index: Index) -> np.ndarray:
        if self.dims[0] != "t":
            return self._static_values[index]
        when, *within = index or (slice(None),)
        numbers = range(len(self.frames))[when]
        if isinstance(numbers, int):
            return self._frame(numbers)[*within]
        return np.stack([self._frame(number)[*within] for number in numbers])

    @cached_property
    def _static_values(self) -> np.ndarray:
        values = self._frame(0)
        for number in range(1, len(self.frames)):
            is_repeated = self.name in self.frames[number].read().fields
            if is_repeated and not np.array_equal(self._frame(number), values, equal_nan=True):
                raise InputError(
                    f"{self.path}: '{self.name}' changes, but the last frame lacks it."
                )
        return values

    def _frame(self, number: int) -> np.ndarray:
        snapshot = self.frames[number].read()
        place = f"{self.path}: frame {number} (counting from 0)"
        if snapshot.mesh.digest != self.mesh.digest:
            raise InputError(
                f"{place} has another mesh than the first. A trajectory needs one mesh, which "
                "neither moves nor adapts: interpolate its frames to one."
            )
        field = snapshot.fields.get(self.name)
        if field is None or field.centring not in self.dims:
            raise InputError(f"{place} lacks the field '{self.name}'.")
        if np.delete(field.values, self.components, axis=1).any():
            raise InputError(
                f"{place} has '{self.name}' pointing out of the mesh's plane, unlike the first and "
                "the last. Store that component as a field of its own."
            )
        return field.values[:, self.components if "component" in self.dims else 0]


def open_mesh_file(path: Path) -> Contents:
    """List the fields and times of a mesh file. A field that its last frame lacks is static."""
    frames = open_frames(path)
    first, last = frames[0].read(), frames[-1].read()
    kind = _KINDS.get(path.suffix.lower(), path.suffix[1:].upper())
    try:
        contents = Contents(kind, {}, mesh=_as_mesh(first.mesh))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for name, field in first.fields.items():
        components, labels = _components(name, first, last)
        axes = {"t": len(frames)} if name in last.fields else {}
        axes[field.centring] = len(field.values)
        if field.values.shape[1] > 1:
            axes["component"] = len(components)
            contents.words[f"components of {name}"] = labels
        scales = {"t": _TIMES, "component": f"components of {name}"}
        contents.arrays[name] = _Field(
            path,
            name,
            shape=tuple(axes.values()),
            attributes={MESH_FILE_MARK: True},
            dims=tuple(axes),
            scales=tuple(map(scales.get, axes)),
            frames=frames,
            mesh=first.mesh,
            components=components,
        )
    if (times := _times(frames, first, last)) is not None:
        contents.arrays[_TIMES] = InMemoryArray.of(path, _TIMES, times)
    return contents


@lru_cache(maxsize=8)  # so that the files of a run, which are opened in turn, share one mesh
def _as_mesh(stored: StoredMesh) -> Mesh:
    return Mesh(stored.points, stored.cells)


def _components(name: str, first: Snapshot, last: Snapshot) -> tuple[list[int], list[str]]:
    """Return the components of a field that are read and, if it is a vector, their axes' names.

    A vector is often padded to three components, so one out of the mesh's plane may be just zeros.
    """
    ends: list[StoredField] = [end.fields[name] for end in (first, last) if name in end.fields]
    count, in_plane = ends[0].values.shape[1], first.mesh.axes
    if count == len(SPACE):
        is_used = np.any([end.values.any(axis=0) for end in ends], axis=0)
        components = [*in_plane, *(n for n in range(count) if n not in in_plane and is_used[n])]
    else:
        components = list(range(count))
    return components, list(SPACE[: len(components)]) if count <= len(SPACE) else []


def _times(frames: list[StoredFrame], first: Snapshot, last: Snapshot) -> list[float] | None:
    """Return the times that a series lists, or else those that its frames state themselves."""
    times = [frame.time for frame in frames]
    if None in times and None not in (first.time, last.time):
        times = [frame.read().time for frame in frames]
    known = [time for time in times if time is not None]
    return known if len(known) == len(frames) else None
