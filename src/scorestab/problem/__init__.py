"""What is being solved: an equation on a grid, its state, and what each sample has besides."""

from scorestab.problem.problem import Problem, value_of, with_values
from scorestab.problem.state import NeedsTime, State, Update, applied, on_field

__all__ = [
    "NeedsTime",
    "Problem",
    "State",
    "Update",
    "applied",
    "on_field",
    "value_of",
    "with_values",
]
