"""Generated solutions, kept as HDF5 under a key made of all that shapes them."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from scorestab._util import files
from scorestab._util.caller import warn
from scorestab._util.fingerprint import survey

_VERSION = 3  # raise it to disown all stored solutions, as when the layout of their files changes


def key_for(*parts: object) -> str | None:
    """Make a key for what these parts compute, or None if one of them cannot be seen into.

    It covers the files that hold their code too, since a library may be upgraded between runs. The
    main script's is left out, so that an edit to its plots costs no new solutions.
    """
    seen = survey(_VERSION, *parts)
    if seen.unseen:
        return None
    key = hashlib.sha256(seen.digest.encode())
    for name in sorted(seen.modules - {"__main__"}):
        with suppress(OSError):  # built in, or typed at a prompt
            key.update(Path(getattr(sys.modules.get(name), "__file__", None) or "").read_bytes())
    return key.hexdigest()


@dataclass(frozen=True)
class Entry:
    """The place in the cache for one result.

    No key covers all that code may read, such as a file. So a stored result is used only while
    `probe` still makes of it, bit for bit, what it made when the result was stored.

    Attributes:
        key: With none, nothing is stored.
        probe: It must compute on the CPU, since GPUs round differently, even from run to run.
    """

    key: str | None
    probe: Callable[[Tensor], Tensor]

    def recall(self) -> Tensor | None:
        """The stored result, if there is one that still holds."""
        stored = _read(_file_name(self.key)) if self.key else None
        if stored is None:
            return None
        u, probe_digest = stored
        return u if digest(self.probe(u)) == probe_digest else None

    def store(self, u: Tensor) -> None:
        """Store a result, or warn if the cache cannot be written."""
        if self.key:
            _write(_file_name(self.key), u, digest(self.probe(u)))


def digest(u: Tensor) -> str:
    """The SHA-256 of a tensor's shape, type and values."""
    array = np.ascontiguousarray(u.numpy(force=True))
    sha256 = hashlib.sha256(f"{array.shape}{array.dtype}".encode())
    sha256.update(array.data)
    return sha256.hexdigest()


def _file_name(key: str) -> str:
    return f"{key[:32]}.h5"


def _read(name: str) -> tuple[Tensor, str] | None:
    """Return a stored result and the digest of its probe, if its file is there and is whole."""
    # Whatever is wrong with a stored file, the remedy is to make it again.
    with suppress(Exception), h5py.File(files.cache_folder() / name, locking=False) as file:
        u = torch.from_numpy(file["u"][()])
        if digest(u) == file.attrs["sha256"]:
            return u, file.attrs["probe"]
    return None


def _write(name: str, u: Tensor, probe_digest: str) -> None:
    try:
        path = files.cache_folder() / name
        with files.atomic(path) as partial, partial.open("wb+") as raw, h5py.File(raw, "w") as file:
            file["u"] = u.numpy()
            file.attrs.update(sha256=digest(u), probe=probe_digest)
    except OSError as error:
        warn(
            "the solutions are not kept for later runs, since the cache cannot be written "
            f"({error.strerror}). Set XDG_CACHE_HOME to a folder that can."
        )
