"""What a mesh file holds at one time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.mesh_files.interior import StoredMesh

Centring = Literal["cell", "node"]

_BOOKKEEPING = ("gmsh:", "vtk")  # how the names begin of what a writer adds to the user's fields
# A frame is parsed whole, and then asked for each field in turn. More would save time in long
# reads, and cost memory.
_FRAMES_KEPT = 16


class NotAMeshError(InputError):
    """A file that might have described a mesh describes a structured grid."""


class StoredField(NamedTuple):
    """A field's values [node or cell, component], and which of the two they lie at."""

    values: np.ndarray
    centring: Centring


class Snapshot(NamedTuple):
    """A mesh, the fields on it by name, and the time if the file states one."""

    mesh: StoredMesh
    fields: dict[str, StoredField]
    time: float | None = None

    @classmethod
    def of(
        cls,
        path: Path,
        mesh: StoredMesh,
        stored: Mapping[Centring, Mapping[str, np.ndarray]],
        time: float | None = None,
    ) -> Self:
        """Keep, of the values at all of a file's nodes and cells, those that `mesh` has.

        Where a name stands for values at both, those at the nodes are kept. OpenFOAM and others
        write each field in both ways.
        """
        fields = {}
        masks: dict[Centring, np.ndarray] = {"node": mesh.kept_nodes, "cell": mesh.kept_cells}
        for centring, kept in masks.items():
            for name, values in stored[centring].items():
                if name.startswith(_BOOKKEEPING) or name in fields:
                    continue
                if values.ndim == 0 or (len(values) != len(kept) and values.size != len(kept)):
                    raise InputError(
                        f"{path}: '{name}' has the shape {list(values.shape)}, but the mesh has "
                        f"{len(kept)} {centring}s."
                    )
                fields[name] = StoredField(values.reshape(len(kept), -1)[kept], centring)
        return cls(mesh, fields, time)


@dataclass(frozen=True, eq=False)
class StoredFrame:
    """A frame that is read when asked for. It holds no handle, so loader workers may share it.

    Attributes:
        load: Reads it.
        sources: The files that hold its values.
        time: The time that a series lists for it, if any.
    """

    load: Callable[[], Snapshot]
    sources: tuple[Path, ...]
    time: float | None = None

    def read(self) -> Snapshot:
        """Return the frame's contents, which the caller must not change."""
        return _loaded(self)


@lru_cache(maxsize=_FRAMES_KEPT)
def _loaded(frame: StoredFrame) -> Snapshot:
    return frame.load()
