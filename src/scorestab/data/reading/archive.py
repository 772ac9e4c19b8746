"""The user's data, as one set of trajectories on a uniform grid."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from scorestab._util.sampling import spread
from scorestab.data.reading import sample_settings, well
from scorestab.data.reading.contents import Contents
from scorestab.data.reading.datasets import IN_MEMORY, open_memory
from scorestab.data.reading.fields import find_layouts
from scorestab.data.reading.formats import open_file
from scorestab.data.reading.geometry import find_geometry
from scorestab.data.reading.layout import Layout
from scorestab.data.reading.paths import data_files
from scorestab.data.reading.series import Series, find_series
from scorestab.data.reading.settings import Reading
from scorestab.data.reading.unsupported_grids import mesh_sign
from scorestab.data.writer import FORMAT, RESTART
from scorestab.equations.fixed import MASK, fillers, has_obstacles
from scorestab.errors import InputError
from scorestab.grid import MAX_POINTS, Grid
from scorestab.grid.axis_names import SPACE
from scorestab.problem import Problem

MAX_SAMPLES = MAX_FRAMES = 10**7
_ROUNDING = 1e-5


class Archive:
    """Trajectories that agree in grid and times. Their values are read when asked for.

    Args:
        source: A file, a folder or a glob. Or data in memory: an xarray Dataset or DataArray, or a
            bare array [sample, time, channel, *space].
        reading: What the user has said of it.
        problem: What it is meant for, if that is known.
        starts: Only first frames are wanted, so files of one frame and no time are samples.

    Attributes:
        layout: That of the first file.
        points: The points on each axis, after a duplicated end point is dropped.
        grid: The grid, if the files have coordinates.
        times: The time of each frame, if known.
        complex: Whether the values have an imaginary part beyond rounding.
        mask: Gives a sample's `fluid`, as `fixed` does.
        warnings: What was assumed, or left out.
    """

    def __init__(
        self, source: Any, reading: Reading, problem: Problem | None = None, starts: bool = False
    ) -> None:
        self._problem = problem
        self.mask: Callable[[int], np.ndarray] = partial(self.fixed, name=MASK)
        if isinstance(source, str | os.PathLike):
            self.name, self.paths = str(source), data_files(str(source))
            opened: Iterable[tuple[str, Contents]] = (
                (str(path), open_file(path, reading.decimal)) for path in self.paths
            )
        else:
            self.name, self.paths = str(IN_MEMORY), []
            opened = [(self.name, open_memory(source, problem.grid.ndim if problem else None))]
        layouts = [x for name, each in opened for x in _layouts(name, each, reading, problem)]
        self.layout, self.channels = layouts[0], len(layouts[0].order)
        for layout in layouts:
            with _about(layout.label):
                _require_alike(layout, self.layout)
        self.warnings = [f"{self.layout.label}: {x}" for x in _warnings(layouts, reading, problem)]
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
        with _about(self.layout.label, mesh_sign(self.layout.contents, problem)):
            self.times = self._times(reading)
            geometry = find_geometry(
                self.layout, probe, reading.endpoint, problem.grid if problem else None
            )
        self.points, self.periodic, self._descending, self.grid = geometry
        self.dropped_end_point = list(self.points) != self.layout.points
        if problem and self.grid and _is_elsewhere(self.grid, problem):
            self.warnings.append(
                f"{self.name} begins at {list(self.grid.origin)}, but is solved as if it began at "
                f"problem.grid.origin, {list(problem.grid.origin)}."
            )
        if reading.endpoint and not any(self.periodic):
            self.warnings.append("--endpoint is not used, since no axis is periodic.")

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def channel_names(self) -> list[str]:
        return self.layout.channel_names

    @property
    def is_reoriented(self) -> bool:
        """Whether the file stores its points in another order than they are read in."""
        space = [axis for axis in self.layout.parts[0].axes if axis in SPACE]
        return space != sorted(space) or bool(self._descending)

    @property
    def vectors(self) -> list[list[int]]:
        names, axes = self.channel_names, SPACE[: len(self.points)]
        stems = [name.removesuffix("_x") for name in names if name.endswith("_x")]
        wanted = [[f"{stem}_{axis}" for axis in axes] for stem in stems]
        return [list(map(names.index, vector)) for vector in wanted if set(vector) <= set(names)]

    def read(self, sample: int, frames: Sequence[int]) -> np.ndarray:
        """[frame, channel, *space] in double precision. NaN and Inf are an error."""
        values = self._oriented(self._read(sample, frames))
        if self._problem and has_obstacles(self._problem.equation):  # which may hold anything
            inside = np.reshape(fillers(self._problem.equation), (-1, *[1] * len(self.points)))
            values = np.where(np.nan_to_num(self.mask(sample)) != 0, values, inside)
        if not np.isfinite(values).all():
            as_stored = np.flip(values, self._descending)
            raise InputError(self._first_gap(sample, frames, as_stored))
        return values if self.complex else np.ascontiguousarray(values.real)

    def _first_gap(self, sample: int, frames: Sequence[int], values: np.ndarray) -> str:
        """A message that says where the first NaN or Inf among `values` is in the file."""
        frame, channel, *point = where = np.argwhere(~np.isfinite(values))[0].tolist()
        series, local = self._samples[sample]
        layout, span = next(_pieces(series, range(frames[frame], frames[frame] + 1)))
        _, array = layout.channels[channel]
        marks = {"_FillValue", "missing_value", "valid_range"} & array.attributes.keys()
        gap = "a missing value" if marks or array.attributes.get("netcdf") else "NaN"
        return (
            f"{array.path}: '{array.name}' holds {gap if np.isnan(values[*where]) else 'Inf'} at "
            f"sample {local}, frame {span.start}, channel {channel}, point {point} (counting from "
            f"0). Only an obstacle may, where the fixed field '{MASK}' is 0."
        )

    def fixed(self, sample: int, name: str) -> np.ndarray:
        """A sample's fixed field, as [1, 1, *space]."""
        series, local = self._samples[sample]
        with _about(series.layouts[0].label):
            return self._oriented(sample_settings.field(series.layouts[0], local, name))

    def value(self, sample: int, name: str) -> float:
        """A sample's value of a parameter."""
        series, local = self._samples[sample]
        with _about(series.layouts[0].label):
            return sample_settings.value(series.layouts[0], local, name)

    def _oriented(self, values: np.ndarray) -> np.ndarray:
        """The values with ascending coordinates, and without a repeated end point."""
        return np.flip(values[:, :, *map(slice, self.points)], self._descending).copy()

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


