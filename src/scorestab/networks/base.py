"""What every denoiser has: units, a digest, and control of mixed precision."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from scorestab.equations import System
from scorestab.equations.base import Equation, by_field, fields
from scorestab.equations.fixed import MASK, Fixed
from scorestab.grid import Grid
from scorestab.networks.architecture import Architecture
from scorestab.problem import Problem
from scorestab.problem.ranges import Ranges, Values
from scorestab.problem.scales import DataScales, Scales, without_offset

ORDERS = (1, 2, 4)
_FAINT = 0.01  # of a field's size in training


class NoiseEstimator(nn.Module, ABC):
    """D(u, σ) = u - σ ε(u, σ), where ε estimates the noise. The score is -ε / σ.

    Attributes:
        scale: The size of the training data's first field. σ is in that field's units.
        relative: [channel, 1, …], each channel's size over `scale`.
        offset: [channel, 1, …], the value that it takes as each channel's zero.
        fixed_peaks: The largest magnitude in training of each field that does not evolve.
        shares: Where in its range each varied value lies, from -1 to 1.
    """

    scale: Tensor
    relative: Tensor
    offset: Tensor
    fixed_peaks: Tensor
    derived_channels = 0
    has_offset = False  # kept on the host, so that asking never waits for a device

    def __init__(
        self,
        equation: Equation,
        grid: Grid,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__()
        self.equation, self.grid, self.architecture = equation, grid, architecture
        self.several_fields = len(fields(equation)) > 1
        self.network_precision: Callable[[], AbstractContextManager] = nullcontext
        self.register_buffer("scale", torch.ones(()))
        ones = torch.ones(equation.channels, *[1] * grid.ndim)
        self.register_buffer("relative", ones, persistent=self.several_fields)
        self.register_buffer("offset", torch.zeros_like(ones))
        self.ranges = ranges or {}
        self.shares: list[float] = [0.0] * len(self.ranges)
        self.fixed: Fixed = {}
        peaks = torch.ones(len(equation.fixed))
        self.register_buffer("fixed_peaks", peaks, persistent=bool(equation.fixed))
        self._build(equation, grid, architecture)

    @abstractmethod
    def _build(self, equation: Equation, grid: Grid, architecture: Architecture) -> None:
        """Make the layers."""

    @abstractmethod
    def at(self, sigma: Tensor | float) -> Callable[[Tensor, Tensor], Tensor]:
        """ε(u, previous), with all that depends on σ alone worked out once."""

    def forward(self, u: Tensor, sigma: Tensor, previous: Tensor | None = None) -> Tensor:
        """ε at the noise levels `sigma` [sample]."""
        return self.at(sigma)(u, u if previous is None else previous)

    @property
    def reach(self) -> int | None:
        """The cells on each side on which ε depends, if it is local."""
        return None

    def on(self, problem: Problem, interval: int) -> Self:
        """The same weights, for corrections of `problem` every `interval` steps."""
        other, values = copy(self), {name: problem._value(name) for name in self.ranges}
        self.require_within_ranges(values)
        other.equation, other.fixed = problem.equation, problem._fixed
        other.shares = [2 * self.ranges[name].share(x) - 1 for name, x in values.items()]
        return other

    def require_within_ranges(self, values: Values) -> None:
        for name, value in values.items():
            self.ranges[name].require(value, f"For this corrector, {name}")

    def _conditions(self, level: Tensor) -> Tensor:
        """[sample, number]: what the network is told, at the noise levels [sample]."""
        told = level.log()[:, None] / 2 + 1
        if not self.shares:
            return told
        return torch.cat([told, told.new_tensor(self.shares).expand(len(told), -1)], 1)

    def _fixed_inputs(self) -> list[Tensor]:
        names = self.equation.fixed
        # A coefficient inside an obstacle has no effect, so it must have none on the network.
        seen = (self.fixed[name] * self.fixed.get(MASK, 1) for name in names)
        return [x / peak for x, peak in zip(seen, self.fixed_peaks, strict=True)]

    def shape_noise(self, u: Tensor, sigma: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """The noise z that it learns to find in u + σ z, and the size of z at each point."""
        return self.relative * white * self.fixed.get(MASK, 1), self.relative

    def guarded(self, u: Tensor) -> dict[str, Tensor]:
        """What must stay in the training data's range."""
        parts = by_field(self.equation, self.centred(u))
        if not self.has_offset:
            return parts
        return {f"{name}'s departure from its usual level": x for name, x in parts.items()}

    def centred(self, u: Tensor) -> Tensor:
        """States less the offset."""
        return without_offset(self.equation, u, self.offset.to(u.device)) if self.has_offset else u

    def scales(self) -> Scales:
        """The zeros and the sizes that it has from the training data."""
        size = (self.scale * self.relative).flatten().double().cpu()
        offset = self.offset.flatten().double().cpu() if self.has_offset else torch.zeros_like(size)
        return Scales(self.equation, offset, size)

    def roughness(self, u: Tensor) -> dict[str, Tensor]:
        """[sample, order] by field: the norm of its differences over its own. It has no unit."""
        found = {}
        for name, (field, faint) in self._shaped(u).items():
            parts = torch.view_as_real(field).movedim(-1, 2) if field.is_complex() else field
            squares = [parts.new_zeros(len(u))] * len(ORDERS)
            for dim in self.grid.dims:
                differences = parts
                for order in range(1, min(max(ORDERS) + 1, parts.shape[dim])):
                    differences = differences.diff(dim=dim)
                    if order in ORDERS:
                        n = ORDERS.index(order)
                        squares[n] = squares[n] + differences.square().flatten(1).sum(1)
            size = (parts.square() + faint**2).flatten(1).sum(1, keepdim=True)
            found[name] = (torch.stack(squares, 1) / size).sqrt()
        return found

    def _shaped(self, u: Tensor) -> dict[str, tuple[Tensor, Tensor | float]]:
        """Each field whose shape counts, and the size below which it is mere noise."""
        standardised = self.centred(u) / (self.scale * self.relative).to(u.device)
        return {name: (x, _FAINT) for name, x in by_field(self.equation, standardised).items()}

    def calibrate(self, frames: Tensor, scale: float | None, fixed: Fixed | None = None) -> None:
        """Take each field's zero and unit from these frames. `scale` is a unit for all."""
        scales = DataScales.of(self.equation, frames).state
        offset, size = scales.offset.clone(), scales.size.clone()
        if self.reach and self.equation.positive:
            # A local network sees such fields by their ratios, which need the true zero.
            is_system = isinstance(self.equation, System)
            by_ratio = slice(None) if is_system else list(self.equation.positive)
            size[by_ratio], offset[by_ratio] = size.hypot(offset)[by_ratio], 0
        if scale:
            size.fill_(scale)
        self.scale.fill_(size[0])
        self.relative.copy_((size / size[0]).view_as(self.relative))
        self.offset.copy_(offset.view_as(self.offset))
        self.has_offset = bool(offset.any())
        for n, name in enumerate(self.equation.fixed):
            assert fixed
            self.fixed_peaks[n] = fixed[name].abs().max().item() or 1.0

    def digest(self) -> bytes:
        """A hash of the weights."""
        return hashlib.sha256(
            b"".join(w.numpy(force=True).tobytes() for w in self._weights)
        ).digest()

    @cached_property
    def _weights(self) -> list[nn.Parameter]:
        """Walking the modules takes longer than hashing them."""
        return list(self.parameters())

    @contextmanager
    def confining_autocast(self) -> Iterator[None]:
        """Let the surrounding mixed precision reach the network, and nothing else in the block."""
        device = self.scale.device.type
        if torch.is_autocast_enabled(device):
            dtype = torch.get_autocast_dtype(device)
            self.network_precision = partial(torch.autocast, device, dtype)
        try:
            with torch.autocast(device, enabled=False):
                yield
        finally:
            self.network_precision = nullcontext

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        if self.several_fields:  # format 1 had one unit for all
            state.setdefault(f"{prefix}relative", torch.ones_like(self.relative))
        # Formats 1 and 2 had no offset.
        offset = state.setdefault(f"{prefix}offset", torch.zeros_like(self.offset))
        self.has_offset = bool(offset.any())
        super()._load_from_state_dict(state, prefix, *others)
