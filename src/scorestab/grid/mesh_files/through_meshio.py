"""Reading a file of one frame with meshio, which must neither print nor end the program."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.mesh_files.interior import Block, find_interior
from scorestab.grid.mesh_files.safe_xml import require_no_entities
from scorestab.grid.mesh_files.snapshot import Snapshot

_NAMES_OF_TIME = ("TimeValue", "TIME")  # in VTK's field data
_LATER_VTU_VERSION = re.compile(rb"""(<VTKFile[^>]*\sversion=["'])2\.\d""")
_GMSH_TAIL_BYTES = 256  # enough for the line that closes the last section


def require_one_piece(path: Path, pieces: int) -> None:
    """Refuse a mesh that is split, as by the processes of a parallel run."""
    if pieces > 1:
        raise InputError(
            f"{path} holds a mesh in {pieces} pieces, and only whole meshes are read. Write XDMF, "
            "or join the pieces, as ParaView's Merge Blocks and Clean to Grid do."
        )


def read_snapshot(path: Path) -> Snapshot:
    """Read a file of any format that meshio knows."""
    stored = _read(path)
    # A polyhedron is a list of faces, and only its name is needed, to refuse it.
    blocks = [
        Block(block.type, np.zeros((1, 0)) if isinstance(block.data, list) else block.data)
        for block in stored.cells
    ]
    mesh = find_interior(path, stored.points, blocks)
    in_cells = {name: np.concatenate(by_block) for name, by_block in stored.cell_data.items()}
    times = [stored.field_data[name] for name in _NAMES_OF_TIME if name in stored.field_data]
    time = float(np.ravel(times[0])[0]) if times else None
    return Snapshot.of(path, mesh, {"node": stored.point_data, "cell": in_cells}, time)


def _read(path: Path) -> Any:
    """Return meshio's mesh of a file. Each of the ways in which meshio fails is an InputError."""
    import meshio

    if not any(path.name.lower().endswith(suffix) for suffix in meshio.extension_to_filetypes):
        raise InputError(
            f"{path} has no suffix of a mesh file, such as .msh, .vtu, .pvd, .xdmf or .exo."
        )
    require_no_entities(path)
    printed = io.StringIO()
    try:
        with (
            _as_meshio_takes(path) as (readable, file_format),
            redirect_stdout(printed),
            redirect_stderr(printed),
        ):
            mesh = meshio.read(readable, file_format)
    except (InputError, PermissionError):
        raise
    except ImportError as error:
        raise InputError(f"{path}: its reader lacks a package: {error}.") from error
    except (Exception, SystemExit) as error:
        _require_known_cells(path, printed.getvalue())
        if "Incompatible cell data 'gmsh:physical'" in str(error):
            raise InputError(
                f"{path} has cells both in and outside physical groups, which meshio cannot read. "
                "In Gmsh, turn Mesh.SaveAll off, or save in version 2.2."
            ) from error
        cause = printed.getvalue() if isinstance(error, SystemExit) else str(error)
        cause = " ".join(cause.partition("Error: Couldn't")[0].split()) or "meshio gives no cause"
        raise InputError(f"{path} is truncated or damaged ({cause}).") from error
    _require_known_cells(path, printed.getvalue())
    return mesh


def _require_known_cells(path: Path, printed: str) -> None:
    """Refuse a file of which meshio has left cells out, which it only says in a warning."""
    if unknown := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", printed):
        raise InputError(f"{path} has cells of VTK's type {unknown[1]}, which meshio cannot read.")


@contextmanager
def _as_meshio_takes(path: Path) -> Iterator[tuple[Path, str | None]]:
    """Yield the file, or a mended copy of it, and its format if the suffix leaves that open."""
    suffix = path.suffix.lower()
    if suffix == ".vtu":
        content = path.read_bytes()
        # Of several pieces, meshio would keep only the last one's cells.
        require_one_piece(path, content.partition(b"<AppendedData")[0].count(b"<Piece"))
        # meshio refuses version 2, which differs only in higher-order cells and in polyhedra.
        mended, changes = _LATER_VTU_VERSION.subn(rb"\g<1>1.0", content, count=1)
        if changes:
            with tempfile.TemporaryDirectory() as folder:
                copy = Path(folder, path.name)
                copy.write_bytes(mended)
                yield copy, None
            return
    yield path, "gmsh" if suffix == ".msh" and _is_of_gmsh(path) else None


def _is_of_gmsh(path: Path) -> bool:
    """Whether a .msh file is Gmsh's, and not Ansys's. One that is cut short is refused."""
    with path.open("rb") as file:
        if not file.read(_GMSH_TAIL_BYTES).lstrip().startswith(b"$"):
            return False
        file.seek(max(path.stat().st_size - _GMSH_TAIL_BYTES, 0))
        if not re.search(rb"\$End\w+\s*$", file.read()):
            raise InputError(f"{path} is truncated or damaged (its last section is not closed).")
    return True
