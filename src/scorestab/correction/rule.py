"""What a run needs of its corrector."""

from typing import NamedTuple

from scorestab.correction.audit import Auditor
from scorestab.correction.guard import Guard
from scorestab.problem import Problem
from scorestab.stabilizers import Stabilizer


class Rule(NamedTuple):
    """The solver is no part of it, and may not pickle."""

    problem: Problem
    stabilizers: list[Stabilizer]
    guard: Guard
    digest: bytes
    interval: int
    auditor: Auditor | None = None
