"""What every denoiser has: units, conditions, measures of a state, and mixed precision."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from scorestab.equations import System
from scorestab.equations.base import Equation, by_field, fields
from scorestab.equations.fixed import Fixed, zero_in_obstacles
from scorestab.errors import NotApplicableError
from scorestab.grid import Domain
from scorestab.networks.architecture import Architecture
from scorestab.problem import Problem, value_of
from scorestab.problem.ranges import Ranges, Values
from scorestab.problem.scales import DataScales, Scales, without_offset

ORDERS = (1, 2, 4)
"""The orders of the differences by which a state's roughness is measured."""

# A field below this share of its size in training is mere noise, whose shape must not count.
_NOISE_FLOOR = 0.01

NoiseFunction = Callable[[Tensor, Tensor], Tensor]
"""ε(u, previous), at a noise level that is already fixed."""
RealNoiseFunction = Callable[[Tensor, Tensor | None, Tensor | None], Tensor]
"""ε(u, previous, derived fields) on real channels. An input that the network lacks is None."""


class NoiseEstimator(nn.Module, ABC):
    """A denoiser, D(u, σ) = u - σ ε(u, σ), where ε estimates the noise. The score is -ε / σ.

    It wraps a `Network`, which knows nothing of units, boundaries or the equation.

    Attributes:
        local: Whether it holds on a grid of any extent and with any boundaries.
        scale: The size of the training data's first field. σ is in that field's units.
        relative: Each channel's size over `scale`, as [channel, 1, …].
        offset: The value that is taken as each channel's zero, as [channel, 1, …].
        has_offset: Whether any offset differs from 0. It is kept on the host, so that asking never
            waits for a device.
        fixed_peaks: The largest magnitude in training of each field that does not evolve.
        several_fields: Whether the channels have more than one unit.
        fixed: The fixed fields of the batch, which `on` sets.
        derived_channels: How many of the equation's derived fields the network sees.
        shares: Where in its range each varied value lies, from -1 to 1.
        given_shares: Takes the place of `shares`, if `with_shares` has set it.
    """

    local: ClassVar[bool] = False
    scale: Tensor
    relative: Tensor
    offset: Tensor
    has_offset = False
    fixed_peaks: Tensor
    derived_channels = 0
    given_shares: Tensor | None = None

    def __init__(
        self,
        equation: Equation,
        grid: Domain,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__()
        self.equation, self.grid, self.architecture = equation, grid, architecture
        self.several_fields = len(fields(equation)) > 1
        self.network_precision: Callable[[], AbstractContextManager] = nullcontext
        self.register_buffer("scale", torch.ones(()))
        ones = torch.ones(equation.channels, *[1] * len(grid.shape))
        self.register_buffer("relative", ones, persistent=self.several_fields)
        self.register_buffer("offset", torch.zeros_like(ones))
        self.ranges = ranges or {}
        self.shares: list[float] = [0.0] * len(self.ranges)
        self.fixed: Fixed = {}
        peaks = torch.ones(len(equation.fixed))
        self.register_buffer("fixed_peaks", peaks, persistent=bool(equation.fixed))

    @abstractmethod
    def at(self, sigma: Tensor | float) -> NoiseFunction:
        """Return ε(u, previous), with all that depends on σ alone worked out once."""

    def forward(self, u: Tensor, sigma: Tensor, previous: Tensor | None = None) -> Tensor:
        """Estimate the noise in `u` at the noise levels `sigma` [sample]."""
        return self.at(sigma)(u, u if previous is None else previous)

    @property
    def reach(self) -> int | None:
        """The cells on each side on which ε depends, or None if the denoiser is not local."""
        return None

    @property
    def patch(self) -> int:
        """The network's stride. Parts of a domain must begin at multiples of this many cells."""
        return self.architecture.patch

    @property
    def sees_previous(self) -> bool:
        """Whether ε depends on the state after the previous correction."""
        return self.architecture.previous

    @property
    def device(self) -> torch.device:
        return self.scale.device

    @property
    def exports_to_onnx(self) -> bool:
        """Whether `on_real_channels` is the whole of ε, so that an ONNX graph can hold that."""
        return False

    def on_real_channels(self, sigma: Tensor | float) -> RealNoiseFunction:
        """Return ε in real arithmetic, without boundaries or fixed fields, as ONNX needs it."""
        raise NotApplicableError("This denoiser cannot be parted from its boundaries.")

    def doubts(self, u0: Tensor) -> dict[str, Tensor]:
        """The reasons why the correction may lose to the bare solver, from these initial states.

        Each key has a reason in words, with at most one place such as `{:.3g}` for a number. Its
        value [sample] is that number, or NaN where the reason does not apply.
        """
        return {}

    def doubts_about(self, grid: Domain) -> list[str]:
        """The reasons why the correction may be wrong on a domain, each a sentence."""
        return []

    def with_shares(self, shares: Tensor) -> Self:
        """A denoiser whose `shares` are this tensor, so that traced code takes them as an input."""
        other = copy(self)
        other.given_shares = shares
        return other

    def on(self, problem: Problem, interval: int) -> Self:
        """A denoiser with the same weights, for corrections of `problem` every `interval` steps."""
        values = {name: value_of(problem, name) for name in self.ranges}
        self.require_within_ranges(values)
        other = copy(self)
        other.equation, other.fixed = problem.equation, problem.fixed
        other.shares = [2 * self.ranges[name].share(x) - 1 for name, x in values.items()]
        return other

    def require_within_ranges(self, values: Values) -> None:
        """Refuse a value that lies outside the range on which the network was trained."""
        for name, value in values.items():
            self.ranges[name].require(value, f"For this corrector, {name}")

    def _conditions(self, level: Tensor) -> Tensor:
        """The network's conditions [sample, number]: the noise level, then the varied values."""
        # This puts the usual levels, of about 0.02 to 1, between -1 and 1.
        noise_level = level.log()[:, None] / 2 + 1
        if self.given_shares is not None:
            return torch.cat([noise_level, self.given_shares.expand(len(noise_level), -1)], 1)
        # Filled in on the device, since an upload would wait for it.
        shares = [torch.full_like(noise_level, share) for share in self.shares]
        return torch.cat([noise_level, *shares], 1) if shares else noise_level

    def _fixed_inputs(self) -> list[Tensor]:
        """The fixed fields as the network sees them: over their peaks, and 0 inside obstacles."""
        # A coefficient inside an obstacle has no effect, so it must have none on the network.
        masked = (zero_in_obstacles(self.fixed[name], self.fixed) for name in self.equation.fixed)
        return [x / peak for x, peak in zip(masked, self.fixed_peaks, strict=True)]

    def shape_noise(self, u: Tensor, sigma: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """Turn white noise into the noise z that training adds to `u`, as u + σ z.

        Returns:
            z, and its size at each point.
        """
        return zero_in_obstacles(self.relative * white, self.fixed), self.relative

    def guarded(self, u: Tensor) -> dict[str, Tensor]:
        """The quantities of a state that must stay in the training data's range, by name."""
        parts = by_field(self.equation, self.centred(u))
        if not self.has_offset:
            return parts
        return {f"{name}'s departure from its usual level": x for name, x in parts.items()}

    def centred(self, u: Tensor) -> Tensor:
        """Subtract each channel's offset from the states."""
        return without_offset(self.equation, u, self.offset.to(u.device)) if self.has_offset else u

    def scales(self) -> Scales:
        """The offset and the size of each channel in the training data."""
        size = (self.scale * self.relative).flatten().double().cpu()
        offset = self.offset.flatten().double().cpu() if self.has_offset else torch.zeros_like(size)
        return Scales(self.equation, offset, size)

    def roughness(self, u: Tensor) -> dict[str, Tensor]:
        """For each field, the norm of its differences over its own norm, as [sample, order]."""
        return {
            name: _relative_differences(field, faint, self.grid)
            for name, (field, faint) in self._fields_with_a_shape(u).items()
        }

    def _fields_with_a_shape(self, u: Tensor) -> dict[str, tuple[Tensor, float]]:
        """Each field whose roughness counts, with the size below which it is mere noise."""
        standardised = self.centred(u) / (self.scale * self.relative).to(u.device)
        return {
            name: (x, _NOISE_FLOOR) for name, x in by_field(self.equation, standardised).items()
        }

    def calibrate(
        self,
        surveys: list[Tensor],
        scale: float | None,
        fixed: Sequence[Fixed] = (),
        grids: Sequence[Domain] = (),
    ) -> None:
        """Take each field's zero and unit from training data.

        Args:
            surveys: States [sample, channel, *space], for each domain.
            scale: One unit for all fields, in place of those that the states show.
            fixed: Each domain's fields that do not evolve, if the equation has any.
            grids: The domains, by whose volumes the values are weighted.
        """
        scales = DataScales.of(self.equation, *surveys, grids=grids).state
        offset, size = scales.offset.clone(), scales.size.clone()
        if self.local and self.equation.positive:
            # A local network sees such fields by their ratios, which need the true zero.
            is_system = isinstance(self.equation, System)
            by_ratio = slice(None) if is_system else list(self.equation.positive)
            size[by_ratio] = size.hypot(offset)[by_ratio]
            offset[by_ratio] = 0
        if scale:
            size.fill_(scale)
        self.scale.fill_(size[0])
        self.relative.copy_((size / size[0]).view_as(self.relative))
        self.offset.copy_(offset.view_as(self.offset))
        self.has_offset = bool(offset.any())
        for n, name in enumerate(self.equation.fixed):
            self.fixed_peaks[n] = max(of_one[name].abs().max().item() for of_one in fixed) or 1.0

    def digest(self) -> bytes:
        """A hash of the weights."""
        content = b"".join(weight.numpy(force=True).tobytes() for weight in self._weights)
        return hashlib.sha256(content).digest()

    @cached_property
    def _weights(self) -> list[nn.Parameter]:
        """The parameters, listed once, since walking the modules takes longer than hashing them."""
        return list(self.parameters())

    @contextmanager
    def confining_autocast(self) -> Iterator[None]:
        """Let the surrounding mixed precision reach the network, and nothing else in the block."""
        device = self.device.type
        if torch.is_autocast_enabled(device):
            dtype = torch.get_autocast_dtype(device)
            self.network_precision = partial(torch.autocast, device, dtype)
        try:
            with torch.autocast(device, enabled=False):
                yield
        finally:
            self.network_precision = nullcontext

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Load the weights, and fill in the units that older formats lack."""
        if self.several_fields:  # format 1 had one unit for all
            state.setdefault(f"{prefix}relative", torch.ones_like(self.relative))
        # Formats 1 and 2 had no offset.
        offset = state.setdefault(f"{prefix}offset", torch.zeros_like(self.offset))
        self.has_offset = bool(offset.any())
        super()._load_from_state_dict(state, prefix, *others)


def _relative_differences(field: Tensor, faint: float, grid: Domain) -> Tensor:
    """The norm of a field's differences over its own, as [sample, order] for each of `ORDERS`.

    An axis that is too short for a difference adds nothing to it.
    """
    parts = torch.view_as_real(field).movedim(-1, 2) if field.is_complex() else field
    nothing = parts.new_zeros(len(field))
    squares = [
        sum((x.square().flatten(1).sum(1) for x in grid.differences(parts, order)), nothing)
        for order in ORDERS
    ]
    size = (parts.square() + faint**2).flatten(1).sum(1, keepdim=True)
    return (torch.stack(squares, 1) / size).sqrt()
