"""What is measured of a run, which is an array [time, channel, *space]. Only the voltage counts."""

import luo_rudy
import numpy as np

THRESHOLD = -40
"""A cell is activated when its voltage rises through this, in mV."""

_AT_REST = -80  # mV: far below any voltage from which a cell could fire unaided
_LAST_STRETCH = 12  # ms: even a slow front crosses a few cells in this time


def voltage_error(u: np.ndarray, reference: np.ndarray) -> float:
    """The relative L2 error of the voltage above rest, over all frames and all living cells."""
    voltage, true = (run[:, 0, living(reference[0])] for run in (u, reference))
    return float(np.linalg.norm(voltage - true) / np.linalg.norm(true - luo_rudy.REST))


def living(state: np.ndarray) -> np.ndarray:
    """Where a state [channel, *space] is no scar. In a scar, scorestab keeps every channel at 0."""
    return state.any(axis=0)


def activation_error(u: np.ndarray, reference: np.ndarray, frame_dt: float) -> float:
    """The mean time from each activation in either run to that cell's nearest in the other.

    The end of the run counts as an activation too, since a late one may fall beyond it.
    """
    ours, true = (activation_times(run, frame_dt) for run in (u, reference))
    end, gaps = frame_dt * (len(u) - 1), []
    for times, others in ((ours, true), (true, ours)):
        nearest = np.fmin.reduce(abs(times[:, None] - others), axis=1, initial=np.inf)
        gaps.append(np.minimum(nearest, end - times)[~np.isnan(times)])
    return float(np.concatenate(gaps).mean()) if any(map(len, gaps)) else 0.0


def activation_times(run: np.ndarray, frame_dt: float) -> np.ndarray:
    """When each living cell is activated, as an array [beat, cell] that is padded with NaN."""
    voltage = run[:, 0, living(run[0])]
    rises = (voltage[:-1] < THRESHOLD) & (voltage[1:] >= THRESHOLD)
    frame, cell = rises.nonzero()
    before, after = voltage[frame, cell], voltage[frame + 1, cell]
    times = np.full((rises.sum(0).max(), voltage.shape[1]), np.nan)
    beat = rises.cumsum(0)[frame, cell] - 1
    times[beat, cell] = frame_dt * (frame + (THRESHOLD - before) / (after - before))
    return times


def survives(run: np.ndarray, frame_dt: float) -> bool:
    """Whether a wave is still activating cells when the run ends."""
    return bool(activation_times(run[-1 - round(_LAST_STRETCH / frame_dt) :], frame_dt).size)


def period(run: np.ndarray, frame_dt: float) -> float:
    """A spiral's period: the median over the cells of the mean time between their activations."""
    times = activation_times(run, frame_dt)
    times = times[:, ~np.isnan(times[1])]  # the cells that beat twice or more
    beats = np.isfinite(times).sum(0)
    return float(np.median((np.nanmax(times, 0) - times[0]) / (beats - 1)))


def fires_from_rest(run: np.ndarray) -> bool:
    """Whether any cell is activated after a frame in which all were at rest."""
    highest = run[:, 0, living(run[0])].max(1)
    has_rested = np.logical_or.accumulate(highest < _AT_REST)
    return bool((has_rested & (highest >= THRESHOLD)).any())
