"""Reading ParaView's lists of files: a PVD has one for each time, and a PVTU one for each piece."""

from functools import partial
from itertools import groupby
from pathlib import Path
from xml.etree.ElementTree import Element

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.grid.mesh_files import through_meshio
from scorestab.grid.mesh_files.meshio_input import require_one_piece
from scorestab.grid.mesh_files.safe_xml import parse_xml
from scorestab.grid.mesh_files.snapshot import NotAMeshError, Snapshot, StoredFrame

_MESH_SUFFIXES = (".vtu", ".pvtu", ".vtk")


def open_frames(path: Path) -> list[StoredFrame]:
    """List the frames of a PVD file. Files of one time are one frame, as FEniCSx writes them."""
    entries = list(parse_xml(path).iter("DataSet"))
    require_one_piece(path, len({entry.get("part", "0") for entry in entries}))
    frames = []
    for time, group in groupby(entries, key=partial(_time_of, path)):
        listed = [_listed_mesh_file(path, entry) for entry in group]
        for together in [listed] if time is not None else [[one] for one in listed]:
            pieces = list(map(only_piece, together))
            frames.append(StoredFrame(partial(_snapshot, path, pieces), (*together, *pieces), time))
    return frames


def _time_of(path: Path, entry: Element) -> float | None:
    text = entry.get("timestep")
    try:
        return float(text) if text else None
    except ValueError:
        raise InputError(f"{path} has the timestep '{text}', which is no number.") from None


def _listed_mesh_file(path: Path, entry: Element) -> Path:
    name = entry.get("file", "")
    if (suffix := Path(name).suffix).lower() not in _MESH_SUFFIXES:
        raise NotAMeshError(
            f"{path} lists '{name}', but only a PVD of VTU files is read. Give those files "
            f"themselves, as in '*{suffix}'."
        )
    return _listed_file(path, name)


def _snapshot(path: Path, pieces: list[Path]) -> Snapshot:
    """Read the fields of the files that a PVD lists at one time."""
    snapshots = {piece.name: through_meshio.read_snapshot(piece) for piece in pieces}
    with_fields = {name: snapshot for name, snapshot in snapshots.items() if snapshot.fields}
    (first_name, joined), *others = (with_fields or snapshots).items()
    for name, other in others:
        both = f"{first_name} and {name}"
        if repeated := joined.fields.keys() & other.fields.keys():
            raise InputError(f"{path}: its times do not increase: {both} have '{min(repeated)}'.")
        if other.mesh.digest != joined.mesh.digest:
            raise InputError(f"{path}: {both} are of one time, but have different meshes.")
        joined.fields.update(other.fields)
    return joined


def only_piece(path: Path) -> Path:
    """Return the one file that a PVTU lists. Any other path is returned as it is."""
    if path.suffix.lower() != ".pvtu":
        return path
    pieces = list(parse_xml(path).iter("Piece"))
    if not pieces:
        raise InputError(f"{path} holds no mesh.")
    require_one_piece(path, len(pieces))
    return _listed_file(path, pieces[0].get("Source", ""))


def _listed_file(listing: Path, name: str) -> Path:
    """Return the path of a file that `listing` names, perhaps as Windows spells it."""
    path = listing.parent / name.replace("\\", "/")
    try:
        files.require_content(path)
    except InputError as error:
        raise InputError(f"{listing} lists '{name}'. {error}") from error
    return path
