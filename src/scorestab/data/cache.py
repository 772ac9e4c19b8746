"""Generated solutions, kept as HDF5 under a key made of all that shapes them."""

import hashlib
import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from scorestab import files, registry

_VERSION = 2


def fingerprint(component: object) -> list[object]:
    """A component's arguments and the modules of its code, so that editing either shows."""
    code = []
    parts: list[Any] = [*type(component).__mro__, *filter(callable, vars(component).values())]
    for part in parts:
        module = inspect.getmodule(getattr(part, "func", part))
        with suppress(OSError, TypeError):  # built in, or typed at a prompt
            code.append(inspect.getsource(module or part))
    return [registry.describe(component), code]


def cached(
    description: object, u0: Tensor, solve: Callable[[], Tensor], probe: Callable[[Tensor], Tensor]
) -> Tensor:
    """The stored result for this description and these initial states, or else `solve()`.

    No description covers all that code may read: another module, a file, the environment. So a
    result is used only while `probe` still makes of it what it made when the result was stored.
    """
    key = hashlib.sha256(json.dumps([_VERSION, description, digest(u0)]).encode())
    path, stored = files.cache_folder() / f"{key.hexdigest()[:32]}.h5", None
    # Whatever is wrong with a stored file, the remedy is to make it again.
    with suppress(Exception), h5py.File(path, locking=False) as file:
        if digest(u := torch.from_numpy(file["u"][()])) == file.attrs["sha256"]:
            stored = u, file.attrs["probe"]
    if stored and digest(probe(stored[0])) == stored[1]:
        return stored[0]
    u = solve()
    with files.atomic(path) as partial, partial.open("wb+") as raw, h5py.File(raw, "w") as file:
        file["u"] = u.numpy()
        file.attrs.update(sha256=digest(u), probe=digest(probe(u)))
    return u


def digest(u: Tensor) -> str:
    array = np.ascontiguousarray(u.numpy(force=True))
    found = hashlib.sha256(f"{array.shape}{array.dtype}".encode())
    found.update(array.data)
    return found.hexdigest()
