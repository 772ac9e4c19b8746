"""Which files follow each other in time."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scorestab.data.reading.layout import Layout
from scorestab.errors import InputError

_LONGEST_GAP = 1.5  # between two files, in frames


class Series(NamedTuple):
    """Trajectories, whose frames are the first `counts` of each of `layouts` in turn."""

    layouts: list[Layout]
    counts: list[int]
    times: np.ndarray | None

    @classmethod
    def of(cls, layout: Layout) -> "Series":
        times = layout.clues.values.get("t")
        return cls([layout], [layout.frames], None if times is None else times[: layout.frames])


def find_series(layouts: list[Layout], files: str | None, starts: bool) -> list[Series]:
    """`layouts` are in the order of their names. With `starts`, frames with no times stay apart."""
    if files == "samples" or len(layouts) == 1:
        return list(map(Series.of, layouts))
    timed = all("t" in layout.clues.values for layout in layouts)
    if not timed and (files or (not starts and all(x.frames == 1 for x in layouts))):
        # The last number in a name counts the frames, and any other the runs.
        runs = next(_groupings(layouts, whole=False), [layouts])
        return [Series(run, [layout.frames for layout in run], None) for run in runs]
    for runs in _groupings(layouts, whole=True) if timed else ():
        if all(joined := [_joined(run, forced=bool(files)) for run in runs]):
            return [series for series in joined if series]
    if files:
        raise InputError(
            f"the times of {layouts[0].label} and the other files overlap, so they are not the "
            "frames of one run. Leave --files (data.files) out."
        )
    return list(map(Series.of, layouts))


def _groupings(layouts: list[Layout], whole: bool) -> Iterator[list[list[Layout]]]:
    """All as one run, and then runs whose names differ in one number alone, from the last."""
    if whole:
        yield [layouts]
    names = [re.split(r"(\d+)", re.sub(r"\.h(df)?5\b|\.nc4\b", "", x.label)) for x in layouts]
    for position in range(2, min(map(len, names)), 2):
        runs = defaultdict(list)
        for layout, name in zip(layouts, names, strict=True):
            runs[*name[:-position], *name[1 - position :]].append(layout)
        if all(len(run) > 1 for run in runs.values()):
            yield list(runs.values())


def _joined(run: list[Layout], forced: bool) -> Series | None:
    first = min((x.clues.epoch for x in run if x.clues.epoch is not None), default=None)

    def times_of(layout: Layout) -> np.ndarray:
        epoch = layout.clues.epoch
        later = 0 if first is None or epoch is None else (epoch - first).total_seconds()
        return layout.clues.values["t"][: layout.frames] + later

    pieces = sorted(((times_of(layout), layout) for layout in run), key=lambda piece: piece[0][0])
    gap = max((np.nanmax(np.diff(t)) for t, _ in pieces if len(t) > 1), default=np.inf)
    counts = []
    for (t, layout), (later, following) in pairwise(pieces):
        # A restart may write again the frames from its own start on.
        count = int(np.sum(t < later[0] - (1e-3 * gap if gap < np.inf else 0)))
        if not count or (later[0] - t[count - 1] > _LONGEST_GAP * gap and not forced):
            return None
        if count < len(t) and not forced and not _same_frame(layout, count, following):
            return None
        counts.append(count)
    counts.append(len(pieces[-1][0]))
    times = np.concatenate([t[:count] for (t, _), count in zip(pieces, counts, strict=True)])
    return Series([layout for _, layout in pieces], counts, times)


def _same_frame(layout: Layout, frame: int, following: Layout) -> bool:
    old, new = layout.read(0, slice(frame, frame + 1)), following.read(0, slice(1))
    return old.shape == new.shape and bool(np.abs(old - new).max() <= 1e-4 * np.abs(new).max())
