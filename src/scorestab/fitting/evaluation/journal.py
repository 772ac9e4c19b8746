"""Results of long work, kept on disk until the run is complete, so that a resumed run has them."""

import hashlib
import io
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch

from scorestab._util import files
from scorestab._util.parallel import from_first_rank, rank
from scorestab.fitting.evaluation.serialise import from_plain, to_plain

Result = TypeVar("Result")

# Raise this when the shape of an entry changes. Older entries are then worked out afresh.
_FORMAT = 3


class Journal:
    """A folder of finished work, with a file for each result.

    Args:
        folder: Where the files are. With none, the journal remembers nothing.
        subject: All that the results depend on besides their keys, such as the problem and the
            data. A result is recalled only for a subject with the same `repr`.
    """

    def __init__(self, folder: Path | None = None, subject: object = None) -> None:
        self._folder, self._subject = folder, subject

    def remember(self, key: object, work: Callable[[], Result], kind: Any = object) -> Result:
        """Return the result that is stored under `key`, or else do the work and store its result.

        Every rank must call this, and `work` may be collective.

        Args:
            kind: The result's type, if it holds dataclasses. Plain data and tensors need none.
        """
        if self._folder is None:
            return work()
        name = hashlib.sha256(repr((_FORMAT, self._subject, key)).encode()).hexdigest()[:24]
        path = self._folder / f"{name}.pt"
        if from_first_rank(path.exists):
            return from_plain(kind, from_first_rank(lambda: torch.load(path, weights_only=True)))
        result = work()
        if rank() == 0:
            buffer = io.BytesIO()
            torch.save(to_plain(result), buffer)
            files.write(path, buffer.getvalue())
        return result

    def discard(self) -> None:
        """Delete the folder, once the run that it served is complete."""
        if self._folder and rank() == 0:
            shutil.rmtree(self._folder, ignore_errors=True)
