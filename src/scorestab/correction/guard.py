"""The checks that are always on: of a state's range, and of its shape."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.correction.limits import MARGIN, Limits, StoredLimits
from scorestab.equations.fixed import Fixed, zero_in_obstacles
from scorestab.networks.base import ORDERS

Causes = dict[int, str]
"""What is wrong with each sample that failed a check, by its number in the batch."""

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
        doubts: Gives the initial conditions on which the corrector may lose to the bare solver.
    """

    limits: StoredLimits
    quantities: Callable[[Tensor], dict[str, Tensor]]
    roughest: dict[str, list[float]]
    roughness: Callable[[Tensor], dict[str, Tensor]]
    fixed_peaks: dict[str, float]
    doubts: Callable[[Tensor], Causes] | None = None

    def without_shape(self) -> "Guard":
        """The guard with its check of the range alone."""
        return self._replace(roughest={})

    def measured(self, u: Tensor) -> dict[str, tuple[Limits, Tensor]]:
        """The limits and the values of each guarded quantity of `u`, by its name in messages."""
        if isinstance(self.limits, Limits):
            return {"state's amplitude": (self.limits, u)}
        return {name: (self.limits[name], values) for name, values in self.quantities(u).items()}

    def excess_roughness(self, u: Tensor) -> dict[str, Tensor]:
        """Each field's roughness [sample, order] over what is allowed. Above 1 is too rough."""
        if not self.roughest:
            return {}
        roughness = self.roughness(u.detach())
        return {
            name: roughness[name] / roughness[name].new_tensor(_allowed(roughest))
            for name, roughest in self.roughest.items()
        }

    def exceeded(self, u: Tensor) -> Tensor:
        """Which samples are well outside the range, too rough, or not finite."""
        flags = [limits.exceeded(values) for limits, values in self.measured(u).values()]
        flags += [(excess > 1).any(1) for excess in self.excess_roughness(u).values()]
        return torch.stack(flags).any(0)

    def causes(self, u: Tensor) -> Causes:
        """What is wrong with each sample that is `exceeded`."""
        samples = self.exceeded(u).nonzero()[:, 0].tolist()
        complaints = {sample: self.complaint(u[sample, None]) for sample in samples}
        return {sample: cause for sample, cause in complaints.items() if cause}

    def start_causes(self, u0: Tensor) -> Causes:
        """What is doubtful about each initial condition of a kind that misleads the corrector."""
        return self.doubts(u0.detach()) if self.doubts else {}

    def fixed_causes(self, fixed: Fixed) -> Causes:
        """What is wrong with each sample that has a fixed field well outside the range."""
        causes = {}
        for name, field in fixed.items():
            peaks = zero_in_obstacles(field, fixed).abs().flatten(1).amax(1)
            limit = self.fixed_peaks[name]
            for sample in (peaks > MARGIN * limit).nonzero()[:, 0].tolist():
                causes[sample] = (
                    f"the fixed field {name} is outside the corrector's training range: its peak "
                    f"is {peaks[sample]:.3g}, and the training data's was at most {limit:.3g}"
                )
        return causes

    def complaint(self, u: Tensor) -> str | None:
        """What is wrong with the worst sample, if any is `exceeded`."""
        for name, (limits, values) in self.measured(u).items():
            if complaint := limits.complaint(values, name):
                return complaint
        for name, excess in self.excess_roughness(u).items():
            worst, index = excess.amax(0).max(0)
            if worst > 1:
                in_run = _wavelength(self.roughness(u)[name][:, index].max().item(), ORDERS[index])
                in_training = _wavelength(self.roughest[name][index], ORDERS[index])
                return (
                    f"the {name} has a shape that the corrector was not trained on: it is as rough "
                    f"as a wave of {in_run:.3g} points, and the roughest in training as one of "
                    f"{in_training:.3g}"
                )
        return None


def _allowed(roughest: list[float]) -> list[float]:
    return [margin * x + _ROUNDING for margin, x in zip(_SHAPE_MARGINS, roughest, strict=True)]


def _wavelength(roughness: float, order: int) -> float:
    """The length L, in points, of the sine wave whose roughness is (2 sin(π / L)) ** order."""
    sine = max(roughness, 1e-12) ** (1 / order) / 2
    return math.pi / math.asin(min(sine, 1))
