"""Where a run writes, and which checkpoint it starts from."""

import os
from pathlib import Path
from typing import Any

import yaml

from scorestab._util import files
from scorestab.correction.location import FILE_IN_A_RUN
from scorestab.errors import InputError
from scorestab.fitting.config.dotted import dotted_key, value_at, walk
from scorestab.fitting.config.yaml_files import read_yaml
from scorestab.fitting.experiment import SECTIONS
from scorestab.fitting.training.checkpoints import USERS_CHECKPOINTS

# The environment variable that tells the run's folder to the ranks that Lightning starts.
_FOLDER_VARIABLE = "SCORESTAB_RUN_DIR"
# The first line of a stored config, which tells it from a config.yaml of the user's own.
_HEADER = "# The settings of this run, as scorestab resolved them.\n"
_OUTPUTS = ("checkpoints", FILE_IN_A_RUN, "results.json", "report.html")
_CHECKPOINT_NAMES = ("last", "best")
# How torchrun, Lightning and SLURM tell a process its rank, in the order in which they are trusted.
_RANK_VARIABLES = (("RANK",), ("NODE_RANK", "LOCAL_RANK"), ("SLURM_PROCID",))


def is_writer() -> bool:
    """Whether this process is rank 0, which launchers tell before the ranks have met."""
    for variables in _RANK_VARIABLES:
        ranks = [os.environ[name] for name in variables if name in os.environ]
        if ranks:
            return all(rank == "0" for rank in ranks)
    return True


def environment_for_other_ranks(folder: Path) -> dict[str, str]:
    """The variables by which the ranks that this process starts will find the run's folder."""
    return {_FOLDER_VARIABLE: str(folder)} if is_writer() else {}


def _latest_numbered(parent: Path) -> Path | None:
    """The folder in `parent` that has the highest number for its name."""
    numbered = [path for path in parent.glob("*") if path.name.isdigit()]
    return max(numbered, key=lambda path: int(path.name), default=None)


def claim_next(parent: Path) -> Path:
    """Make a new numbered folder. Two jobs that start together get different ones."""
    latest = _latest_numbered(parent)
    number = int(latest.name) + 1 if latest else 0
    while True:
        folder = parent / str(number)
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            number += 1
        else:
            return folder


def locate(
    runs: Path, run_dir: str | None, ckpt_path: str | None
) -> tuple[Path | None, Path | None]:
    """The run's folder, if that is already settled, and the checkpoint, if there is one."""
    if not run_dir and not is_writer():
        run_dir = os.environ.get(_FOLDER_VARIABLE)
    folder = Path(run_dir) if run_dir else None
    if ckpt_path not in _CHECKPOINT_NAMES:
        return folder, Path(ckpt_path) if ckpt_path else None
    folder = folder or _latest_numbered(runs)
    if folder is None:
        return None, None
    checkpoint = folder / "checkpoints" / f"{ckpt_path}.ckpt"
    return folder, checkpoint if checkpoint.exists() else None


def run_of(checkpoint: Path) -> Path | None:
    """The folder of the run that wrote this checkpoint, if it still lies there."""
    folder = checkpoint.parent.parent
    if checkpoint.parent.name == USERS_CHECKPOINTS:
        folder = folder.parent
    return folder if (folder / "config.yaml").is_file() else None


def stored_config(run_dir: str | None, ckpt_path: str | None) -> Path | None:
    """The config of the run that a checkpoint lies in or, failing that, of the run in `run_dir`."""
    folder = run_of(Path(ckpt_path)) if ckpt_path else None
    if folder is None and run_dir:
        folder = Path(run_dir)
    if folder and (folder / "config.yaml").is_file():
        return folder / "config.yaml"
    return None


def require_free(folder: Path, resuming: bool) -> bool:
    """Refuse a folder with files that a run would replace. Return whether it has one to resume."""
    stored = folder / "config.yaml"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--run_dir {folder} is a file, not a folder.")
    trained = any((folder / name).exists() for name in _OUTPUTS)
    if resuming and trained and stored.exists():
        return True
    has_users_config = stored.exists() and not stored.read_bytes().startswith(_HEADER.encode())
    if trained or has_users_config:
        raise InputError(
            f"{folder} already holds a run. Add --ckpt_path last to carry it on, or choose "
            "another --run_dir. From Python, the first is config={'ckpt_path': 'last'}."
        )
    return False


def open_for_fit(folder: Path | None, runs: Path, resuming: bool, settings: dict[str, Any]) -> Path:
    """Claim the folder, or a new one under `runs`, and store the config there."""
    if not is_writer():
        return folder or runs
    folder = folder or claim_next(runs)
    stored = folder / "config.yaml"
    if require_free(folder, resuming):
        _require_same(read_yaml(stored), settings, folder)
    files.write(stored, _HEADER + yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
    return folder


def _require_same(stored: dict[str, Any], settings: dict[str, Any], folder: Path) -> None:
    """Refuse to resume the run in `folder` with other settings than its stored ones."""
    difference = _first_difference(stored, settings)
    if difference:
        raise InputError(
            f"{folder} was started with other settings: {difference}. Resume with "
            f"--config {folder / 'config.yaml'}, or choose another --run_dir. To train on from "
            f"this run there, add --ckpt_path {folder / 'checkpoints' / 'last.ckpt'}."
        )


def _first_difference(stored: dict[str, Any], settings: dict[str, Any]) -> str | None:
    """A phrase that names the first changed setting that could change the result, if any.

    Only the stored keys are compared, since a key that they lack was added by a later version.
    """
    compared = {key: stored[key] for key in (*SECTIONS, "seed_everything") if key in stored}
    for path, old in walk(compared):
        key, new = dotted_key(path), value_at(settings, path)
        both_are_sections = isinstance(old, dict) and isinstance(new, dict)
        if not both_are_sections and old != new and key != "data.workers":
            return f"{key} was {old}, and is now {new}"
    return None
