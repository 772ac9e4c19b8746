"""Each field's zero and size, taken from reference solutions, so that units change nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.equations import Equation, Unknown
from scorestab.equations.base import by_field, fields
from scorestab.equations.fixed import fillers, has_obstacles
from scorestab.grid import Domain, Grid, in_double

# A mean this many standard deviations from zero hides the solver's error, as it does in kelvin.
# The densities and depths of the shipped configs lie within 1.6.
_DOMINANT_MEAN = 3
# A frame counts as at least this share of its field's size, or else one that is nearly zero would
# have a relative error without bound.
FAINT = 0.03
# A field that varies by fewer roundings than this is a constant, and its variation is no unit.
_ROUNDINGS = 100


@dataclass(frozen=True)
class Scales:
    """The zero and the size of each channel of a state, or of an observable.

    Attributes:
        equation: Says which channels make up one field.
        offset: [channel], the value that is taken as zero.
        size: [channel], the root mean square about the offset. A vector's channels share theirs.
    """

    equation: Equation
    offset: Tensor
    size: Tensor

    @classmethod
    def of(
        cls,
        equation: Equation,
        frames: Tensor,
        always_centred: bool = False,
        grid: Domain | None = None,
    ) -> Self:
        """Measure `frames` [frame, channel, *space], by the volumes of `grid` if it is given.

        A field's offset is its mean if that dwarfs its variation, and otherwise 0. With
        `always_centred`, any scalar that may change sign has its mean for an offset.
        """
        return cls.of_weighted(equation, frames, _weights(frames, grid), always_centred)

    @classmethod
    def of_weighted(
        cls, equation: Equation, frames: Tensor, weights: Tensor, always_centred: bool = False
    ) -> Self:
        """Measure `frames` as `of` does, with `weights` [frame, 1, *space] whose mean is 1."""
        frames = frames.detach().cpu()
        in_fluid = _in_fluid(equation, frames)
        all_values, weights = _by_channel(frames)[:, in_fluid], weights.flatten()[in_fluid]
        offset = torch.zeros(frames.shape[1], dtype=torch.float64)
        size = torch.ones_like(offset)
        for channels in field_channels(equation, frames.shape[1]):
            values = in_double(all_values[channels])
            if _may_shift(equation, frames, channels):
                mean = (weights * values).mean(1, keepdim=True)
                deviation, distance = _rms(values - mean, weights), _rms(mean)
                varies = deviation > _ROUNDINGS * torch.finfo(frames.dtype).eps * distance
                signed_scalar = len(channels) == 1 and channels[0] not in equation.positive
                dominant = distance > _DOMINANT_MEAN * deviation
                if varies and (dominant or (always_centred and signed_scalar)):
                    offset[channels], values = mean[:, 0], values - mean
            size[channels] = _rms(values, weights) or 1.0
        return cls(equation, offset, size)

    @property
    def offsets(self) -> dict[str, list[float]]:
        """The offsets that are not zero, by field."""
        parts = by_field(self.equation, self.offset[None])
        return {name: part[0].tolist() for name, part in parts.items() if part.any()}

    def size_like(self, u: Tensor) -> Tensor:
        """The sizes in the precision of the states `u`, shaped to broadcast against them."""
        return _per_channel(self.size, u)

    def centred(self, u: Tensor) -> Tensor:
        """Subtract the offset from the states `u` [sample, channel, *space]."""
        if not self.offset.any():
            return u
        return without_offset(self.equation, u, _per_channel(self.offset, u))

    def standardised(self, u: Tensor) -> Tensor:
        """Centre the states and divide by the size, so that float32 can square them."""
        return self.centred(u) / self.size_like(u)

    def errors_by_field(
        self, prediction: Tensor, reference: Tensor, grid: Domain | None = None
    ) -> dict[str, Tensor]:
        """Each field's L2 error [sample], relative to the reference's distance from the offset.

        The norms are by the volumes of `grid`. Without it, all values weigh alike.
        """
        difference = (prediction - reference) / self.size_like(reference)
        misses = by_field(self.equation, root_weighted(difference, grid))
        sizes = by_field(self.equation, root_weighted(self.standardised(reference), grid))
        return {
            name: _rms_of_each(miss) / _rms_of_each(sizes[name]).clamp(min=FAINT)
            for name, miss in misses.items()
        }

    def error(self, prediction: Tensor, reference: Tensor, grid: Domain | None = None) -> Tensor:
        """The mean error [sample] over the fields, so that a large one does not hide a small."""
        return torch.stack([*self.errors_by_field(prediction, reference, grid).values()]).mean(0)


class DataScales(NamedTuple):
    """The scales of one set of reference solutions, for each of their uses.

    Attributes:
        state: The scales of the state, for the network, its loss and the test of blow-up.
        ranked: The observable's, for the errors by which settings and weights are chosen.
        reported: The observable's, for the errors that are reported. These stay plain
            relative errors wherever that is meaningful, so that others can compare with them.
    """

    state: Scales
    ranked: Scales
    reported: Scales

    @classmethod
    def of(cls, equation: Equation, *surveys: Tensor, grids: Sequence[Domain] = ()) -> Self:
        """Measure states [frame, channel, *space], of which each survey has a domain of its own.

        Those are `grids`, whose volumes weight the values. Without them, all values weigh alike.
        """
        # Only an equation can give zero a meaning.
        arbitrary_zero = isinstance(equation, Unknown) and not has_obstacles(equation)
        domains: Sequence[Domain | None] = grids or [None] * len(surveys)

        def with_weights(parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
            weights = [_weights(part, grid) for part, grid in zip(parts, domains, strict=True)]
            return _pooled(parts), _pooled(weights)

        observed = with_weights([equation.observable(survey) for survey in surveys])
        return cls(
            Scales.of_weighted(equation, *with_weights(surveys), arbitrary_zero),
            Scales.of_weighted(equation, *observed, arbitrary_zero),
            Scales.of_weighted(equation, *observed),
        )


def root_weighted(u: Tensor, grid: Domain | None) -> Tensor:
    """Scale values [..., *space] so that their plain L2 norm is a norm by volume."""
    if grid is None or isinstance(grid, Grid):  # all weigh alike, which saves a pass over them
        return u
    return u * grid.weighted(u.new_ones(grid.shape, dtype=u.dtype.to_real())).sqrt()


def extremes(equation: Equation, *surveys: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest value [channel] outside obstacles, in states on any grids."""
    frames = _pooled(surveys).cpu()
    values = in_double(_by_channel(frames)[: equation.channels, _in_fluid(equation, frames)])
    return values.amin(1), values.amax(1)


