"""The values and the fixed fields that generated samples get."""

import numpy as np
import torch
from torch import Tensor

from scorestab.problem.ranges import Ranges, ValueRange

TRAINING, VALIDATION, TEST, CASES = range(4)
"""The random streams."""

_SHARING_A_VALUE, _MOST_VALUES = 8, 64
_VALIDATED = 6  # but for the ends, these fall between the test set's five


def drawn_values(ranges: Ranges, count: int, seed: int, stream: int) -> dict[str, Tensor]:
    """[sample] by name. A few samples share each set of values, and so can be solved together.

    Training has one random value in each part of a range, and so none of the held-out ones. The
    parts crowd towards the ends, as Chebyshev's points do, since a fit is worst there.
    """
    rng = np.random.default_rng([seed, stream, len(ranges), 1])

    def values(span: ValueRange) -> np.ndarray:
        if stream == TRAINING:
            parts = min(max(count // _SHARING_A_VALUE, min(count, _VALIDATED)), _MOST_VALUES)
            angles = np.pi * (np.arange(parts) + rng.uniform(size=parts)) / parts
            return span.at((1 - np.cos(angles)) / 2)
        return (
            span.test_values
            if stream == TEST
            else span.at(np.linspace(0, 1, min(count, _VALIDATED)))
        )

    found = {name: values(span) for name, span in ranges.items()}
    shuffled = (rng.permutation(x) if n else x for n, x in enumerate(found.values()))
    return {
        name: torch.from_numpy(np.resize(x, count)) for name, x in zip(found, shuffled, strict=True)
    }
