"""A trained correction, and its use in a solver's own loop."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from scorestab.errors import InputError
from scorestab.integrators import Integrator
from scorestab.limits import Limits
from scorestab.problem import Problem, State
from scorestab.rollout import Scheme
from scorestab.stabilizers import ScoreStep, Stabilizer

Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(kw_only=True)
class Corrector:
    """A score step with the stabilizers round it, for one problem.

    Attributes:
        problem: The equation, grid and time step that it was made for.
        integrator: The solver that it was trained with; None if that is the user's own code.
        before: Stabilizers ahead of the network, each at its own interval.
        score: The network's step, with σ, η and the interval K.
        after: Stabilizers that follow each of the network's steps.
        limits: The range of the training data.
        fallback: The scheme that `simulate` turns to outside that range, if there is one.
        method: The row of the comparison that this is.
    """

    problem: Problem
    integrator: Integrator | None
    before: list[Stabilizer]
    score: ScoreStep
    after: list[Stabilizer]
    limits: Limits
    fallback: Scheme | None
    method: str

    @property
    def stabilizers(self) -> list[Stabilizer]:
        return [*self.before, self.score, *(s.at_interval(self.score.every) for s in self.after)]

    @property
    def scheme(self) -> Scheme:
        """The integrator and the correction together, for `scorestab.solve`."""
        if self.integrator is None:
            raise InputError(
                "This corrector was trained with code that is not part of an installed package. "
                "Pass the config that names that code too, with --config."
            )
        return Scheme(self.integrator, self.stabilizers)

    def start(self, u0: np.ndarray | Tensor) -> "Correction":
        """Begin a run from `u0`, one state or a batch. Call the result after every solver step."""
        return Correction(self, u0)


class Correction:
    """One run's correction: it counts steps, and remembers the initial invariants."""

    def __init__(self, corrector: Corrector, u0: np.ndarray | Tensor) -> None:
        self._corrector = corrector
        self._previous = self._as_batch(u0).clone()
        corrector.score.denoiser.to(self._previous.device)
        with torch.no_grad():
            self._stabilizers = [
                (s.every, s.bind(corrector.problem, self._previous)) for s in corrector.stabilizers
            ]
        self._steps = 0
        self._warned = False
        self._guard(self._previous)

    @torch.no_grad()
    def __call__(self, u: Array) -> Array:
        """The corrected state, with the type, shape and dtype of `u`."""
        batch = self._as_batch(u)
        if batch.shape != self._previous.shape:
            raise InputError(
                f"This run started with {len(self._previous)} sample(s), and now has {len(batch)}."
            )
        self._steps += 1
        state = State(batch.to(self._previous.dtype), self._previous)
        for every, stabilize in self._stabilizers:
            if self._steps % every == 0:
                state = stabilize(state)
        if state.previous is not self._previous:
            self._previous = state.previous.clone()  # the caller may go on to work in place
            self._guard(state.u)
        result = state.u.reshape(u.shape)
        if isinstance(u, Tensor):
            return result.to(u.dtype)
        return result.numpy().astype(u.dtype, copy=False)

    def _as_batch(self, u: np.ndarray | Tensor) -> Tensor:
        problem = self._corrector.problem
        if not isinstance(u, Tensor):
            u = np.asarray(u)
            u = torch.from_numpy(np.require(u, u.dtype.newbyteorder("="), ["C", "W"]))
        if u.is_complex() != problem.equation.complex or not (
            u.is_complex() or u.is_floating_point()
        ):
            kind = "complex" if problem.equation.complex else "real floating-point"
            raise InputError(f"This corrector takes {kind} states, not {u.dtype}.")
        return problem.as_batch(u).to(torch.promote_types(u.dtype, torch.float32))

    def _guard(self, u: Tensor) -> None:
        if not self._warned and (complaint := self._corrector.limits.complaint(u)):
            self._warned = True
            warnings.warn(f"scorestab: {complaint}.", RuntimeWarning, stacklevel=4)


def load(source: str | PathLike[str], own: Iterable[object] = ()) -> Corrector:
    """Open a corrector file, or a shipped corrector by name.

    Loading imports registered components only.

    Args:
        source: A path, or one of "advection", "burgers", "kdv" and "nls".
        own: Instances of the user's own equation, integrator or stabilizers, where the corrector
            was trained with such.
    """
    from scorestab.corrector_file import read  # which builds the class above

    return read(source, own)
