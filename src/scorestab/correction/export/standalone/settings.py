"""What the module knows of its corrector, besides the C."""

from __future__ import annotations

from typing import Any, NamedTuple


class Settings(NamedTuple):
    """The facts of a corrector, as plain data.

    Attributes:
        points: The grid that it was exported for, or the number of values on a mesh.
        least_points: The fewest points on an axis of any other grid, or None if it takes no other.
        patch: The points on each axis of another grid are a multiple of this.
        channels: How many a state has.
        is_complex: Whether they are complex.
        dt: The time step.
        interval: The steps from one use of the network to the next.
        needs_solver: False if the correction takes the whole step.
        fitted_arguments: The values that the user's solver must be run with.
        fixed_peaks: The largest magnitude in training of each fixed field, in the fields' order.
        mask: The name of the fixed field that marks obstacles, if there is one.
        fillers: The harmless value that each channel is given in an obstacle.
        positive: The names of the quantities that must be positive.
        limits: The largest peak and root mean square in training of each guarded quantity.
        values_a_cell: How many values each of those quantities has in a cell.
        orders: The orders of the differences that measure roughness.
        roughest: The most roughness in training, for each field and order.
        allowed_roughness: The most that passes.
        doubts: The warning for each kind of initial condition on which the corrector may lose to
            the bare solver. Each is a format string for one number.
        ranges: The `low`, `high` and `log` of each number that was varied in training.
        values: The value of each at export.
        adjustable: The names of those that may be changed, since the C does not depend on them.
        stamps: The hashes, in hexadecimal, by which `resume` knows a saved run to be this
            corrector's. Saving uses the first.
        centring: `node` or `cell` for where a mesh has its values, and None for a grid.
    """

    points: list[int]
    least_points: int | None
    patch: int
    channels: int
    is_complex: bool
    dt: float
    interval: int
    needs_solver: bool
    fitted_arguments: dict[str, float]
    fixed_peaks: dict[str, float]
    mask: str | None
    fillers: list[float]
    positive: list[str]
    limits: dict[str, list[float]]
    values_a_cell: dict[str, float]
    orders: list[int]
    roughest: dict[str, list[float]]
    allowed_roughness: dict[str, list[float]]
    doubts: list[str]
    ranges: dict[str, dict[str, Any]]
    values: dict[str, float]
    adjustable: list[str]
    stamps: list[str]
    centring: str | None = None
