"""Choosing a few of many."""

import numpy as np


def spread(count: int, most: int) -> list[int]:
    """Choose at most `most` indices from `range(count)`, evenly spread and with both ends."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()
