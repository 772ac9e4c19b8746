"""What a run needs of its corrector."""

from typing import NamedTuple

from scorestab.correction.audit import Auditor
from scorestab.correction.guard import Guard
from scorestab.problem import Problem
from scorestab.stabilizers import Stabilizer


class Rule(NamedTuple):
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
