"""The user's data files, as one set of trajectories on a uniform grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from scorestab.equations.fixed import MASK, fillers, has_obstacles
from scorestab.errors import InputError
from scorestab.grid import MAX_POINTS
from scorestab.labels.names import SPACE
from scorestab.problem import Problem
from scorestab.reading import extras
from scorestab.reading.fields import find_layouts
from scorestab.reading.formats import open_file
from scorestab.reading.geometry import find_geometry
from scorestab.reading.layout import Layout
from scorestab.reading.paths import data_files
from scorestab.reading.series import Series, find_series
from scorestab.reading.settings import Reading
from scorestab.reading.store import FORMAT, RESTART
from scorestab.reading.well import is_of_the_well, well_layout
from scorestab.sampling import spread

MAX_SAMPLES = MAX_FRAMES = 10**7
_ROUNDING = 1e-5


class Archive:
    """One file, or a folder or glob of files that agree in grid and times. Read when asked.

    Args:
        starts: Only first frames are wanted, so files of one frame and no time are samples.

    Attributes:
        layout: That of the first file.
        points: The points on each axis, after a duplicated end point is dropped.
        grid: The grid, if the files have coordinates.
        times: The time of each frame, if known.
        complex: Whether the values have an imaginary part beyond rounding.
        mask: Gives a sample's `fluid`, as the file holds it.
        warnings: What was assumed, or left out.
    """

    def __init__(
        self, source: str, reading: Reading, problem: Problem | None = None, starts: bool = False
    ) -> None:
        self.name, self.paths, self._problem = source, data_files(source), problem
        self._masked = bool(problem and has_obstacles(problem.equation))
        self.mask: Callable[[int], np.ndarray] = partial(self._field, MASK)
        layouts = [layout for path in self.paths for layout in _layouts(path, reading, problem)]
        self.layout, self.channels = layouts[0], layouts[0].channels
        self.warnings = [f"{self.layout.label}: {warning}" for warning in self.layout.warnings]
        for layout in layouts:
            with _about(layout.label):
                _require_alike(layout, self.layout)
        self._series = find_series(layouts, reading.files, starts)
        self._samples = [(s, n) for s in self._series for n in range(s.layouts[0].samples)]
        self.frames, self.joined = sum(self._series[0].counts), len(self._series) < len(layouts)
        for series in self._series:
            with _about(series.layouts[-1].label):
                self._require_same_frames(series, timed=not reading.frame_dt)
        self._drop_unwritten_frames()
        frames = spread(self.frames, 3)
        probe = np.concatenate([self._read(n, frames) for n in spread(len(self), 8)])
        probe = np.nan_to_num(probe, posinf=0, neginf=0)
        self.complex = is_complex(probe)
        with _about(self.layout.label):
            self.times = self._times(reading)
            geometry = find_geometry(
                self.layout, probe, reading.endpoint, problem.grid if problem else None
            )
        self.points, self.periodic, self._descending, self.grid = geometry
        self.dropped_end_point = list(self.points) != self.layout.points

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def channel_names(self) -> list[str]:
        return [name for part in self.layout.parts for name in part.channel_names]

    @property
    def vectors(self) -> list[list[int]]:
        names, axes = self.channel_names, SPACE[: len(self.points)]
        stems = [name.removesuffix("_x") for name in names if name.endswith("_x")]
        wanted = [[f"{stem}_{axis}" for axis in axes] for stem in stems]
        return [list(map(names.index, vector)) for vector in wanted if set(vector) <= set(names)]

    def read(self, sample: int, frames: Sequence[int]) -> np.ndarray:
        """[frame, channel, *space] in double precision. NaN and Inf are an error."""
        values = self._read(sample, frames)
        if self._problem and self._masked:  # anything may be kept inside an obstacle
            inside = np.reshape(fillers(self._problem.equation), (-1, *[1] * len(self.points)))
            values = np.where(self.mask(sample) != 0, values, inside)
        if not (finite := np.isfinite(values)).all():
            frame, channel, *point = where = np.argwhere(~finite)[0].tolist()
            series, local = self._samples[sample]
            layout, own = next(_pieces(series, range(frames[frame], frames[frame] + 1)))
            array = [p.array for p in layout.parts for _ in p.channel_names][channel]
            gaps = {"_FillValue", "missing_value", "valid_range"} & array.attributes.keys()
            nan = "a missing value" if gaps or array.attributes.get("netcdf") else "NaN"
            raise InputError(
                f"{array.path}: '{array.name}' holds "
                f"{nan if np.isnan(values[tuple(where)]) else 'Inf'} at sample {local}, frame "
                f"{own.start}, channel {channel}, point {point} (counting from 0)."
            )
        return self._oriented(values if self.complex else values.real)

    def fixed(self, sample: int, name: str) -> np.ndarray:
        """[1, 1, *space]."""
        return self._oriented(self._field(name, sample))

    def value(self, sample: int, name: str) -> float:
        series, local = self._samples[sample]
        with _about(series.layouts[0].label):
            return extras.value(series.layouts[0], local, name)

    def _field(self, name: str, sample: int) -> np.ndarray:
        series, local = self._samples[sample]
        with _about(series.layouts[0].label):
            return extras.field(series.layouts[0], local, name)

    def _oriented(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(
            np.flip(values[:, :, *map(slice, self.points)], self._descending)
        )

    def _read(self, sample: int, frames: Sequence[int]) -> np.ndarray:
        series, local = self._samples[sample]
        spans = [frames] if isinstance(frames, range) else [range(n, n + 1) for n in frames]
        pieces = (piece for span in spans for piece in _pieces(series, span))
        return np.concatenate([layout.read(local, own) for layout, own in pieces])

    def _require_same_frames(self, series: Series, timed: bool) -> None:
        first = self._series[0]
        if any(layout.samples != series.layouts[0].samples for layout in series.layouts):
            raise InputError(f"it goes on from {series.layouts[0].label}, but with other samples.")
        if (frames := sum(series.counts)) != self.frames:
            raise InputError(
                f"it has {frames} frames, but {first.layouts[0].label} has {self.frames}. If the "
                "files are parts of one run, give --files frames (data.files)."
            )
        if not timed or series.times is None or first.times is None:
            return
        if not _alike(series.times, first.times):
            raise InputError(f"its t coordinates differ from those of {first.layouts[0].label}.")

    def _drop_unwritten_frames(self) -> None:
        """A run that was cut short leaves frames of zeros or missing values in every sample."""

        def blank(frame: int) -> bool:
            return not any(np.nan_to_num(self._read(n, [frame])).any() for n in range(len(self)))

        if self.frames > 1 and blank(self.frames - 1) and not blank(0):
            written, unwritten = 0, self.frames - 1
            while unwritten - written > 1:
                middle = (written + unwritten) // 2
                written, unwritten = (written, middle) if blank(middle) else (middle, unwritten)
            self.warnings.append(
                f"{self.name}: the last {self.frames - unwritten} of {self.frames} frames hold "
                "nothing, as when a run is cut short, and are left out."
            )
            self.frames = unwritten

    def _times(self, reading: Reading) -> np.ndarray | None:
        if reading.frame_dt:
            return reading.frame_dt * np.arange(self.frames)
        if (times := self._series[0].times) is None:
            return None
        if len(times) < self.frames or not (np.diff(times[: self.frames]) > 0).all():
            raise InputError(
                f"its {len(times)} times do not increase over its {self.frames} frames. If the "
                "frames are evenly spaced, give --frame_dt (data.frame_dt)."
            )
        return times[: self.frames]


def is_complex(values: np.ndarray) -> bool:
    """Whether there is an imaginary part beyond the rounding of a real solver's transforms."""
    return bool(np.abs(values.imag).max(initial=0) > _ROUNDING * np.abs(values).max(initial=0))


