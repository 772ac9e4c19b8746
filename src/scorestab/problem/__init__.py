"""What is being solved: an equation on a grid, its state, and what each sample has besides."""

from scorestab.problem.problem import NeedsTime, Problem, State, Update, applied, on_field

__all__ = ["NeedsTime", "Problem", "State", "Update", "applied", "on_field"]
