"""TRANSITION: delete this file."""

from scorestab.core.cost import point_updates as updates  # noqa: F401  # TRANSITION
from scorestab.data.reference_runs import solve_in_chunks as solutions  # noqa: F401  # TRANSITION
