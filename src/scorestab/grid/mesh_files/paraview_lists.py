"""Reading ParaView's lists of files: a PVD has one for each time, and a PVTU one for each piece."""

from dataclasses import replace
from pathlib import Path

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.grid.mesh_files import through_meshio
from scorestab.grid.mesh_files.safe_xml import parse_xml
from scorestab.grid.mesh_files.snapshot import StoredFrame

_MESH_SUFFIXES = (".vtu", ".pvtu", ".vtk")


def open_frames(path: Path) -> list[StoredFrame]:
    """List the frames of a PVD file."""
    entries = list(parse_xml(path).iter("DataSet"))
    parts = {entry.get("part", "0") for entry in entries}
    through_meshio.require_one_piece(path, len(parts))
    frames = []
    for entry in entries:
        listed, time = _listed_file(path, entry.get("file", "")), entry.get("timestep")
        if listed.suffix.lower() not in _MESH_SUFFIXES:
            raise InputError(
                f"{path} lists {listed.name}, but only a PVD of VTU files is read. Give those "
                f"files themselves, as in '*{listed.suffix}'."
            )
        try:
            seconds = float(time) if time else None
        except ValueError:
            raise InputError(f"{path} has the timestep '{time}', which is no number.") from None
        frame = through_meshio.frame_in(only_piece(listed))
        frames.append(replace(frame, sources=(listed, *frame.sources), time=seconds))
    return frames


def only_piece(path: Path) -> Path:
    """Return the one file that a PVTU lists. Any other path is returned as it is."""
    if path.suffix.lower() != ".pvtu":
        return path
    pieces = list(parse_xml(path).iter("Piece"))
    if not pieces:
        raise InputError(f"{path} holds no mesh.")
    through_meshio.require_one_piece(path, len(pieces))
    return _listed_file(path, pieces[0].get("Source", ""))


def _listed_file(listing: Path, name: str) -> Path:
    """Return the path of a file that `listing` names, perhaps as Windows spells it."""
    path = listing.parent / name.replace("\\", "/")
    try:
        files.require_content(path)
    except InputError as error:
        raise InputError(f"{listing} lists '{name}'. {error}") from error
    return path
