"""Drawing initial conditions for a particular equation."""

from torch import Tensor

from scorestab.equations import Equation
from scorestab.grid import Domain
from scorestab.initial.base import InitialCondition, draw_batch
from scorestab.initial.from_user import Listed


def sample_for(
    equation: Equation, initial: InitialCondition, grid: Domain, count: int, seed: int, stream: int
) -> Tensor:
    """Draw what `initial.sample` would, with any labelled channels in the equation's order."""
    if isinstance(initial, Listed):
        return initial.deal(grid, count, seed, stream, equation)
    if type(initial).sample is not InitialCondition.sample:  # a subclass draws its batches itself
        return initial.sample(grid, count, seed, stream)
    return draw_batch(initial, grid, count, seed, stream, equation)