def _pieces(series: Series, frames: range) -> Iterator[tuple[Layout, slice]]:
    """Where those frames are."""
    for layout, count, end in zip(
        series.layouts, series.counts, accumulate(series.counts), strict=True
    ):
        start = end - count
        if end > frames.start and start < frames.stop:
            first = (
                frames.start + max(math.ceil((start - frames.start) / frames.step), 0) * frames.step
            )
            if own := range(first - start, min(frames.stop, end) - start, frames.step):
                yield layout, slice(own.start, own.stop, own.step)


def _layouts(path: Path, reading: Reading, problem: Problem | None) -> list[Layout]:
    contents = open_file(path, reading.decimal)
    with _about(str(path)):
        if (version := contents.attributes.get("", {}).get("scorestab_format", 0)) > FORMAT:
            raise InputError(f"it has format {version}, from a newer scorestab. Upgrade scorestab.")
        if version:
            arrays = {n: a for n, a in contents.arrays.items() if not n.startswith(RESTART)}
            contents = replace(contents, arrays=arrays)
        if is_of_the_well(contents):
            return [replace(well_layout(contents, reading), contents=contents)]
        others = [*problem.equation.fixed, *problem._arguments] if problem else []
        layouts = find_layouts(extras.without(contents, others), reading, problem)
        return [replace(layout, contents=contents) for layout in layouts]


def _require_alike(layout: Layout, first: Layout) -> None:
    array = layout.parts[0].array
    declared = f"'{array.name}' has the shape {list(array.shape)}"
    if 0 in array.shape:
        raise InputError(f"{declared}, and so is empty.")
    values = layout.channels * math.prod(layout.points)
    if values > MAX_POINTS or layout.samples > MAX_SAMPLES or layout.frames > MAX_FRAMES:
        raise InputError(
            f"{declared}, which cannot fit: the limits are {MAX_POINTS:,} values in a frame, "
            f"{MAX_FRAMES:,} frames and {MAX_SAMPLES:,} samples."
        )
    if array.attributes.get("unwritten"):
        raise InputError(f"{declared}, but its values were never written.")
    if (sizes := [layout.channels, *layout.points]) != (theirs := [first.channels, *first.points]):
        raise InputError(f"it has [channels, *points] = {sizes}, but {first.label} has {theirs}.")
    names = [[part.channel_names for part in x.parts] for x in (layout, first)]
    if len(layout.parts) > 1 and names[0] != names[1]:
        raise InputError(f"its fields differ from those of {first.label}. List them in --field.")
    for axis in (layout.coordinates.keys() & first.coordinates.keys()) - {"t"}:
        if not _alike(layout.coordinates[axis], first.coordinates[axis]):
            raise InputError(f"its {axis} coordinates differ from those of {first.label}.")
    if layout.boundary != first.boundary:
        raise InputError(f"its boundaries differ from those of {first.label}.")


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    """But for where they start."""
    return a.shape == b.shape and np.allclose(
        a - a[0], b - b[0], atol=1e-4 * np.ptp(np.nan_to_num(a)), equal_nan=True
    )


@contextmanager
def _about(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith(label):
            raise
        raise InputError(f"{label}: {error}") from error
