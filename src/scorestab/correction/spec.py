"""The part of a corrector that a run needs."""

from typing import NamedTuple

from torch import Tensor

from scorestab.correction.audit import Auditor
from scorestab.correction.guard import Guard
from scorestab.problem import Problem, Update
from scorestab.stabilizers import Stabilizer


class CorrectionSpec(NamedTuple):
    """What to apply after a solver's steps, and how to check the result.

    A pickled `Correction` holds one, by the order of its fields. It has no integrator, because a
    user's solver often cannot be pickled.

    Attributes:
        problem: The equation, grid or mesh, and time step.
        stabilizers: All that is applied, in order, the network included.
        guard: The checks of each state's range and shape.
        stamp: The bytes by which a saved run knows this corrector.
        interval: The steps from one use of the network to the next.
        halo: The cells that a part of the domain needs of its neighbours, or None if the
            correction needs the whole domain.
        patch: Parts of the domain begin at multiples of this many cells.
        auditor: The comparison with the reference scheme, if it was asked for.
        needs_solver: False if the correction takes the whole step.
    """

    problem: Problem
    stabilizers: list[Stabilizer]
    guard: Guard
    stamp: bytes
    interval: int
    halo: int | None
    patch: int
    auditor: Auditor | None = None
    needs_solver: bool = True

    def bind(self, problem: Problem, u0: Tensor) -> list[tuple[int, Update]]:
        """The updates for `applied`. `problem` has the run's fixed fields, and may be a tile."""
        return [(part.every, part.bind(problem, u0)) for part in self.stabilizers]
