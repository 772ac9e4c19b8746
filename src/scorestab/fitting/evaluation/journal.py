"""Results of long work, kept on disk until the run is complete, so that a resumed run has them."""

import hashlib
import io
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from scorestab._util import files
from scorestab._util.parallel import from_first_rank, rank


class Journal:
    """Remembers plain data and tensors by key and subject. With no folder it remembers nothing."""

    def __init__(self, folder: Path | None = None, subject: object = None) -> None:
        self._folder, self._subject = folder, subject

    def remember(self, key: object, work: Callable[[], Any]) -> Any:
        """Every rank must call this, and `work` may be collective."""
        if self._folder is None:
            return work()
        name = hashlib.sha256(repr((self._subject, key)).encode()).hexdigest()[:24]
        path = self._folder / f"{name}.pt"
        found = from_first_rank(lambda: path.exists() and torch.load(path, weights_only=True))
        if found:
            return found[0]
        result = work()
        if rank() == 0:
            torch.save([result], buffer := io.BytesIO())
            files.write(path, buffer.getvalue())
        return result

    def discard(self) -> None:
        if self._folder and rank() == 0:
            shutil.rmtree(self._folder, ignore_errors=True)
