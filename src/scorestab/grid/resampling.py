"""Moving values from one number of points to another, along one axis at a time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from scorestab.grid.tensors import along, in_double


def resample(u: Tensor, points: Sequence[int], truncate: bool = False) -> Tensor:
    """Resample periodic point values along every axis of space, as `by_modes` does along one."""
    for dim, new in zip(range(-len(points), 0), points, strict=True):
        u = by_modes(u, dim, new, truncate)
    return u.contiguous()


def by_modes(u: Tensor, dim: int, new: int, truncate: bool) -> Tensor:
    """Evaluate the Fourier interpolant of periodic point values at `new` points.

    Coarsening takes point values, as striding does. With `truncate`, modes that the new grid
    cannot hold are dropped instead of aliased.
    """
    old = u.shape[dim]
    if old % new == 0 and (new == old or not truncate):
        return u.unfold(dim, 1, old // new).squeeze(-1)
    modes = torch.arange(-(old // 2), old // 2 + 1, device=u.device)
    # The Nyquist mode of an even grid is a cosine: half at +k, half at -k.
    weights = 1 - 0.5 * (2 * modes.abs() == old)
    if truncate:
        weights = weights * (2 * modes.abs() <= new)
    spectrum = torch.fft.fft(u, dim=dim, norm="forward").index_select(dim, modes % old)
    shape = list(spectrum.shape)
    shape[dim] = new
    folded = spectrum.new_zeros(shape).index_add(
        dim % u.ndim, modes % new, spectrum * along(weights, dim)
    )
    result = torch.fft.ifft(folded, dim=dim, norm="forward")
    return result if u.is_complex() else result.real


def by_cubics(u: Tensor, dim: int, new: int) -> Tensor:
    """Interpolate point values that include both ends, by a cubic through the four nearest."""
    old, order = u.shape[dim], min(u.shape[dim], 4)
    if (old - 1) % (new - 1) == 0:
        return u.unfold(dim, 1, (old - 1) // (new - 1)).squeeze(-1)
    x = torch.linspace(0, old - 1, new, dtype=torch.float64, device=u.device)
    first = (x.long() - 1).clamp(0, old - order)
    result = torch.zeros((), dtype=u.dtype, device=u.device)
    for j in range(order):  # Lagrange's formula
        weight = torch.stack([(x - first - m) / (j - m) for m in range(order) if m != j]).prod(0)
        result = result + along(weight.to(u.dtype), dim) * u.index_select(dim, first + j)
    return result


def by_averages(padded: Tensor, dim: int, new: int, flat: bool) -> Tensor:
    """Average cell values, which come with one ghost cell at each end, over `new` cells.

    It integrates a line in each cell, whose slope is limited so that no new extreme appears. With
    `flat` there is no slope.
    """
    if padded.is_complex():
        return torch.complex(
            *(by_averages(part, dim, new, flat) for part in (padded.real, padded.imag))
        )
    old = padded.shape[dim] - 2
    if old % new == 0:
        return padded.narrow(dim, 1, old).unflatten(dim, (new, -1)).mean(dim)
    padded64 = in_double(padded)  # so that the total is kept to the state's last digit
    u, jumps = padded64.narrow(dim, 1, old), padded64.diff(dim=dim)
    slopes = monotonised_central(jumps.narrow(dim, 0, old), jumps.narrow(dim, 1, old))
    # Each new cell sums its overlaps with a few old ones. Differences of a running sum would be
    # shorter, but CUDA has no deterministic `cumsum`.
    faces = torch.linspace(0, old, new + 1, dtype=torch.float64, device=u.device)[:, None]
    overlaps = math.ceil(old / new) + 1
    cells = faces[:-1].long() + torch.arange(overlaps, device=u.device)
    # Where each overlap begins and ends, as a share of its old cell. Some are empty.
    begin, end = (along((face - cells).clamp(0, 1), dim) for face in (faces[:-1], faces[1:]))
    mean, slope = (x.index_select(dim, cells.flatten().clamp(max=old - 1)) for x in (u, slopes))
    integrals = (end - begin) * (mean if flat else mean + slope * (begin + end - 1) / 2)
    return (integrals.unflatten(dim, (new, overlaps)).sum(dim) * (new / old)).to(padded.dtype)


def monotonised_central(behind: Tensor, ahead: Tensor) -> Tensor:
    """Van Leer's MC slope, from the jumps on either side of a cell."""
    lowest, highest = behind.maximum(ahead).clamp(max=0), behind.minimum(ahead).clamp(min=0)
    return 2 * ((behind + ahead) / 4).clamp(lowest, highest)
