"""What a user may say of a data file."""

from dataclasses import dataclass
from typing import Literal

from scorestab.errors import require_positive


@dataclass(kw_only=True)
class Reading:
    """What settles how a data file is read, where the file itself does not.

    Args:
        field: The dataset that holds the solution. Several, with commas, become channels.
        axes: Its axes in order, with commas, from sample, t, channel, x, y and z.
        frame_dt: The time between frames.
        endpoint: Whether the last point in space repeats the first.
        files: Whether several files are `samples`, or the `frames` of one run.
        decimal: A text table's decimal mark.
    """

    field: str | None = None
    axes: str | None = None
    frame_dt: float | None = None
    endpoint: bool | None = None
    files: Literal["samples", "frames"] | None = None
    decimal: Literal[".", ","] | None = None

    def __post_init__(self) -> None:
        require_positive(frame_dt=self.frame_dt)
