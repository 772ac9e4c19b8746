"""The checks that are always on: of a state's range, and of its shape."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.correction.limits import MARGIN, Limits, StoredLimits
from scorestab.equations.fixed import MASK, Fixed
from scorestab.networks.base import ORDERS

_SHAPE_MARGINS = (1.25, 1.4, 2.0)  # one for each order


class Guard(NamedTuple):
    """Holds states to what the corrector has seen.

    Attributes:
        quantities: Gives the named parts of a state, to which `limits` apply.
        roughest: The most that `roughness` gave in training and validation, by field.
        doubts: Gives the starts on which it may lose to the bare solver, each with the reason.
    """

    limits: StoredLimits
    quantities: Callable[[Tensor], dict[str, Tensor]]
    roughest: dict[str, list[float]]
    roughness: Callable[[Tensor], dict[str, Tensor]]
    fixed_peaks: dict[str, float]
    doubts: Callable[[Tensor], dict[int, str]] | None = None

    def without_shape(self) -> "Guard":
        """For a state between corrections, which carries the solver's own noise."""
        return self._replace(roughest={})

    def measured(self, u: Tensor) -> dict[str, tuple[Limits, Tensor]]:
        if isinstance(self.limits, Limits):
            return {"state's amplitude": (self.limits, u)}
        return {name: (self.limits[name], values) for name, values in self.quantities(u).items()}

    def excess_roughness(self, u: Tensor) -> dict[str, Tensor]:
        """[sample, order] by field. Above 1 is too rough."""
        if not self.roughest:
            return {}
        found = self.roughness(u.detach())
        return {
            name: found[name] / found[name].new_tensor(_allowed(most))
            for name, most in self.roughest.items()
        }

    def exceeded(self, u: Tensor) -> Tensor:
        """Which samples are well outside the range, too rough, or not finite."""
        flags = [limits.exceeded(x) for limits, x in self.measured(u).values()]
        flags += [(excess > 1).any(1) for excess in self.excess_roughness(u).values()]
        return torch.stack(flags).any(0)

    def causes(self, u: Tensor) -> dict[int, str]:
        """What is wrong with each sample that is `exceeded`."""
        samples = self.exceeded(u).nonzero()[:, 0].tolist()
        return {n: cause for n in samples if (cause := self.complaint(u[n, None]))}

    def start_causes(self, u0: Tensor) -> dict[int, str]:
        """The samples that begin in a way that is known to mislead the corrector."""
        return self.doubts(u0.detach()) if self.doubts else {}

    def fixed_causes(self, fixed: Fixed) -> dict[int, str]:
        """The samples whose fields that do not evolve are well outside the range."""
        found = {}
        for name, field in fixed.items():
            peaks, most = (
                (field * fixed.get(MASK, 1)).abs().flatten(1).amax(1),
                self.fixed_peaks[name],
            )
            for n in (peaks > MARGIN * most).nonzero()[:, 0].tolist():
                found[n] = (
                    f"the fixed field {name} is outside the corrector's training range: its peak "
                    f"is {peaks[n]:.3g}, and the training data's was at most {most:.3g}"
                )
        return found

    def complaint(self, u: Tensor) -> str | None:
        """What is wrong with the worst sample, if any is `exceeded`."""
        for name, (limits, x) in self.measured(u).items():
            if found := limits.complaint(x, name):
                return found
        for name, excess in self.excess_roughness(u).items():
            worst, index = excess.amax(0).max(0)
            if worst > 1:
                ours, theirs = self.roughness(u)[name][:, index].max(), self.roughest[name][index]
                return (
                    f"the {name} has a shape that the corrector was not trained on: it is as rough "
                    f"as a wave of {_wavelength(ours.item(), ORDERS[index]):.3g} points, and the "
                    f"roughest in training as one of {_wavelength(theirs, ORDERS[index]):.3g}"
                )
        return None


def located(causes: dict[int, str], time: float) -> str:
    """The first sample's cause as a sentence, with a count of the others."""
    first, others = min(causes), len(causes) - 1
    more = f" {others} more sample(s) failed a check then." if others else ""
    return f"in sample {first} at t = {time:g}, {causes[first]}.{more}"


def _allowed(most: list[float]) -> list[float]:
    return [margin * x + 1e-5 for margin, x in zip(_SHAPE_MARGINS, most, strict=True)]


def _wavelength(roughness: float, order: int) -> float:
    return math.pi / math.asin(min(max(roughness, 1e-12) ** (1 / order) / 2, 1))
