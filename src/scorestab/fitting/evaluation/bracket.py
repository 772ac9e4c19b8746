"""The cost of the solver at a target's error, from the runs on either side of it."""

import math
from typing import NamedTuple

from scorestab.fitting.evaluation.trial import Trial


class Bracket(NamedTuple):
    """The two runs, of a sequence of ever finer ones, on either side of the target's error.

    Attributes:
        too_coarse: The run before `accurate`, or else the bare solver. While no run is accurate,
            it is the finest.
        accurate: The coarsest run that is at least as accurate as the target, if any is.
        target: The run whose error is to be matched, such as the corrected one.
        ends_at_reference: Whether `accurate` is the reference, and the next refinement of
            `too_coarse`. The error between them is then taken to fall linearly to zero.
    """

    too_coarse: Trial
    accurate: Trial | None
    target: Trial
    ends_at_reference: bool = False

    @property
    def interpolates(self) -> bool:
        """Whether the target's error lies on a stretch where more work gives less error."""
        too_coarse, accurate, target, ends_at_reference = self
        if accurate is None or not (accurate.error > 0 or ends_at_reference):
            return False
        lost_alike = too_coarse.diverged == accurate.diverged == target.diverged
        lies_between = too_coarse.error > target.error >= accurate.error
        return lost_alike and lies_between and accurate.seconds > too_coarse.seconds

    @property
    def cost(self) -> float:
        """The cost at the target's error, over the target's. Infinite if no run is accurate.

        It is on the line between the two runs, in the logarithms of error and time. Where there is
        no such line, as when the coarser run blew up, it is the accurate run's own.
        """
        too_coarse, accurate, target, _ = self
        if accurate is None:
            return math.inf
        seconds = accurate.seconds
        if self.interpolates:
            share = share_of_the_way(too_coarse, accurate, target.error)
            seconds = too_coarse.seconds * (accurate.seconds / too_coarse.seconds) ** share
        return seconds / target.seconds


def share_of_the_way(coarser: Trial, finer: Trial, error: float) -> float:
    """Where an error lies, from 0 at the coarser run's to 1 at the finer's.

    It is measured in the logarithm, unless the finer run has no error at all.
    """
    if finer.error == 0:
        return 1 - error / coarser.error
    return math.log(coarser.error / error) / math.log(coarser.error / finer.error)
