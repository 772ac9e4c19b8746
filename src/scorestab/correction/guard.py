"""The checks that are always on: of a state's range, and of its shape."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.correction.findings import (
    Causes,
    doubt_causes,
    fixed_complaint,
    range_complaint,
    shape_complaint,
)
from scorestab.correction.limits import Limits, StoredLimits
from scorestab.equations.fixed import Fixed, zero_in_obstacles
from scorestab.grid import Domain
from scorestab.networks.base import ORDERS

# How much rougher than in training a state may be, for each of the `ORDERS` of differences. A
# smaller margin catches more wrong runs, and raises more false alarms.
_SHAPE_MARGINS = (1.25, 1.4, 2.0)
_ROUNDING = 1e-5  # added to each bound: a smooth state's high differences are rounding alone


class Guard(NamedTuple):
    """The tests of whether states are like those on which a corrector was trained.

    A pickled `Correction` holds one, by the order of its fields.

    Attributes:
        limits: The range of each guarded quantity in training.
        quantities: Gives those quantities of a state, by name.
        roughest: The most that `roughness` gave in training and validation, by field.
        roughness: Gives [sample, order] for each field: the norm of its differences over its own.
        fixed_peaks: The largest magnitude in training of each fixed field.
        doubts: Gives the reasons why the corrector may lose to the bare solver, from the start.
        grid: The domain by whose volumes means are taken. An old pickle has none.
    """

    limits: StoredLimits
    quantities: Callable[[Tensor], dict[str, Tensor]]
    roughest: dict[str, list[float]]
    roughness: Callable[[Tensor], dict[str, Tensor]]
    fixed_peaks: dict[str, float]
    doubts: Callable[[Tensor], dict[str, Tensor]] | None = None
    grid: Domain | None = None

    def without_shape(self) -> "Guard":
        """The guard with its check of the range alone."""
        return self._replace(roughest={})

    def measured(self, u: Tensor) -> dict[str, tuple[Limits, Tensor]]:
        """The limits and the values of each guarded quantity of `u`, by its name in messages."""
        if isinstance(self.limits, Limits):
            return {"state's amplitude": (self.limits, u)}
        return {name: (self.limits[name], values) for name, values in self.quantities(u).items()}

    @property
    def allowed_roughness(self) -> dict[str, list[float]]:
        """The most roughness that passes, for each field and order."""
        return {
            name: [margin * x + _ROUNDING for margin, x in zip(_SHAPE_MARGINS, most, strict=True)]
            for name, most in self.roughest.items()
        }

    def excess_roughness(self, u: Tensor) -> dict[str, Tensor]:
        """Each field's roughness [sample, order] over what is allowed. Above 1 is too rough."""
        if not self.roughest:
            return {}
        roughness = self.roughness(u.detach())
        return {
            name: roughness[name] / roughness[name].new_tensor(allowed)
            for name, allowed in self.allowed_roughness.items()
        }

    def exceeded(self, u: Tensor) -> Tensor:
        """Which samples are well outside the range, too rough, or not finite."""
        flags = [limits.exceeded(values, self.grid) for limits, values in self.measured(u).values()]
        flags += [(excess > 1).any(1) for excess in self.excess_roughness(u).values()]
        return torch.stack(flags).any(0)

    def causes(self, u: Tensor) -> Causes:
        """What is wrong with each sample that is `exceeded`."""
        samples = self.exceeded(u).nonzero()[:, 0].tolist()
        complaints = {sample: self.complaint(u[sample, None]) for sample in samples}
        return {sample: cause for sample, cause in complaints.items() if cause}

    def start_causes(self, u0: Tensor) -> Causes:
        """What is doubtful about each initial condition of a kind that misleads the corrector."""
        doubts = self.doubts(u0.detach()) if self.doubts else {}
        return doubt_causes({words: numbers.tolist() for words, numbers in doubts.items()})

    def fixed_causes(self, fixed: Fixed) -> Causes:
        """What is wrong with each sample that has a fixed field well outside the range."""
        causes = {}
        for name, field in fixed.items():
            peaks = zero_in_obstacles(field, fixed).abs().flatten(1).amax(1)
            for sample, peak in enumerate(peaks.tolist()):
                if complaint := fixed_complaint(name, peak, self.fixed_peaks[name]):
                    causes[sample] = complaint
        return causes

    def complaint(self, u: Tensor) -> str | None:
        """What is wrong with the worst sample, if any is `exceeded`."""
        for name, (limits, values) in self.measured(u).items():
            if complaint := range_complaint(name, Limits.of(values, self.grid), limits):
                return complaint
        roughness = self.roughness(u.detach()) if self.roughest else {}
        for name, allowed in self.allowed_roughness.items():
            worst = roughness[name].amax(0).tolist()
            if complaint := shape_complaint(name, ORDERS, worst, self.roughest[name], allowed):
                return complaint
        return None
