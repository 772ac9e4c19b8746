"""What `simulate` keeps in its output, so that another call can go on from the last frame."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
import torch
from torch import Tensor

from scorestab._util import files
from scorestab.core.rollout import Frame
from scorestab.core.scheme import Scheme
from scorestab.correction import released
from scorestab.correction.stamp import is_among, settings_of, stamp
from scorestab.data.writer import RESTART, data_file_of, stored_mesh
from scorestab.errors import InputError
from scorestab.problem import Problem, State

_INITIAL, _BLOWUP_TIME, _STATE = (RESTART + name for name in ("initial", "blowup_time", "state"))
_STAMP = "maker"  # the attribute's name in the files

Flags = dict[int, tuple[float, str]]
"""For each sample that has failed a check, when it first did, and why."""


class SchemeStamp(NamedTuple):
    """What a simulation has to share with the one that it goes on from.

    Attributes:
        current: The stamp of a problem and a scheme, as it is written.
        recognises: Whether a stored stamp is theirs, from this release or an earlier one.
    """

    current: bytes
    recognises: Callable[[bytes], bool]


def scheme_stamp(problem: Problem, scheme: Scheme) -> SchemeStamp:
    """The stamp of a simulation of `problem` with `scheme`."""

    def known_stamps() -> Iterator[bytes]:
        for stabilizers in released.editions_of(scheme.stabilizers):
            edition = replace(scheme, stabilizers=stabilizers)
            yield _stamp(problem, edition)
            yield released.simulation_digest(problem, edition)

    return SchemeStamp(_stamp(problem, scheme), lambda saved: is_among(saved, known_stamps()))


def _stamp(problem: Problem, scheme: Scheme) -> bytes:
    settings: list[list[object]] = [
        [problem.equation, problem.precision, sorted(problem.values.items())],
        [scheme.integrator, scheme.dt, scheme.points, scheme.truncate],
        [settings_of(stabilizer) for stabilizer in scheme.stabilizers],
    ]
    if scheme.refine is not None:  # so that the stamps of released files stay as they are
        settings.append([scheme.refine])
    return stamp(problem, settings, [problem.equation, scheme.integrator, *scheme.stabilizers])


class SimulationState(NamedTuple):
    """Where a simulation stands: all that is needed to begin it, or to go on with it.

    Attributes:
        initial: The initial conditions.
        fixed: Their fixed fields.
        frame: The latest frame, or None before the first step.
        flags: The samples that have failed a check so far.
    """

    initial: Tensor
    fixed: dict[str, Tensor]
    frame: Frame | None = None
    flags: Flags | None = None

    def write(self, file: h5py.File, stamp: SchemeStamp, changes: dict[str, Any]) -> None:
        """Add this state to the run's output. `changes` are the arguments of `Corrector.on`."""
        assert self.frame
        u, previous, history = self.frame.state
        file[_INITIAL] = self.initial.numpy()
        file[_BLOWUP_TIME] = self.frame.blowup_time.numpy()
        file[_STATE] = torch.stack([u, previous, *history]).numpy()
        if "mesh" in changes.get("grid", {}):  # the file has the mesh itself
            changes = changes | {"grid": {"mesh": None}}
        file[_STATE].attrs.update(
            {_STAMP: stamp.current.hex(), "step": self.frame.step, "changes": json.dumps(changes)}
        )
        flags = [(self.flags or {}).get(sample, (np.nan, "")) for sample in range(len(u))]
        file["flagged_time"] = [time for time, _ in flags]
        file["flagged_cause"] = [cause for _, cause in flags]
        file.update({name: field[:, 0].numpy() for name, field in self.fixed.items()})

    @classmethod
    def read(cls, path: Path, stamp: SchemeStamp, fixed_names: Sequence[str]) -> Self:
        """The state at the end of an output, which must come from the same problem and scheme."""
        with _opened(path) as file:
            attributes = file[_STATE].attrs
            saved_stamp, step = bytes.fromhex(attributes[_STAMP]), int(attributes["step"])
            initial, blowup_time = _tensor(file[_INITIAL]), _tensor(file[_BLOWUP_TIME])
            u, previous, *history = _tensor(file[_STATE])
            records = zip(file["flagged_time"], file["flagged_cause"].asstr(), strict=True)
            flags = {n: (float(time), cause) for n, (time, cause) in enumerate(records) if cause}
            fixed = {name: _tensor(file[name])[:, None] for name in fixed_names if name in file}
        if not stamp.recognises(saved_stamp) or len(fixed) < len(fixed_names):
            raise InputError(f"{path} was made by another corrector or method. Name that one.")
        state = State(u, previous, tuple(history))
        return cls(initial, fixed, Frame(u, blowup_time, step, state), flags)


def stored_changes(path: Path) -> dict[str, Any]:
    """The arguments of `Corrector.on` with which an output was made."""
    with _opened(path) as file:
        changes = json.loads(file[_STATE].attrs["changes"])
        if "mesh" in changes.get("grid", {}):
            changes["grid"] = {"mesh": stored_mesh(file)}
        return changes


def _tensor(dataset: h5py.Dataset) -> Tensor:
    return torch.from_numpy(np.asarray(dataset))


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Open an output. A failure to read it within the block becomes an InputError."""
    data_path = data_file_of(path)
    files.require_content(data_path)
    try:
        with h5py.File(data_path, locking=False) as file:
            yield file
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path} holds no run to go on with. To start from its first frame, use --initial."
        ) from error
