"""Choosing the reader for a mesh file."""

import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.grid.mesh_files import paraview_lists, through_meshio, xdmf
from scorestab.grid.mesh_files.snapshot import StoredFrame

XDMF_SUFFIXES = (".xdmf", ".xmf")
SERIES_SUFFIXES = (".pvd", *XDMF_SUFFIXES)
"""Those of the files that may hold many frames, whose values lie in other files."""


class MeshArrays(NamedTuple):
    """The arguments of a `Mesh`."""

    points: np.ndarray
    cells: np.ndarray


def read_mesh(path: Path) -> MeshArrays:
    """Read the mesh in a file, or that of the first frame of a time series.

    Raises:
        InputError: The file cannot be read, or its cells are of a kind that is not supported.
    """
    if path.suffix.lower() == ".npz":
        return _read_arrays(path.expanduser())
    mesh = open_frames(path)[0].read().mesh
    return MeshArrays(mesh.points, mesh.cells)


def _read_arrays(path: Path) -> MeshArrays:
    """Read the arrays `points` and `cells`, as a run stores a mesh."""
    files.require_content(path)
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return MeshArrays(arrays["points"], arrays["cells"])
    except KeyError as error:
        raise InputError(f"{path} needs the arrays 'points' and 'cells'.") from error
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from error


def open_frames(path: Path) -> list[StoredFrame]:
    """List the frames of a mesh file, in the file's order. There is at least one."""
    path = path.expanduser()
    files.require_content(path)
    suffix = path.suffix.lower()
    if suffix in XDMF_SUFFIXES:
        frames = xdmf.open_frames(path)
    elif suffix == ".pvd":
        frames = paraview_lists.open_frames(path)
    else:
        piece = paraview_lists.only_piece(path)
        frames = [StoredFrame(partial(through_meshio.read_snapshot, piece), (piece,))]
    if not frames:
        raise InputError(f"{path} holds no mesh.")
    return frames
