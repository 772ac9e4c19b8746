"""Which of a file's frames keep the beat of the solver's steps."""

import math
from typing import NamedTuple

import numpy as np

from scorestab._util.progress import say

_OFF_STEP = 0.02


class Beat(NamedTuple):
    """Evenly spaced times.

    Attributes:
        frames: The file's frame at each, or None where it has none.
        alignment: The fewest of them that span a whole number of steps, and that number.
    """

    frames: list[int | None]
    times: np.ndarray
    alignment: tuple[int, int] | None


def find_beat(times: np.ndarray, dt: float) -> Beat:
    every: list[int | None] = list(range(len(times)))
    if alignment := _alignment(times, dt):
        return Beat(every, times, alignment)
    gaps = np.diff(times)
    usual = np.abs(gaps - np.sort(gaps)[len(gaps) // 2]) < _OFF_STEP * dt
    gap, anchor = gaps[usual].mean(), times[usual.argmax()]
    places = np.round((times - anchor) / gap).astype(int)
    fitting = np.flatnonzero(np.abs(times - anchor - places * gap) < _OFF_STEP * dt)
    first, last = places[fitting[[0, -1]]]
    if 2 * len(fitting) > max(len(times), last - first):
        even = anchor + gap * np.arange(first, last + 1)
        if alignment := _alignment(even, dt):
            at = {int(places[n]): int(n) for n in fitting}
            if odd := sorted(set(range(len(times))) - set(at.values())):
                say(
                    f"Warning: {len(odd)} of {len(times)} frames miss the beat of {gap:g} that "
                    f"the others keep, and are left out. The first is at t = {times[odd[0]]:g}."
                )
            return Beat([at.get(place) for place in range(first, last + 1)], even, alignment)
    say(
        f"Warning: no frames are a whole multiple of dt = {dt:g} apart, so errors are measured at "
        "the nearest step."
    )
    return Beat(every, times, None)


def _alignment(times: np.ndarray, dt: float) -> tuple[int, int] | None:
    """The fewest frames that span a whole number of steps, wherever they start, and that number."""
    for frames in range(1, math.ceil(len(times) / 4) + 1):
        steps = (times[frames:] - times[:-frames]) / dt
        whole = round(steps.mean())
        drift = abs(steps.mean() - whole) * len(times) / frames
        if whole and np.abs(steps - whole).max() < _OFF_STEP and drift < 0.25:
            return frames, whole
    return None
