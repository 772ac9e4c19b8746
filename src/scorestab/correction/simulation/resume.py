"""What `simulate` keeps in its output, so that another call can go on from the last frame."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
import torch
from torch import Tensor

from scorestab._util import files
from scorestab.core.rollout import Frame
from scorestab.data.writer import RESTART
from scorestab.errors import InputError
from scorestab.problem import State

_PARTS = ("initial", "blowup_time", "state")

Flags = dict[int, tuple[float, str]]
"""For each sample that has failed a check, when it first did, and why."""


class SchemeStamp(NamedTuple):
    """The stamp of a problem and a scheme, and a test of whether a stored stamp is theirs."""

    stamp: bytes
    recognises: Callable[[bytes], bool]


class SimulationState(NamedTuple):
    """A run's first state and fixed fields, its latest frame, and the samples that are flagged."""

    initial: Tensor
    fixed: dict[str, Tensor]
    frame: Frame | None = None
    flags: Flags | None = None

    def write(self, file: h5py.File, maker: SchemeStamp, changes: dict[str, Any]) -> None:
        """Add the run's end to its output. `changes` are arguments of `Corrector.on`."""
        assert self.frame
        u, previous, history = self.frame.state
        state = torch.stack([u, previous, *history])
        parts = self.initial, self.frame.blowup_time, state
        file.update({RESTART + name: x.numpy() for name, x in zip(_PARTS, parts, strict=True)})
        about = {
            "maker": maker.stamp.hex(),
            "step": self.frame.step,
            "changes": json.dumps(changes),
        }
        file[f"{RESTART}state"].attrs.update(about)
        flags = [(self.flags or {}).get(n, (np.nan, "")) for n in range(len(u))]
        file["flagged_time"], file["flagged_cause"] = map(list, zip(*flags, strict=True))
        file.update({name: field[:, 0].numpy() for name, field in self.fixed.items()})

    @classmethod
    def read(cls, path: Path, maker: SchemeStamp, names: Sequence[str]) -> Self:
        with _opened(path) as file:
            about = file[f"{RESTART}state"].attrs
            made_by, step = bytes.fromhex(about["maker"]), int(about["step"])
            initial, blowup_time, (u, previous, *history) = (
                torch.from_numpy(np.asarray(file[RESTART + name])) for name in _PARTS
            )
            found = enumerate(zip(file["flagged_time"], file["flagged_cause"].asstr(), strict=True))
            flags = {n: (float(time), cause) for n, (time, cause) in found if cause}
            fixed = {n: torch.from_numpy(file[n][()])[:, None] for n in names if n in file}
        if not maker.recognises(made_by) or len(fixed) < len(names):
            raise InputError(f"{path} was made by another corrector or method. Name that one.")
        state = State(u, previous, tuple(history))
        return cls(initial, fixed, Frame(u, blowup_time, step, state), flags)


def stored_changes(path: Path) -> dict[str, Any]:
    with _opened(path) as file:
        return json.loads(file[f"{RESTART}state"].attrs["changes"])


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    files.require_content(path)
    try:
        with h5py.File(path, locking=False) as file:
            yield file
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path} holds no run to go on with. To start from its first frame, use --initial."
        ) from error


Restart = SimulationState  # TRANSITION
