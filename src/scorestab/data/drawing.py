"""The random streams of generated samples, and their values of the numbers that have a range."""

import numpy as np
import torch
from torch import Tensor

from scorestab.problem.ranges import Ranges, ValueRange

TRAINING, VALIDATION, TEST, CASES = range(4)
"""The random streams, one for each set of samples."""

# Samples that share their values are solved together. More values cover a range better, and make
# more and smaller batches.
_SAMPLES_SHARING_A_VALUE, _MOST_TRAINING_VALUES = 8, 64
_VALIDATION_VALUES = 6  # evenly spaced, so only the two ends are among the test set's five


def drawn_values(ranges: Ranges, count: int, seed: int, stream: int) -> dict[str, Tensor]:
    """Draw the values [sample] of each range, for `count` samples of that stream."""
    # The last two entries are arbitrary, but changing them would change every drawn value.
    rng = np.random.default_rng([seed, stream, len(ranges), 1])
    distinct = {
        name: _distinct_values(value_range, count, stream, rng)
        for name, value_range in ranges.items()
    }
    # All ranges but the first are shuffled, or else they would rise together along a diagonal.
    for name in list(distinct)[1:]:
        distinct[name] = rng.permutation(distinct[name])
    return {name: torch.from_numpy(np.resize(values, count)) for name, values in distinct.items()}


def _distinct_values(
    value_range: ValueRange, count: int, stream: int, rng: np.random.Generator
) -> np.ndarray:
    """The values of one range that the samples take in turn.

    Training has one random value in each part of the range, and so none of the held-out ones. The
    parts crowd towards the ends, as Chebyshev's points do, since a fit is worst there.
    """
    if stream == TEST:
        return value_range.test_values
    validated = min(count, _VALIDATION_VALUES)
    if stream != TRAINING:
        return value_range.at(np.linspace(0, 1, validated))
    parts = min(max(count // _SAMPLES_SHARING_A_VALUE, validated), _MOST_TRAINING_VALUES)
    angles = np.pi * (np.arange(parts) + rng.uniform(size=parts)) / parts
    return value_range.at((1 - np.cos(angles)) / 2)