def _is_elsewhere(grid: Grid, problem: Problem) -> bool:
    """Whether a bounded axis starts over a cell from the problem's, where that may matter."""
    axes = zip(SPACE, grid.periodic, grid.origin, problem.grid.origin, grid.spacing, strict=False)
    return any(
        abs(start - origin) > dx
        and not periodic
        and f"shift_{x}" not in problem.equation.symmetries
        for x, periodic, start, origin, dx in axes
    )


def _pieces(series: Series, frames: range) -> Iterator[tuple[Layout, slice]]:
    """The layouts that hold the frames of a series, each with its own part of them."""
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


def _layouts(
    name: str, contents: Contents, reading: Reading, problem: Problem | None
) -> list[Layout]:
    """The layouts in one file, with their channels in the equation's order."""
    with _about(name, mesh_sign(contents, problem)):
        if (version := contents.attributes.get("", {}).get("scorestab_format", 0)) > FORMAT:
            raise InputError(f"it has format {version}, from a newer scorestab. Upgrade scorestab.")
        if version:
            arrays = {n: a for n, a in contents.arrays.items() if not n.startswith(RESTART)}
            contents = replace(contents, arrays=arrays)
        not_evolving = [*problem.equation.fixed, *problem._arguments] if problem else []
        of_the_well = well.is_of_the_well(contents)
        if of_the_well:
            contents = well.with_dimensions(contents)
            layouts = [well.well_layout(sample_settings.without(contents, not_evolving), reading)]
        else:
            layouts = find_layouts(
                sample_settings.without(contents, not_evolving), reading, problem
            )
        names = problem.equation.channel_names if problem else ()
        for layout in layouts:
            layout.contents = contents
            if names and "," not in (reading.field or ""):  # or else the user gave the order
                layout.match_channels(names)
            if of_the_well:
                well.read_boundary(layout)
        return layouts


