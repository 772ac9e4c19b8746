"""Generated solutions, kept as HDF5 under a key made of all that shapes them."""

import hashlib
import inspect
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import platformdirs
import torch
from torch import Tensor

from scorestab import files, registry

_VERSION = 1


def folder() -> Path:
    root = os.environ.get("XDG_CACHE_HOME")
    return Path(root) / "scorestab" if root else platformdirs.user_cache_path("scorestab")


def fingerprint(component: object) -> list[object]:
    """A component's arguments and its code, so that editing either makes new data."""
    code = []
    for part in [*type(component).__mro__, *filter(inspect.isroutine, vars(component).values())]:
        with suppress(OSError, TypeError):  # built in, or typed at a prompt
            code.append(inspect.getsource(part))
    return [registry.describe(component), code]


def cached(description: object, u0: Tensor, solve: Callable[[], Tensor]) -> Tensor:
    """The stored result for this description and these initial states, or else `solve()`."""
    key = hashlib.sha256(json.dumps([_VERSION, description, _digest(u0.numpy())]).encode())
    path = folder() / f"{key.hexdigest()[:32]}.h5"
    # Whatever is wrong with a stored file, the remedy is to make it again.
    with suppress(Exception), h5py.File(path, locking=False) as file:
        if _digest(stored := file["u"][()]) == file.attrs["sha256"]:
            return torch.from_numpy(stored)
    u = solve()
    with files.atomic(path) as partial, partial.open("wb+") as raw, h5py.File(raw, "w") as file:
        file["u"] = u.numpy()
        file.attrs["sha256"] = _digest(u.numpy())
    return u


def _digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.shape}{array.dtype}".encode())
    digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
