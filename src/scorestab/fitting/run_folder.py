"""Where a run writes, and which checkpoint it starts from."""

import itertools
import os
from pathlib import Path
from typing import Any

import yaml

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.fitting.config.parser import SECTIONS
from scorestab.fitting.config.yaml_files import read_yaml
from scorestab.fitting.training.checkpoints import OWN_CHECKPOINTS

_INHERITED = "SCORESTAB_RUN_DIR"
_HEADER = "# The settings of this run, as scorestab resolved them.\n"
_OUTPUTS = ("checkpoints", "corrector.safetensors", "results.json", "report.html")
_ALIASES = ("last", "best")


def is_writer() -> bool:
    """Whether this process is rank 0, which launchers tell before the ranks have met."""
    for variables in (["RANK"], ["NODE_RANK", "LOCAL_RANK"], ["SLURM_PROCID"]):
        if given := [os.environ[name] for name in variables if name in os.environ]:
            return all(rank == "0" for rank in given)
    return True


def numbered(parent: Path) -> list[Path]:
    return sorted((p for p in parent.glob("*") if p.name.isdigit()), key=lambda p: int(p.name))


def claim_next(parent: Path) -> Path:
    """A new numbered folder. Two jobs that start together get different ones."""
    taken = numbered(parent)
    for number in itertools.count(int(taken[-1].name) + 1 if taken else 0):
        try:
            (folder := parent / str(number)).mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
    raise AssertionError


def locate(
    runs: Path, run_dir: str | None, ckpt_path: str | None
) -> tuple[Path | None, Path | None]:
    """The run's folder, if that is already settled, and the checkpoint, if there is one."""
    chosen = run_dir or (None if is_writer() else os.environ.get(_INHERITED))
    folder = Path(chosen) if chosen else None
    if ckpt_path not in _ALIASES:
        return folder, Path(ckpt_path) if ckpt_path else None
    folder = folder or next(reversed(numbered(runs)), None)
    checkpoint = folder / "checkpoints" / f"{ckpt_path}.ckpt" if folder else None
    return folder, checkpoint if checkpoint and checkpoint.exists() else None


def run_of(checkpoint: Path) -> Path | None:
    """The folder of the run that wrote this checkpoint, if it still lies there."""
    folder = checkpoint.parent.parent
    folder = folder.parent if checkpoint.parent.name == OWN_CHECKPOINTS else folder
    return folder if (folder / "config.yaml").is_file() else None


def require_free(folder: Path, resuming: bool) -> bool:
    """Nothing of another run is written over. Returns whether the folder has one to carry on."""
    stored = folder / "config.yaml"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--run_dir {folder} is a file, not a folder.")
    trained = any((folder / name).exists() for name in _OUTPUTS)
    if resuming and trained and stored.exists():
        return True
    if trained or (stored.exists() and not stored.read_bytes().startswith(_HEADER.encode())):
        raise InputError(
            f"{folder} already holds a run. Add --ckpt_path last to carry it on, or choose "
            "another --run_dir. From Python, the first is config={'ckpt_path': 'last'}."
        )
    return False


def open_for_fit(folder: Path | None, runs: Path, resuming: bool, settings: dict[str, Any]) -> Path:
    """Claim the folder and store the config there."""
    if not is_writer():
        return folder or runs
    folder = folder or claim_next(runs)
    stored = folder / "config.yaml"
    if require_free(folder, resuming):
        _require_same(read_yaml(stored), settings, folder)
    files.write(stored, _HEADER + yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
    os.environ[_INHERITED] = str(folder)  # for the ranks that Lightning starts from this one
    return folder


def _require_same(stored: dict[str, Any], settings: dict[str, Any], folder: Path) -> None:
    def differences(old: Any, new: Any, place: str) -> list[str]:
        if isinstance(old, dict) and isinstance(new, dict):
            # A key that the stored config lacks was added by a later version.
            return [d for k in old for d in differences(old[k], new.get(k), f"{place}.{k}")]
        same = old == new or place == "data.workers"
        return [] if same else [f"{place} was {old}, and is now {new}"]

    for section in filter(stored.__contains__, [*SECTIONS, "seed_everything"]):
        if found := differences(stored[section], settings.get(section), section):
            raise InputError(
                f"{folder} was started with other settings: {found[0]}. Resume with "
                f"--config {folder / 'config.yaml'}, or choose another --run_dir. To train on from "
                f"this run there, add --ckpt_path {folder / 'checkpoints' / 'last.ckpt'}."
            )
