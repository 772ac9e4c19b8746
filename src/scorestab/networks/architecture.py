from dataclasses import dataclass, field
from typing import Literal

from scorestab.errors import InputError, require_positive


@dataclass(kw_only=True)
class Architecture:
    """The network's shape, and what it sees.

    Args:
        kind: `local` is a small network that moves conserved channels by fluxes through faces. It
            holds on any extent and any boundaries, and keeps positive what must be.
        channels: The U-Net's width at each level, or the local network's in each block.
        kernel: The size of its convolutions, odd.
        patch: Treat this many points an axis as the channels of one. Wider layers on fewer points
            do more in the same time.
        points: Run it on a grid of this many points an axis, for fields that the solver's grid
            over-resolves. Modes beyond that grid count as noise.
        previous: Also show it the state after the previous correction.
        keeps_still: For a local network with `previous`: correct nothing where the solver has
            changed nothing, as at a contact at rest.
        zero_mean: Leave the mean of each channel as it is.
        predicts: `state` makes it a denoising autoencoder, which gives the clean state directly.
    """

    kind: Literal["unet", "local"] = "unet"
    channels: list[int] = field(default_factory=lambda: [16, 24, 32])
    kernel: int = 5
    patch: int = 1
    points: int | None = None
    previous: bool = False
    keeps_still: bool = False
    zero_mean: bool = False
    predicts: Literal["noise", "state"] = "noise"

    def __post_init__(self) -> None:
        require_positive(channels=self.channels, kernel=self.kernel, patch=self.patch)
        require_positive(points=self.points)
        if self.kernel % 2 == 0:
            raise InputError(f"kernel must be odd, not {self.kernel}.")
        if self.keeps_still and not (self.kind == "local" and self.previous):
            raise InputError("keeps_still needs kind: local and previous: true.")
        plain = not (self.points or self.zero_mean) and self.predicts == "noise"
        if self.kind == "local" and not (plain and len(set(self.channels)) == 1):
            raise InputError(
                "A local network has one width in `channels`, once for each block, and takes none "
                "of points, zero_mean and predicts."
            )
