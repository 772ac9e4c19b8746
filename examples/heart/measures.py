"""How far one run is from its reference. Both are arrays [time, channel, *space]."""

import luo_rudy
import numpy as np


def voltage_error(u: np.ndarray, reference: np.ndarray) -> float:
    """The relative L2 error of the voltage above rest, over all frames and all living cells."""
    voltage, true = (run[:, 0, living(reference[0])] for run in (u, reference))
    return float(np.linalg.norm(voltage - true) / np.linalg.norm(true - luo_rudy.REST))


def living(state: np.ndarray) -> np.ndarray:
    """Where a state [channel, *space] is no scar. In a scar, scorestab keeps every channel at 0."""
    return state.any(axis=0)
