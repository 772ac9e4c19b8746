"""Joining the files that follow each other in time into trajectories."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from scorestab.data.reading.layout import Layout
from scorestab.errors import InputError

_LONGEST_GAP = 1.5  # between two files, in frames: the next frame, but not the one after it
_SAME_TIME = 1e-3  # of the time between frames, to allow for rounding
_SAME_FRAME = 1e-4  # of the largest value, to allow for a restart from single precision


class Series(NamedTuple):
    """Trajectories whose frames lie in one or more layouts, one after the other.

    Attributes:
        layouts: In the order of time.
        counts: How many frames of each layout are used, from its first.
        times: The time of each frame, if the files give it.
    """

    layouts: list[Layout]
    counts: list[int]
    times: np.ndarray | None

    @classmethod
    def of(cls, layout: Layout) -> Self:
        """Make the series that is one layout alone."""
        times = layout.clues.values.get("t")
        return cls([layout], [layout.frames], None if times is None else times[: layout.frames])

    def pieces(self, frames: range) -> Iterator[tuple[Layout, slice]]:
        """Yield each layout that holds some of these frames, with their place in it."""
        start = 0
        for layout, count in zip(self.layouts, self.counts, strict=True):
            skipped = max(math.ceil((start - frames.start) / frames.step), 0)
            first, stop = frames.start + skipped * frames.step, min(frames.stop, start + count)
            if first < stop:
                yield layout, slice(first - start, stop - start, frames.step)
            start += count


def find_series(layouts: list[Layout], files: str | None, initial_only: bool) -> list[Series]:
    """Group layouts into runs. Those that nothing joins are each a series of their own.

    Args:
        layouts: In the order of their files' names.
        files: "samples" or "frames", if the user has said what the files are.
        initial_only: Take files of one frame and no time as samples, and not as one run.

    Raises:
        InputError: The files are said to be frames, but their times overlap.
    """
    separate = list(map(Series.of, layouts))
    if files == "samples" or len(layouts) == 1:
        return separate
    must_join = files == "frames"
    if not all("t" in layout.clues.values for layout in layouts):
        are_snapshots = not initial_only and all(layout.frames == 1 for layout in layouts)
        return _joined_by_names(layouts) if must_join or are_snapshots else separate
    for runs in ([layouts], *_groupings_by_number(layouts)):
        joined = [_joined_by_times(run, must_join) for run in runs]
        if all(joined):
            return [series for series in joined if series]
    if must_join:
        raise InputError(
            f"the times of {layouts[0].label} and the other files overlap, so they are not the "
            "frames of one run. Leave --files (data.files) out."
        )
    return separate


def _groupings_by_number(layouts: list[Layout]) -> Iterator[list[list[Layout]]]:
    """Yield the ways to split files into runs whose names differ in one number alone.

    The last number in the names is tried first. A digit in a suffix, as in .h5, is no number.
    """
    stems = [re.sub(r"\.h(df)?5\b|\.nc4\b", "", layout.label) for layout in layouts]
    names = [re.split(r"(\d+)", stem) for stem in stems]  # every second piece is a number
    for from_end in range(2, min(map(len, names)), 2):
        runs = defaultdict(list)
        for layout, pieces in zip(layouts, names, strict=True):
            all_but_that_number = (*pieces[:-from_end], *pieces[1 - from_end :])
            runs[all_but_that_number].append(layout)
        if all(len(run) > 1 for run in runs.values()):
            yield list(runs.values())


def _joined_by_names(layouts: list[Layout]) -> list[Series]:
    """Join files with no times. The last number in a name counts the frames, any other the runs."""
    runs = next(_groupings_by_number(layouts), [layouts])
    return [Series(run, [layout.frames for layout in run], None) for run in runs]


def _joined_by_times(run: list[Layout], must_join: bool) -> Series | None:
    """Put files in the order of their times. Returns None if they do not make one run.

    A restart may write again the frames from its own start on, and the later file's then count.
    Unless the user says that the files `must_join`, they may leave no gap, and must agree where
    they overlap.
    """
    timed = sorted(zip(_common_times(run), run, strict=True), key=lambda pair: pair[0][0])
    steps = [np.nanmax(np.diff(times)) for times, _ in timed if len(times) > 1]
    frame_dt = max(steps, default=np.inf)
    slack = _SAME_TIME * frame_dt if frame_dt < np.inf else 0
    counts = []
    for (times, layout), (next_times, next_layout) in pairwise(timed):
        count = int(np.sum(times < next_times[0] - slack))
        if not count:
            return None
        if not must_join:
            if next_times[0] - times[count - 1] > _LONGEST_GAP * frame_dt:
                return None
            if count < len(times) and not _restarts_from(next_layout, layout, count):
                return None
        counts.append(count)
    last_times, _ = timed[-1]
    counts.append(len(last_times))
    used_times = [times[:count] for (times, _), count in zip(timed, counts, strict=True)]
    return Series([layout for _, layout in timed], counts, np.concatenate(used_times))


def _common_times(run: list[Layout]) -> list[np.ndarray]:
    """Return each layout's times, counted from the earliest date that any of them counts from."""
    epochs = [layout.clues.epoch for layout in run]
    earliest = min((epoch for epoch in epochs if epoch is not None), default=None)
    times = []
    for layout, epoch in zip(run, epochs, strict=True):
        offset = 0 if earliest is None or epoch is None else (epoch - earliest).total_seconds()
        times.append(layout.clues.values["t"][: layout.frames] + offset)
    return times


def _restarts_from(later: Layout, earlier: Layout, frame: int) -> bool:
    """Whether the first frame of `later` is that frame of `earlier`."""
    old, new = earlier.read(0, slice(frame, frame + 1)), later.read(0, slice(1))
    if old.shape != new.shape:
        return False
    return bool(np.abs(old - new).max() <= _SAME_FRAME * np.abs(new).max())
