"""The base class of equations, the names of their fields, and the equation that is not known."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from scorestab._util.devices import as_index
from scorestab._util.plain_numbers import PlainSettings
from scorestab.errors import InputError, require_positive
from scorestab.grid import Domain, Grid
from scorestab.grid.boundaries import AXES


class Equation(PlainSettings):
    """A PDE, apart from its grid, its boundaries and its time step.

    A subclass is usually a dataclass of coefficients. It offers a form, such as `Semilinear`, by
    having that form's methods. All that is listed here is optional. A state `u` is always a tensor
    [sample, channel, *space].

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

    Example:
        >>> from dataclasses import dataclass
        >>> from scorestab.equations import FiniteDifference
        >>> @dataclass(kw_only=True)
        ... class Heat(Equation):
        ...     diffusivity: float = 0.01
        ...
        ...     def tendency(self, u, grid):
        ...         return self.diffusivity * grid.second_difference(u)
        >>> isinstance(Heat(), FiniteDifference)
        True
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
        """Fit the equation to a grid's number of axes, where its channels depend on that.

        Args:
            ndim: The grid's number of axes.

        Returns:
            The equation that a `Problem` on that grid holds. By default, this one.
        """
        return self

    def positive_quantities(self, u: Tensor) -> dict[str, Tensor]:
        """Give the quantities that finite volumes and a local corrector keep above zero.

        Args:
            u: The states.

        Returns:
            Each quantity [sample, *space], by name. By default, the `positive` channels.
        """
        return {channel_name(self, c): u[:, c] for c in self.positive}

    def invariants(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """Give the conserved quantities, whose drift is reported and which `Projection` restores.

        Args:
            u: The states.
            grid: Their mesh, or their grid with its boundaries.

        Returns:
            Each quantity by name: real, differentiable, and of shape [sample]. By default, the
                totals of the `conserved` channels that no boundary changes. A mesh counts as
                lying between walls, which push on every component of a vector.
        """
        unchanged = _kept_by_boundaries(self, grid)
        return {channel_name(self, c): grid.integrate(u[:, c, None]) for c in unchanged}

    def invariant_gradients(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """Give the gradients of invariants by formula, which saves `Projection` from autograd.

        A small change δu changes an invariant I by the integral of Re(conj(δI/δu) δu).

        Args:
            u: The states.
            grid: Their grid or mesh.

        Returns:
            δI/δu, shaped like `u`, for any of the invariants and diagnostics by name.
        """
        return {}

    def diagnostics(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """Give more quantities whose drift is reported. `Projection` restores them only by name.

        Args:
            u: The states.
            grid: Their grid or mesh.

        Returns:
            Each quantity [sample], by name.
        """
        return {}

    def derived_fields(self, u: Tensor, grid: Domain) -> Tensor | None:
        """Give more fields for a network that is not local to see, such as a velocity.

        Args:
            u: The states.
            grid: Their grid or mesh.

        Returns:
            Real fields [sample, field, *space], or None.
        """
        return None

    def observable(self, u: Tensor) -> Tensor:
        """The field of the states `u` on which errors are measured. By default, `u` itself."""
        return u

    def shift_dims(self, grid: Domain) -> list[int]:
        """The dimensions of a state along which a solution on `grid` may be shifted."""
        axes = zip(grid.dims, AXES, grid.periodic, strict=False)
        return [dim for dim, x, periodic in axes if periodic and f"shift_{x}" in self.symmetries]


def _kept_by_boundaries(equation: Equation, grid: Domain) -> list[int]:
    """Those of the `conserved` channels whose totals the domain's boundaries leave unchanged."""
    pushed_by_walls = set()
    if isinstance(grid, Grid):
        for axis, (lower, upper) in enumerate(grid.sides):
            if lower.kind == upper.kind == "wall":
                pushed_by_walls |= {vector[axis] for vector in equation.vectors}
            elif not grid.periodic[axis]:  # anything may flow in or out
                return []
    else:
        pushed_by_walls = {channel for vector in equation.vectors for channel in vector}
    return [channel for channel in equation.conserved if channel not in pushed_by_walls]


def channel_name(equation: Equation, channel: int) -> str:
    """The equation's name for a channel, or else u0, u1 and so on."""
    return equation.channel_names[channel] if equation.channel_names else f"u{channel}"


def fields(equation: Equation) -> dict[str, list[int]]:
    """The channels that share a unit, by name: each vector, and each other channel alone."""
    groups = {}
    for channel in range(equation.channels):
        group = next((list(v) for v in equation.vectors if channel in v), [channel])
        if channel == group[0]:
            name = channel_name(equation, channel)
            groups[name.removesuffix("_x") if len(group) > 1 else name] = group
    return groups


def by_field(equation: Equation, u: Tensor) -> dict[str, Tensor]:
    """Split a state, or an observable with as many channels, into the parts that share a unit."""
    groups = fields(equation)
    if len(groups) == 1 or u.shape[1] != equation.channels:
        return {"state": u}
    return {name: u[:, as_index(channels, u)] for name, channels in groups.items()}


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

    Raises:
        InputError: A channel is named twice or does not exist, or `channel_names` do not fit.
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