def _warnings(layouts: list[Layout], reading: Reading, problem: Problem | None) -> list[str]:
    """What was assumed in reading the layouts, and what in them goes unused."""
    first = layouts[0]
    warnings = [*first.contents.warnings, *first.warnings, *first.clues.warnings]
    if sign := mesh_sign(first.contents, problem):
        warnings.append(sign)
    if first.clues.time_unit and not reading.frame_dt:
        warnings.append(
            f"its times are in '{first.clues.time_unit}', which are not converted to seconds. Give "
            "dt in the same unit."
        )
    for name in first.parameters:
        values = {value for layout in layouts for value in layout.parameters.get(name, [])}
        if len(values) > 1 and not (problem and name in problem._arguments):
            warnings.append(
                f"its samples differ in '{name}', but are all solved alike. Put it in `ranges`."
            )
    listed, names = first.channel_names, problem.equation.channel_names if problem else ()
    if set(listed) == set(names) and listed != list(names):
        warnings.append(f"--field puts its channels in another order than {', '.join(names)}.")
    return warnings


def _require_alike(layout: Layout, first: Layout) -> None:
    array = layout.parts[0].array
    declared = f"'{array.name}' has the shape {list(array.shape)}"
    if 0 in array.shape:
        raise InputError(f"{declared}, and so is empty.")
    values = len(layout.order) * math.prod(layout.points)
    if values > MAX_POINTS or layout.samples > MAX_SAMPLES or layout.frames > MAX_FRAMES:
        raise InputError(
            f"{declared}, which cannot fit: the limits are {MAX_POINTS:,} values in a frame, "
            f"{MAX_FRAMES:,} frames and {MAX_SAMPLES:,} samples."
        )
    if array.attributes.get("unwritten"):
        raise InputError(f"{declared}, but its values were never written.")
    sizes, expected = ([len(x.order), *x.points] for x in (layout, first))
    if sizes != expected:
        raise InputError(f"it has [channels, *points] = {sizes}, but {first.label} has {expected}.")
    has_names = len(layout.parts) > 1 or (layout.parts[0].labels and first.parts[0].labels)
    if has_names and layout.channel_names != first.channel_names:
        raise InputError(f"its fields differ from those of {first.label}. List them in --field.")
    for axis in (layout.clues.values.keys() & first.clues.values.keys()) - {"t"}:
        if not _alike(layout.clues.values[axis], first.clues.values[axis]):
            raise InputError(f"its {axis} coordinates differ from those of {first.label}.")
    if layout.boundary != first.boundary:
        raise InputError(f"its boundaries differ from those of {first.label}.")


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two sets of coordinates are equal, apart from a constant shift."""
    return a.shape == b.shape and np.allclose(
        a - a[0], b - b[0], atol=1e-4 * np.ptp(np.nan_to_num(a)), equal_nan=True
    )


@contextmanager
def _about(label: str, likely_cause: str | None = None) -> Iterator[None]:
    """Begin the message of any InputError with the file's name, and then with a likely cause."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(label):
            raise
        message = f"{likely_cause} As it is, {error}" if likely_cause else error
        raise InputError(f"{label}: {message}") from error
