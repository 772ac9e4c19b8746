"""The meshes of a config: reading the files that it names, and keeping copies in a run's folder.

A config holds only the names of meshes. A run copies each of its meshes, whether it came from a
file or from memory, and its stored config names those copies.
"""

import glob
import hashlib
import io
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from scorestab._util import files
from scorestab._util.progress import say
from scorestab.errors import InputError
from scorestab.fitting.config.dotted import KeyPath, dotted_key, map_leaves
from scorestab.fitting.experiment import Experiment
from scorestab.grid import Domain, Mesh

TRAINING_KEY = "data.train_meshes"
_KEYS_OF_FILES = ("problem.grid.mesh", TRAINING_KEY)
_FOLDER_IN_A_RUN = "meshes"


def names_a_mesh(value: Any) -> bool:
    """Whether a value is a mesh or a file's name, or a list that holds one."""
    if isinstance(value, list | tuple):
        return any(map(names_a_mesh, value))
    return isinstance(value, Mesh | str | PathLike)


def with_files_beside(folder: Path, config: Mapping[str, Any]) -> dict[str, Any]:
    """The config with the full path of each mesh file that lies in its own `folder`.

    Any other name is left as it is, and so is looked for in the current folder.
    """

    def located(path: KeyPath, name: Any) -> Any:
        if dotted_key(path).rstrip("+") not in _KEYS_OF_FILES or not isinstance(name, str):
            return name
        if (folder / name).is_file():
            return str(folder / name)
        pattern = str(Path(glob.escape(str(folder)), name))
        return pattern if _matches(pattern) else name

    return map_leaves(located, config)


def training_meshes(train_on: Any, tested_on: Domain) -> tuple[Mesh, ...]:
    """The meshes to train on, from a mesh, a file's name or a glob, or a list of those.

    Files are read with the centring of `tested_on`, which is the problem's mesh.
    """
    if not isinstance(tested_on, Mesh):
        raise InputError(
            f"train_on ({TRAINING_KEY}) has a mesh, but the problem is on a uniform grid. Give "
            "meshes for both, or grids for both."
        )
    meshes: list[Mesh] = []
    for source in train_on if isinstance(train_on, list | tuple) else [train_on]:
        if isinstance(source, Mesh):
            meshes.append(source)
        elif isinstance(source, str | PathLike):
            name = os.fspath(source)
            names = _matches(name) or [name]  # which reading then finds missing
            meshes += [Mesh.read(file, centring=tested_on.centring) for file in names]
        else:
            raise InputError(
                f"train_on has a {type(source).__name__} among its meshes. The problem is on a "
                "mesh, so give only meshes, or the names of their files."
            )
    if not meshes:
        raise InputError(f"train_on ({TRAINING_KEY}) is empty. Give a mesh, or leave it out.")
    if tested_on in meshes:
        say(
            "Warning: the problem's own mesh is among those to train on, so the results will not "
            "show how the corrector does on a mesh that it has never seen."
        )
    return tuple(meshes)


def _matches(name: str) -> list[str]:
    """The files that a name or a glob stands for."""
    # Path.glob takes no absolute pattern.
    return [name] if Path(name).exists() else sorted(glob.glob(name))  # noqa: PTH207


def copy_name(mesh: Mesh) -> str:
    """The name of a mesh's copy within a run's folder. It follows from the mesh's content."""
    digest = hashlib.sha256()
    for array in (mesh.points, mesh.cells):
        digest.update(repr(array.shape).encode() + array.tobytes())
    return f"{_FOLDER_IN_A_RUN}/{digest.hexdigest()[:16]}.npz"


def record_meshes(config: dict[str, Any], experiment: Experiment) -> None:
    """Make the config that a run stores name the run's own copies of its meshes."""
    mesh = experiment.problem.grid
    if isinstance(mesh, Mesh):
        config["problem"]["grid"] = {"mesh": copy_name(mesh), "centring": mesh.centring}
        names = [copy_name(trained_on) for trained_on in experiment.data.training_meshes]
        config["data"]["train_meshes"] = names or None


def store_meshes(experiment: Experiment, run_folder: Path) -> None:
    """Write the copies that `record_meshes` names."""
    for mesh in (experiment.problem.grid, *experiment.data.training_meshes):
        if isinstance(mesh, Mesh):
            content = io.BytesIO()
            np.savez(content, points=mesh.points, cells=mesh.cells)
            files.write(run_folder / copy_name(mesh), content.getvalue())
