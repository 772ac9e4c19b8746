"""What a run needs of its corrector."""

from typing import NamedTuple

from scorestab.correction.limits import Guard
from scorestab.problem import Problem
from scorestab.stabilizers import Stabilizer


class Rule(NamedTuple):
    """The solver is no part of it, and may not pickle."""

    problem: Problem
    stabilizers: list[Stabilizer]
    guard: Guard
    digest: bytes