def field_channels(equation: Equation, count: int) -> list[list[int]]:
    """The groups of channels that share a unit, in a state or an observable of `count` channels."""
    return list(fields(equation).values()) if count == equation.channels else [list(range(count))]


def without_offset(equation: Equation, u: Tensor, offset: Tensor) -> Tensor:
    """Subtract `offset`, but give zero in obstacles, whose filler would become a huge value."""
    if not has_obstacles(equation) or u.shape[1] != equation.channels:
        return u - offset
    filler = constant(fillers(equation), u).view_as(offset)
    return torch.where((u == filler) & (offset != 0), 0, u - offset)


def _pooled(surveys: Sequence[Tensor]) -> Tensor:
    """All the points of states on several grids, as one frame [1, channel, point]."""
    return torch.cat([_by_channel(frames) for frames in surveys], 1)[None]


def _may_shift(equation: Equation, frames: Tensor, channels: list[int]) -> bool:
    """Whether the field can have an offset. A phase or a reflection turns it about zero."""
    turned = any(name.startswith(("mirror", "swap")) for name in equation.symmetries)
    is_vector = any(channels[0] in vector for vector in equation.vectors)
    return not frames.is_complex() and not (turned and is_vector)


def _by_channel(frames: Tensor) -> Tensor:
    """All the values of states [frame, channel, *space], as [channel, value]."""
    return frames.transpose(0, 1).flatten(1)


def _in_fluid(equation: Equation, frames: Tensor) -> Tensor | slice:
    """An index of the values in `_by_channel(frames)` that lie outside obstacles."""
    if not has_obstacles(equation) or frames.shape[1] != equation.channels:
        return slice(None)
    values = _by_channel(frames)
    in_fluid = (values != values.new_tensor(fillers(equation))[:, None]).any(0)
    return in_fluid if in_fluid.any() else slice(None)


def _weights(frames: Tensor, grid: Domain | None) -> Tensor:
    """Each value's volume over the mean volume, as [frame, 1, *space] on the CPU."""
    ones = torch.ones(frames.shape[2:], dtype=torch.float64)
    return (ones if grid is None else grid.weighted(ones)).expand(len(frames), 1, *ones.shape)


def _per_channel(values: Tensor, like: Tensor) -> Tensor:
    """Convert and shape `values` [channel] to broadcast against the states `like`."""
    return values.to(like.device, like.dtype.to_real()).view(-1, *[1] * (like.ndim - 2))


def _rms(values: Tensor, weights: Tensor | float = 1.0) -> float:
    return (weights * values.abs().square()).mean().sqrt().item()


def _rms_of_each(u: Tensor) -> Tensor:
    """The root mean square of each sample."""
    return torch.linalg.vector_norm(u.flatten(1), dim=1) / u.shape[1:].numel() ** 0.5
