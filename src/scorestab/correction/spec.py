"""What a run needs of its corrector."""

from typing import NamedTuple

from torch import Tensor

from scorestab.correction.audit import Auditor
from scorestab.correction.guard import Guard
from scorestab.problem import Problem, Update
from scorestab.stabilizers import Stabilizer


class CorrectionSpec(NamedTuple):
    """The solver is no part of it, and may not pickle.

    Attributes:
        halo: The cells that a part of the domain needs of its neighbours, if parts will do.
        unit: Parts begin at multiples of this many cells.
    """

    problem: Problem
    stabilizers: list[Stabilizer]
    guard: Guard
    digest: bytes
    interval: int
    halo: int | None
    unit: int
    auditor: Auditor | None = None

    def bound(self, problem: Problem, u0: Tensor) -> list[tuple[int, Update]]:
        """For `applied`. `problem` has the run's fixed fields, and may be a tile."""
        return [(s.every, s.bind(problem, u0)) for s in self.stabilizers]
