"""Reading a file of one frame with meshio, which must neither print nor end the program."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.mesh_files.interior import Block, find_interior
from scorestab.grid.mesh_files.meshio_input import meshio_input
from scorestab.grid.mesh_files.safe_xml import require_no_entities
from scorestab.grid.mesh_files.snapshot import Snapshot

_NAMES_OF_TIME = ("TimeValue", "TIME")  # in VTK's field data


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
            meshio_input(path) as (readable, file_format),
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
        cause = " ".join(cause.partition("Error: Couldn't")[0].split())
        raise InputError(
            f"{path} is truncated or damaged, or uses what meshio cannot read"
            + (f" ({cause})." if cause else ".")
        ) from error
    _require_known_cells(path, printed.getvalue())
    return mesh


def _require_known_cells(path: Path, printed: str) -> None:
    """Refuse a file of which meshio has left cells out, which it only says in a warning."""
    if unknown := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", printed):
        raise InputError(f"{path} has cells of VTK's type {unknown[1]}, which meshio cannot read.")
