"""What every equation has."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from scorestab._util.plain_numbers import PlainSettings
from scorestab.errors import InputError, require_positive
from scorestab.grid import Grid
from scorestab.grid.boundaries import AXES


class Equation(PlainSettings):
    """A PDE. It offers a form by having that form's methods.

    Attributes:
        ndim: The number of space dimensions, or None for any.
        channels: The number of fields.
        complex: Whether the fields are complex.
        symmetries: Any of "shift_x", "mirror_x", the same for y and z, "swap_xy" and "phase".
        channel_names: What the report calls each channel.
        vectors: The channels of each vector, along x and then y.
        conserved: The channels whose totals only a boundary can change.
        positive: The channels that stay above zero.
        fixed: The names of fields that it reads and never changes. `fluid` is a mask.
        observable_name: What the report calls the result of `observable`.
    """

    ndim: int | None = 1
    channels: int = 1
    complex: bool = False
    symmetries: Collection[str] = ()
    channel_names: Sequence[str] = ()
    vectors: Sequence[Sequence[int]] = ()
    conserved: Sequence[int] = ()
    positive: Sequence[int] = ()
    fixed: Sequence[str] = ()
    observable_name: str = "u"

    def in_dimensions(self, ndim: int) -> Self:
        """The equation on that many axes, for one whose channels depend on that."""
        return self

    def positive_quantities(self, u: Tensor) -> dict[str, Tensor]:
        """What must stay above zero, each [sample, *space]."""
        return {channel_name(self, c): u[:, c] for c in self.positive}

    def invariants(self, u: Tensor, grid: Grid) -> dict[str, Tensor]:
        """The conserved quantities, each real, differentiable and of shape [sample].

        By default, the totals of the `conserved` channels that no boundary changes.
        """
        kinds = [{side.kind for side in pair} - {"periodic"} for pair in grid.sides]
        if any(kind - {"wall"} for kind in kinds):
            return {}
        pushed = [v[axis] for v in self.vectors for axis, kind in enumerate(kinds) if kind]
        kept = [c for c in self.conserved if c not in pushed]
        return {channel_name(self, c): grid.integrate(u[:, c, None]) for c in kept}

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
        axes = zip(grid.dims, AXES, grid.periodic, strict=False)
        return [dim for dim, x, periodic in axes if periodic and f"shift_{x}" in self.symmetries]


def channel_name(equation: Equation, channel: int) -> str:
    return equation.channel_names[channel] if equation.channel_names else f"u{channel}"


def fields(equation: Equation) -> dict[str, list[int]]:
    """The channels that share a unit, by name: each vector, and each other channel alone."""
    found = {}
    for channel in range(equation.channels):
        group = next((list(v) for v in equation.vectors if channel in v), [channel])
        if channel == group[0]:
            name = channel_name(equation, channel)
            found[name.removesuffix("_x") if len(group) > 1 else name] = group
    return found


def by_field(equation: Equation, u: Tensor) -> dict[str, Tensor]:
    """The parts of a state, or of an observable with as many channels, that share a unit."""
    groups = fields(equation)
    if len(groups) == 1 or u.shape[1] != equation.channels:
        return {"state": u}
    return {name: u[:, channels] for name, channels in groups.items()}


@dataclass(kw_only=True)
class Unknown(Equation):
    """A field whose equation is known only through data and a solver.

    Args:
        channels: The number of fields.
        complex: Whether the fields are complex.
        symmetries: Any of "shift_x", "mirror_x", the same for y and z, "swap_xy" and "phase" that
            the solver and the data obey.
        channel_names: What the report calls each channel.
        vectors: The channels of each vector, along x and then y. A wall reverses one of them.
        conserved: The channels whose totals only a boundary can change.
        positive: The channels that stay above zero.
        fixed: The names of fields that the solver reads and never changes. `fluid` is a mask.
    """

    channels: int = 1
    complex: bool = False
    symmetries: tuple[str, ...] = ()
    channel_names: tuple[str, ...] = ()
    vectors: tuple[tuple[int, ...], ...] = ()
    conserved: tuple[int, ...] = ()
    positive: tuple[int, ...] = ()
    fixed: tuple[str, ...] = ()

    ndim = None

    def __post_init__(self) -> None:
        require_positive(channels=self.channels)
        components = [channel for vector in self.vectors for channel in vector]
        for name, listed in (
            ("vectors", components),
            ("conserved", self.conserved),
            ("positive", self.positive),
        ):
            if len(set(listed) & set(range(self.channels))) < len(listed):
                raise InputError(f"{name} takes channels from 0 to {self.channels - 1}, each once.")
        if self.channel_names and len(set(self.channel_names)) != self.channels:
            raise InputError(f"channel_names needs {self.channels} different name(s).")
