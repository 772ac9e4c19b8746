"""Generated solutions, kept as HDF5 under a key made of all that shapes them."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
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


def cached(
    key: str | None, solve: Callable[[], Tensor], probe: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return the result that is stored under `key`, or else call `solve` and store its result.

    With no key, nothing is stored. No key covers all that code may read, such as a file. So a
    result is used only while `probe` still makes of it what it made when the result was stored.
    """
    if key is None:
        return solve()
    name = f"{key[:32]}.h5"
    if stored := _read(name):
        u, probe_digest = stored
        if digest(probe(u)) == probe_digest:
            return u
    u = solve()
    _write(name, u, digest(probe(u)))
    return u


def digest(u: Tensor) -> str:
    """The SHA-256 of a tensor's shape, type and values."""
    array = np.ascontiguousarray(u.numpy(force=True))
    sha256 = hashlib.sha256(f"{array.shape}{array.dtype}".encode())
    sha256.update(array.data)
    return sha256.hexdigest()


def _read(name: str) -> tuple[Tensor, str] | None:
    """Return a stored result and the digest of its probe, if its file is there and is whole."""
    # Whatever is wrong with a stored file, the remedy is to make it again.
    with suppress(Exception), h5py.File(files.cache_folder() / name, locking=False) as file:
        u = torch.from_numpy(file["u"][()])
        if digest(u) == file.attrs["sha256"]:
            return u, file.attrs["probe"]
    return None


def _write(name: str, u: Tensor, probe_digest: str) -> None:
    """Store a result, or warn if the cache cannot be written."""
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
