"""Importing the user's own classes and functions, which a config names by their import paths."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from scorestab.errors import InputError


def allow_imports_from(folder: Path) -> None:
    """Add `folder` to the end of `sys.path`, so that a config can name code in a file there.

    The entry has to outlast the reading of the config: worker processes inherit it, and the user's
    code may import its neighbours late. `restoring_import_path` takes it off when a job has ended.
    """
    entry = str(folder.resolve())
    if entry not in sys.path:
        sys.path.append(entry)


@contextmanager
def restoring_import_path() -> Iterator[None]:
    """Put `sys.path` back as it was when the context ends."""
    saved = list(sys.path)
    try:
        yield
    finally:
        sys.path[:] = saved


def import_class(path: str) -> type:
    """Import the class, or the function, that `module.name` names."""
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except Exception as error:
        raise InputError(
            f"Cannot import {path}: {type(error).__name__}: {error}. A class of your own is "
            "named as module.Class, its file being in the current folder or beside the config."
        ) from error
