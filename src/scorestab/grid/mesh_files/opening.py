"""Choosing the reader for a mesh file."""

from pathlib import Path

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.grid.mesh_files import paraview_lists, through_meshio, xdmf
from scorestab.grid.mesh_files.interior import StoredMesh
from scorestab.grid.mesh_files.snapshot import StoredFrame

XDMF_SUFFIXES = (".xdmf", ".xmf")
SERIES_SUFFIXES = (".pvd", *XDMF_SUFFIXES)
"""Those of the files that may hold many frames, whose values lie in other files."""


def read_mesh(path: Path) -> StoredMesh:
    """Read the mesh in a file, or that of the first frame of a time series.

    Raises:
        InputError: The file cannot be read, or its cells are of a kind that is not supported.
    """
    return open_frames(path)[0].read().mesh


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
        frames = [through_meshio.frame_in(paraview_lists.only_piece(path))]
    if not frames:
        raise InputError(f"{path} holds no mesh.")
    return frames
