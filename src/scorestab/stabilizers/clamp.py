from dataclasses import dataclass

from torch import Tensor

from scorestab.errors import NotApplicableError
from scorestab.problem import Problem, Update, on_field
from scorestab.stabilizers.base import Stabilizer


@dataclass(kw_only=True)
class Clamp(Stabilizer):
    """Keep a real field between two bounds.

    Args:
        lower: By default, the least initial value of each sample and channel.
        upper: By default, the greatest.
        every: Steps between applications.
    """

    lower: float | None = None
    upper: float | None = None
    every: int = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        if u0.is_complex():
            raise NotApplicableError("Clamp needs a real field.")
        dims = problem.grid.dims
        lower = u0.amin(dims, keepdim=True) if self.lower is None else u0.new_tensor(self.lower)
        upper = u0.amax(dims, keepdim=True) if self.upper is None else u0.new_tensor(self.upper)
        return on_field(lambda u: u.clamp(lower, upper))
