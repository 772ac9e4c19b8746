"""What the checks conclude from plain numbers, and the words in which they say it.

An exported Python module holds a copy of this file, so that it warns exactly as scorestab does. So
the file keeps to NumPy and Python 3.9.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Causes = dict[int, str]
"""What is wrong with each sample that failed a check, by its number in the batch."""

MARGIN = 1.3
"""How many times larger than any training frame a state may be.

A smaller margin catches more wrong runs, and raises more false alarms.
"""


def range_complaint(quantity: str, sizes: Sequence[float], limits: Sequence[float]) -> str | None:
    """What is wrong with a quantity of a state, if it is well outside the training range.

    Args:
        quantity: Its name.
        sizes: Its peak and its root mean square.
        limits: The largest of each in any training frame.
    """
    (peak, rms), (peak_limit, rms_limit) = sizes, limits
    if peak <= MARGIN * peak_limit and rms <= MARGIN * rms_limit:
        return None
    if not math.isfinite(peak):
        return "the state is no longer finite"
    if rms * peak_limit > peak * rms_limit:  # whichever is further past its limit
        return _outside_the_range(quantity, "root mean square", rms, rms_limit)
    return _outside_the_range(quantity, "peak", peak, peak_limit)


def fixed_complaint(name: str, peak: float, limit: float) -> str | None:
    """What is wrong with a fixed field, if its peak is well above the `limit` of training."""
    if peak > MARGIN * limit:
        return _outside_the_range(f"fixed field {name}", "peak", peak, limit)
    return None


def _outside_the_range(quantity: str, measure: str, size: float, limit: float) -> str:
    return (
        f"the {quantity} is outside the corrector's training range: its {measure} is "
        f"{size:.3g}, and the training data's was at most {limit:.3g}"
    )


def shape_complaint(
    field: str,
    orders: Sequence[int],
    roughness: Sequence[float],
    roughest: Sequence[float],
    allowed: Sequence[float],
) -> str | None:
    """What is wrong with a field of a state, if it is too rough.

    Args:
        field: Its name.
        orders: The orders of the differences that measure roughness.
        roughness: For each order, the norm of the field's differences over its own.
        roughest: For each order, the most that was seen in training.
        allowed: For each order, the most that passes.
    """
    excess = np.divide(roughness, allowed)
    worst = int(excess.argmax())
    if not excess[worst] > 1:
        return None
    in_run = _wavelength(roughness[worst], orders[worst])
    in_training = _wavelength(roughest[worst], orders[worst])
    return (
        f"the {field} has a shape that the corrector was not trained on: it is as rough as a wave "
        f"of {in_run:.3g} points, and the roughest in training as one of {in_training:.3g}"
    )


def _wavelength(roughness: float, order: int) -> float:
    """The length L, in points, of the sine wave whose roughness is (2 sin(π / L)) ** order."""
    sine = max(roughness, 1e-12) ** (1 / order) / 2
    return math.pi / math.asin(min(sine, 1))


def doubt_causes(doubts: Mapping[str, Sequence[float]]) -> Causes:
    """Put the doubts of `NoiseEstimator.doubts` into words, for the samples to which they apply."""
    return {
        sample: words.format(number)
        for words, numbers in doubts.items()
        for sample, number in enumerate(numbers)
        if not math.isnan(number)
    }


def describe_failures(causes: Causes, time: float) -> str:
    """The cause of the first failed sample as a sentence, with a count of the others."""
    first, others = min(causes), len(causes) - 1
    more = f" {others} more sample(s) failed a check then." if others else ""
    return f"in sample {first} at t = {time:g}, {causes[first]}.{more}"


class SolverDetector:
    """Notices a solver's step in the loop of a corrector that takes the whole step itself.

    Such a corrector should be given back what it returned. Only the first two calls are compared: a
    solver shows at once, while a later change, such as a stimulus, is the user's own affair.

    Args:
        u0: The initial condition, or None for a resumed run, whose state is not known.

    Attributes:
        calls_left: How many more calls are to be shown to `complaint`.
    """

    def __init__(self, u0: Any = None) -> None:
        self.calls_left = 2
        self._expected = None if u0 is None else _checksum(u0)

    def complaint(self, given: Any, returned: Any) -> str | None:
        """What is wrong with the loop, judging by the arrays that went in and out of one call."""
        if self._expected in (None, _checksum(given)):
            self._expected, self.calls_left = _checksum(returned), self.calls_left - 1
            return None
        self.calls_left = 0
        return (
            "this corrector takes the whole step without a solver, but the state was changed ahead "
            "of the call. If a solver did that, each step is taken twice: write u = correct(u)."
        )


def _checksum(u: Any) -> int:
    """A checksum of an array's values in single precision, so that a change of type passes."""
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(u, np.complex64 if np.iscomplexobj(u) else np.float32)
    return zlib.crc32(values.data)
