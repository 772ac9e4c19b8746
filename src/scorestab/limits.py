"""The range of states on which a corrector was trained."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

_MARGIN = 1.3


class Limits(NamedTuple):
    """The largest peak and root mean square of any training frame."""

    peak: float
    rms: float

    @classmethod
    def of(cls, frames: Tensor) -> Self:
        return cls(*_sizes(frames).amax(0).tolist())

    def exceeded(self, u: Tensor) -> Tensor:
        """Which samples are well outside the range, or not finite."""
        sizes = _sizes(u)
        return ~(sizes <= sizes.new_tensor(self) * _MARGIN).all(1)

    def complaint(self, u: Tensor) -> str:
        peak, rms = _sizes(u).amax(0).tolist()
        if not math.isfinite(peak):
            return "the state is no longer finite"
        name, size, limit = ("peak", peak, self.peak)
        if rms * self.peak > peak * self.rms:
            name, size, limit = ("root mean square", rms, self.rms)
        return (
            f"the state's amplitude is outside the corrector's training range: its {name} is "
            f"{size:.3g}, and the training data's was at most {limit:.3g}"
        )


def _sizes(u: Tensor) -> Tensor:
    size = u.detach().abs().flatten(1)
    return torch.stack([size.amax(1), vector_norm(size, dim=1) / math.sqrt(size.shape[1])], dim=1)
