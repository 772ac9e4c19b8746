"""Checks on files, and writing them so that a reader never finds half of one."""

import errno
import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs

from scorestab.errors import InputError

_LFS_POINTER = b"version https://git-lfs"
_ASSUMED_MEMORY = 2**37  # bytes, where the system does not say: enough to refuse only the absurd


def cache_folder() -> Path:
    """The folder for cached solutions and compiled code. Raises OSError if there can be none."""
    if root := os.environ.get("XDG_CACHE_HOME"):
        return Path(root) / "scorestab"
    try:
        Path.home()  # which raises if there is none
        return platformdirs.user_cache_path("scorestab")
    except RuntimeError as error:  # as for a container's user who has no account
        raise OSError(errno.ENOENT, "there is no home folder") from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename in (None, str(partial)):  # the user knows only the final name
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write(path: Path, content: str | bytes) -> None:
    """Write a whole file atomically. Text is written as UTF-8."""
    with atomic(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def require_new(path: Path, overwrite: bool, option: str = "--overwrite") -> None:
    """Check that `path` can be written, and is free unless the user has given that `option`."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add {option}.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"Cannot write {path}: {parent} is not a folder.")


def strict_json(value: Any) -> str:
    """Encode `value` as standard JSON, in which NaN and infinities are null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [finite(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=1, allow_nan=False) + "\n"


def require_content(path: Path) -> None:
    """Check that `path` is a file with content: not missing, empty or a Git LFS pointer."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file.")
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        head = file.read(len(_LFS_POINTER))
    if not head:
        raise InputError(f"{path} is empty.")
    if head == _LFS_POINTER:
        raise InputError(f"{path} is a Git LFS pointer, not the file itself. Run `git lfs pull`.")


def require_memory(size: float, what: str) -> None:
    """Check that `size` bytes could fit in this machine's memory. `what` names their use."""
    memory = _ASSUMED_MEMORY
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if size > memory:
        raise InputError(
            f"{what} needs {size / 1e9:.3g} GB, more than this machine's {memory / 1e9:.3g} GB."
        )
