"""Interpolating to a finer mesh in such a way that averaging back does not blur."""

import torch
from torch import Tensor

from scorestab.grid.domain import Domain

_ROUNDS = 4  # these take most of the blur from a front. More would mostly swell noise


def sharpened(u: Tensor, coarse: Domain, fine: Domain) -> Tensor:
    """Interpolate [..., value], and repeatedly add what averaging back would lose.

    No value leaves its channel's range, since an overshoot at a jump may be more than a solver can
    take.
    """
    if u.is_complex():
        return torch.complex(sharpened(u.real, coarse, fine), sharpened(u.imag, coarse, fine))
    lowest, highest = u.amin(-1, keepdim=True), u.amax(-1, keepdim=True)
    plain = sharp = coarse.resample(u, fine)
    for _ in range(_ROUNDS):
        lost = u - fine.resample(sharp, coarse)
        sharp = (sharp + coarse.resample(lost, fine)).clamp(lowest, highest)
    # Clamping has changed the total. Take back a part of the changes that went the same way.
    change = sharp - plain
    rises, falls = change.clamp(min=0), change.clamp(max=0)
    up, down = (fine.weighted(x).sum(-1, keepdim=True).abs() for x in (rises, falls))
    kept, tiny = up.minimum(down), torch.finfo(up.dtype).tiny
    return plain + rises * (kept / up.clamp(min=tiny)) + falls * (kept / down.clamp(min=tiny))
