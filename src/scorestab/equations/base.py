"""What every equation has."""

from collections.abc import Collection
from dataclasses import dataclass

from torch import Tensor

from scorestab.errors import require_positive
from scorestab.grid import Grid


class Equation:
    """A PDE on a periodic domain. It offers a form by having that form's methods.

    Attributes:
        ndim: The number of space dimensions, or None for any.
        channels: The number of fields.
        complex: Whether the fields are complex.
        symmetries: Any of "shift_x", "shift_y" and "phase".
        observable_name: What the report calls the result of `observable`.
    """

    ndim: int | None = 1
    channels: int = 1
    complex: bool = False
    symmetries: Collection[str] = ()
    observable_name: str = "u"

    def invariants(self, u: Tensor, grid: Grid) -> dict[str, Tensor]:
        """The conserved quantities, each real, differentiable and of shape [sample]."""
        return {}

    def invariant_gradients(self, u: Tensor, grid: Grid) -> dict[str, Tensor]:
        """δI/δu for any of the invariants, shaped like `u`. It saves a projection from autograd.

        A small change δu changes I by the integral of Re(conj(δI/δu) δu).
        """
        return {}

    def diagnostics(self, u: Tensor, grid: Grid) -> dict[str, Tensor]:
        """More quantities whose drift is reported. They are projected on only by name."""
        return {}

    def derived_fields(self, u: Tensor, grid: Grid) -> Tensor | None:
        """Real fields [sample, field, *space] for the network to see beside `u`."""
        return None

    def observable(self, u: Tensor) -> Tensor:
        """The field on which errors are measured."""
        return u

    def shift_dims(self, grid: Grid) -> list[int]:
        """The axes of a state along which a shifted solution is again a solution."""
        return [d for d, x in zip(grid.dims, "xy", strict=False) if f"shift_{x}" in self.symmetries]


@dataclass(kw_only=True)
class Unknown(Equation):
    """A field whose equation is known only through data and a solver.

    Args:
        channels: The number of fields.
        complex: Whether the fields are complex.
        symmetries: Any of "shift_x", "shift_y" and "phase" that the solver and the data obey.
    """

    channels: int = 1
    complex: bool = False
    symmetries: tuple[str, ...] = ()

    ndim = None

    def __post_init__(self) -> None:
        require_positive(channels=self.channels)
