"""What `simulate` keeps in its output, so that another call can go on from the last frame."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
import torch
from torch import Tensor

from scorestab import files
from scorestab.errors import InputError
from scorestab.problem import State
from scorestab.reading.store import RESTART
from scorestab.rollout import Frame


class Restart(NamedTuple):
    """A run's first state, its latest frame, and the samples that left the corrector's range."""

    initial: Tensor
    frame: Frame
    outside: Tensor

    def write(self, file: h5py.File, maker: str, changes: dict[str, Any]) -> None:
        """`maker` identifies the problem and the scheme. `changes` are arguments of `on`."""
        group, (u, previous, history) = file.create_group(RESTART), self.frame.state
        group.attrs.update(maker=maker, step=self.frame.step, changes=json.dumps(changes))
        group["initial"], group["outside"] = self.initial.numpy(), self.outside.numpy()
        group["blowup_time"] = self.frame.blowup_time.numpy()
        group["state"] = torch.stack([u, previous, *history]).numpy()

    @classmethod
    def read(cls, path: Path, maker: str) -> Self:
        with _opened(path) as group:
            made_by, step = group.attrs["maker"], int(group.attrs["step"])
            initial, outside, blowup_time, (u, previous, *history) = (
                torch.from_numpy(np.asarray(group[name]))
                for name in ("initial", "outside", "blowup_time", "state")
            )
        if made_by != maker:
            raise InputError(f"{path} was made by another corrector or method. Name that one.")
        state = State(u, previous, tuple(history))
        return cls(initial, Frame(u, blowup_time, step, state), outside)


def stored_changes(path: Path) -> dict[str, Any]:
    with _opened(path) as group:
        return json.loads(group.attrs["changes"])


@contextmanager
def _opened(path: Path) -> Iterator[h5py.Group]:
    files.require_content(path)
    try:
        with h5py.File(path, locking=False) as file:
            yield file[RESTART]
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path} holds no run to go on with. To start from its first frame, use --initial."
        ) from error
