"""Finding the frames of a file that lie a whole number of the solver's steps apart."""

import math
from typing import NamedTuple

import numpy as np

from scorestab._util.progress import say

# A frame may miss a step by this share of dt. Stored times are often rounded.
_OFF_STEP = 0.02
# Small misses may add up to this share of dt over a trajectory, and still round to the right step.
_MOST_DRIFT = 0.25
_LEAST_SPANS = 4  # an alignment must fit about this often into a trajectory, or it may be chance


class Timeline(NamedTuple):
    """The times at which a file's trajectories are used. They are evenly spaced where possible.

    Attributes:
        frames: The file's frame at each time, or None where it has none.
        times: The times.
        alignment: The fewest gaps between them that span a whole number of steps, and that
            number. None if no gaps do.
    """

    frames: list[int | None]
    times: np.ndarray
    alignment: tuple[int, int] | None


def find_timeline(times: np.ndarray, dt: float) -> Timeline:
    """Match a file's `times` to steps of `dt`, leaving out the odd frame if that is what it takes.

    It warns if it leaves frames out, or finds no match.
    """
    all_frames: list[int | None] = list(range(len(times)))
    if alignment := _alignment(times, dt):
        return Timeline(all_frames, times, alignment)
    if timeline := _without_odd_frames(times, dt):
        return timeline
    say(
        f"Warning: no frames are a whole multiple of dt = {dt:g} apart, so errors are measured at "
        "the nearest step."
    )
    return Timeline(all_frames, times, None)


def _without_odd_frames(times: np.ndarray, dt: float) -> Timeline | None:
    """The timeline of the frames that keep the median gap, if most do and they match the steps."""
    gaps = np.diff(times)
    is_usual = np.abs(gaps - np.sort(gaps)[len(gaps) // 2]) < _OFF_STEP * dt
    gap, anchor = gaps[is_usual].mean(), times[is_usual.argmax()]
    places = np.round((times - anchor) / gap).astype(int)
    regular = np.flatnonzero(np.abs(times - anchor - places * gap) < _OFF_STEP * dt)
    first, last = places[regular[[0, -1]]]
    if 2 * len(regular) <= max(len(times), last - first):
        return None
    even_times = anchor + gap * np.arange(first, last + 1)
    alignment = _alignment(even_times, dt)
    if not alignment:
        return None
    frame_at = {int(places[frame]): int(frame) for frame in regular}
    if odd := sorted(set(range(len(times))) - set(frame_at.values())):
        say(
            f"Warning: {len(odd)} of {len(times)} frames are off the spacing of {gap:g} that "
            f"the others keep, and are left out. The first is at t = {times[odd[0]]:g}."
        )
    frames = [frame_at.get(place) for place in range(first, last + 1)]
    return Timeline(frames, even_times, alignment)


def _alignment(times: np.ndarray, dt: float) -> tuple[int, int] | None:
    """The fewest frames that span a whole number of steps, wherever they start, and that number."""
    for frames in range(1, math.ceil(len(times) / _LEAST_SPANS) + 1):
        steps = (times[frames:] - times[:-frames]) / dt
        whole = round(steps.mean())
        drift = abs(steps.mean() - whole) * len(times) / frames
        if whole and np.abs(steps - whole).max() < _OFF_STEP and drift < _MOST_DRIFT:
            return frames, whole
    return None
