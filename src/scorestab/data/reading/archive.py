"""The user's data, as one set of trajectories on a uniform grid or on meshes."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from scorestab._util.sampling import spread
from scorestab.data.reading import meshes, sample_settings, well
from scorestab.data.reading.contents import Contents
from scorestab.data.reading.datasets import IN_MEMORY, open_memory
from scorestab.data.reading.fields import find_layouts
from scorestab.data.reading.formats import open_file
from scorestab.data.reading.geometry import Geometry, find_geometry
from scorestab.data.reading.layout import Layout
from scorestab.data.reading.paths import data_files
from scorestab.data.reading.series import Series, find_series
from scorestab.data.reading.settings import Reading
from scorestab.data.reading.unsupported_grids import mesh_warning
from scorestab.data.writer import FORMAT, RESTART
from scorestab.data.xdmf_writer import VIEWS
from scorestab.equations.fixed import MASK, fillers, has_obstacles
from scorestab.errors import InputError
from scorestab.grid import MAX_POINTS, Domain, Grid, require_grid
from scorestab.grid.axis_names import SPACE
from scorestab.problem import Problem

# A header that declares more is refused before anything is allocated for it.
MAX_SAMPLES = MAX_FRAMES = 10**7
_IMAGINARY_ROUNDING = 1e-5  # of the largest value: what transforms in single precision may leave
_SAME_COORDINATES = 1e-4  # of their span, to allow for single precision and for text
# These few frames tell whether the data is complex, and whether it repeats an end point.
_PROBED_SAMPLES, _PROBED_FRAMES = 8, 3


class Archive:
    """Trajectories that agree in grid and times. Their values are read when asked for.

    On meshes, each trajectory may have its own, and the attributes describe the first one's.

    Args:
        source: A file, a folder or a glob. Or data in memory: an xarray Dataset or DataArray, or a
            bare array [sample, time, channel, *space].
        reading: What the user has said of the data.
        problem: What the data is meant for, if that is known.
        initial_only: Only first frames are wanted, so files of one frame and no time are samples.

    Attributes:
        name: What messages call the data.
        paths: The files, if any.
        layout: That of the first file.
        channels: The number of channels.
        frames: The number of frames in each trajectory.
        joined: Whether some trajectory is made of several files.
        points: The points on each axis, after a repeated end point is dropped.
        dropped_end_point: Whether there was such a point.
        periodic: Whether each axis is periodic.
        grid: The uniform grid, if the files have its coordinates.
        mesh: The mesh, if the values lie on one.
        times: The time of each frame, if known.
        complex: Whether the values have an imaginary part beyond rounding.
        mask: A function from a sample's number to its mask of obstacles. By default it reads the
            fixed field `fluid`. A caller with its own mask may replace it.
        warnings: What was assumed, or left out.

    Raises:
        InputError: The data cannot be read, or its files disagree. The message names the file.
    """

    def __init__(
        self,
        source: Any,
        reading: Reading,
        problem: Problem | None = None,
        initial_only: bool = False,
    ) -> None:
        self._problem = problem
        self._checked_fields: set[tuple[int, str]] = set()  # a mask is asked for at every read
        self.mask: Callable[[int], np.ndarray] = partial(self.fixed, name=MASK)
        layouts = self._open(source, reading)
        self.layout, self.channels = layouts[0], len(layouts[0].order)
        self.mesh = self.layout.mesh
        for layout in layouts:
            with _naming(layout.label):
                _require_readable(layout)
                _require_alike(layout, self.layout)
        self.warnings = [
            f"{self.layout.label}: {warning}" for warning in _warnings(layouts, reading, problem)
        ]
        self._join(layouts, reading, initial_only)
        self._drop_unwritten_frames()
        self._find_grid_and_times(reading)

    def __len__(self) -> int:
        """Return the number of samples."""
        return len(self._samples)

    @property
    def channel_names(self) -> list[str]:
        return self.layout.channel_names

    @property
    def ndim(self) -> int:
        """The number of dimensions of space."""
        return self.mesh.ndim if self.mesh else len(self.points)

    @property
    def is_reoriented(self) -> bool:
        """Whether the file stores its points in another order than they are read in."""
        space = [axis for axis in self.layout.parts[0].axes if axis in SPACE]
        return space != sorted(space) or bool(self._descending)

    @property
    def vectors(self) -> list[list[int]]:
        """The channels of each vector, going by names such as velocity_x and velocity_y."""
        if self.mesh:  # where a vector's components are channels like any others
            return []
        names, vectors = self.channel_names, []
        for stem in (name.removesuffix("_x") for name in names if name.endswith("_x")):
            components = [f"{stem}_{axis}" for axis in SPACE[: len(self.points)]]
            if set(components) <= set(names):
                vectors.append([names.index(component) for component in components])
        return vectors

    def layout_of(self, sample: int) -> Layout:
        """Return the layout of a sample's first file, which has the sample's mesh."""
        series, _ = self._samples[sample]
        return series.layouts[0]

    def domain_of(self, sample: int, declared: Domain) -> Domain:
        """Return where a sample's values lie: on its mesh, or on `declared` with other points."""
        mesh = self.layout_of(sample).mesh
        return mesh or require_grid(declared, "Data on a grid").with_points(self.points)

    def read(self, sample: int, frames: Sequence[int]) -> np.ndarray:
        """Return a sample's frames as [frame, channel, *space], in double precision.

        Obstacles may hold anything in the file, and get the equation's harmless filler.

        Raises:
            InputError: The frames hold NaN or Inf elsewhere.
        """
        values = self._oriented(self._read_as_stored(sample, frames))
        if self._problem and has_obstacles(self._problem.equation):
            filler = np.reshape(fillers(self._problem.equation), (-1, *[1] * len(self.points)))
            values = np.where(np.nan_to_num(self.mask(sample)) != 0, values, filler)
        if not np.isfinite(values).all():
            as_stored = np.flip(values, self._descending)
            raise InputError(self._describe_first_gap(sample, frames, as_stored))
        return values if self.complex else np.ascontiguousarray(values.real)

    def fixed(self, sample: int, name: str) -> np.ndarray:
        """Return a sample's fixed field, as [1, 1, *space].

        Raises:
            InputError: The files lack the field, or it changes in time.
        """
        series, index = self._samples[sample]
        with _naming(series.layouts[0].label):
            if (sample, name) not in self._checked_fields:
                sample_settings.require_unchanging(series, index, name, self.frames)
                self._checked_fields.add((sample, name))
            return self._oriented(sample_settings.fixed_field(series.layouts[0], index, name))

    def value(self, sample: int, name: str) -> float:
        """Return a sample's value of a parameter."""
        series, index = self._samples[sample]
        with _naming(series.layouts[0].label):
            return sample_settings.parameter(series.layouts[0], index, name)

    def _open(self, source: Any, reading: Reading) -> list[Layout]:
        """Set `name` and `paths`, and return the layouts of all the files."""
        problem = self._problem
        if not isinstance(source, str | os.PathLike):
            self.name, self.paths = str(IN_MEMORY), []
            contents = open_memory(source, len(problem.grid.shape) if problem else None)
            return _layouts(self.name, contents, reading, problem)
        for_uniform_grid = problem is not None and isinstance(problem.grid, Grid)
        self.name, self.paths = str(source), data_files(str(source), for_uniform_grid)
        layouts = []
        for path in self.paths:
            layouts += _layouts(str(path), open_file(path, reading.decimal), reading, problem)
        return layouts

    def _join(self, layouts: list[Layout], reading: Reading, initial_only: bool) -> None:
        """Join the layouts into trajectories, and set `frames` and `joined`."""
        self._series = find_series(layouts, reading.files, initial_only)
        self._samples = [
            (series, index) for series in self._series for index in range(series.layouts[0].samples)
        ]
        self.frames = sum(self._series[0].counts)
        self.joined = len(self._series) < len(layouts)
        for series in self._series:
            with _naming(series.layouts[-1].label):
                _require_same_frames(series, self._series[0], compare_times=not reading.frame_dt)

    def _drop_unwritten_frames(self) -> None:
        """Leave out last frames that are zero or missing in every sample, as in a run cut short."""

        def is_blank(frame: int) -> bool:
            states = (self._read_as_stored(sample, [frame]) for sample in range(len(self)))
            return not any(np.nan_to_num(state).any() for state in states)

        written, unwritten = 0, self.frames - 1
        if self.frames == 1 or not is_blank(unwritten) or is_blank(written):
            return
        while unwritten - written > 1:
            middle = (written + unwritten) // 2
            if is_blank(middle):
                unwritten = middle
            else:
                written = middle
        self.warnings.append(
            f"{self.name}: the last {self.frames - unwritten} of {self.frames} frames hold "
            "nothing, as when a run is cut short, and are left out."
        )
        self.frames = unwritten

    def _find_grid_and_times(self, reading: Reading) -> None:
        """Set `complex`, `times` and all that describes the grid."""
        problem = self._problem
        samples, frames = spread(len(self), _PROBED_SAMPLES), spread(self.frames, _PROBED_FRAMES)
        probes = [
            np.nan_to_num(self._read_as_stored(sample, frames), posinf=0, neginf=0)
            for sample in samples
        ]
        self.complex = is_complex(np.concatenate(probes, axis=None))
        with _naming(self.layout.label, mesh_warning(self.layout.contents, problem)):
            self.times = self._find_times(reading.frame_dt)
            if self.mesh:
                geometry = Geometry(self.mesh.shape, periodic=(False,), descending=(), grid=None)
            else:
                declared = require_grid(problem.grid, "Data on a grid") if problem else None
                probe = np.concatenate(probes)
                geometry = find_geometry(self.layout, probe, reading.endpoint, declared)
        self.points, self.periodic, self._descending, self.grid = geometry
        self.dropped_end_point = list(self.points) != self.layout.points
        if problem and self.grid and _is_elsewhere(self.grid, problem):
            self.warnings.append(
                f"{self.name} begins at {list(self.grid.origin)}, but is solved as if it began at "
                f"problem.grid.origin, {list(problem.grid.origin)}."
            )
        if reading.endpoint and not any(self.periodic):
            self.warnings.append("--endpoint is not used, since no axis is periodic.")

    def _find_times(self, frame_dt: float | None) -> np.ndarray | None:
        if frame_dt:
            return frame_dt * np.arange(self.frames)
        times = self._series[0].times
        if times is None:
            return None
        if len(times) < self.frames or not (np.diff(times[: self.frames]) > 0).all():
            raise InputError(
                f"its {len(times)} times do not increase over its {self.frames} frames. If the "
                "frames are evenly spaced, give --frame_dt (data.frame_dt)."
            )
        return times[: self.frames]

    def _read_as_stored(self, sample: int, frames: Sequence[int]) -> np.ndarray:
        """Return frames as [frame, channel, *space], with the points that the file has."""
        series, index = self._samples[sample]
        spans = [frames] if isinstance(frames, range) else [range(n, n + 1) for n in frames]
        pieces = [piece for span in spans for piece in series.pieces(span)]
        return np.concatenate([layout.read(index, within) for layout, within in pieces])

    def _oriented(self, values: np.ndarray) -> np.ndarray:
        """Return the values with ascending coordinates, and without a repeated end point."""
        if self.mesh:
            return values.copy()
        return np.flip(values[:, :, *map(slice, self.points)], self._descending).copy()

    def _describe_first_gap(self, sample: int, frames: Sequence[int], values: np.ndarray) -> str:
        """Return a message that says where the first NaN or Inf among `values` is in its file."""
        where = np.argwhere(~np.isfinite(values))[0].tolist()
        frame, channel, *point = where
        series, index = self._samples[sample]
        layout, within = next(series.pieces(range(frames[frame], frames[frame] + 1)))
        _, array = layout.channels[channel]
        marks_of_missing = {"_FillValue", "missing_value", "valid_range"} & array.attributes.keys()
        if not np.isnan(values[*where]):
            gap = "Inf"
        elif marks_of_missing or array.attributes.get("netcdf"):
            gap = "a missing value"
        else:
            gap = "NaN"
        place = f"{layout.mesh.centring} {point[0]}" if layout.mesh else f"point {point}"
        excuse = f" Only an obstacle may, where the fixed field '{MASK}' is 0."
        return (
            f"{array.path}: '{array.name}' holds {gap} at sample {index}, frame {within.start}, "
            f"channel {channel}, {place} (counting from 0).{'' if layout.mesh else excuse}"
        )


def is_complex(values: np.ndarray) -> bool:
    """Whether there is an imaginary part beyond the rounding of a real solver's transforms."""
    largest_imaginary, largest = (np.abs(x).max(initial=0) for x in (values.imag, values))
    return bool(largest_imaginary > _IMAGINARY_ROUNDING * largest)


def _layouts(
    label: str, contents: Contents, reading: Reading, problem: Problem | None
) -> list[Layout]:
    """Return the layouts in one file, with their channels in the equation's order."""
    with _naming(label):
        contents = meshes.with_mesh(_without_extras(contents), problem)
    with _naming(label, mesh_warning(contents, problem)):
        is_of_the_well = well.is_of_the_well(contents)
        if is_of_the_well:
            contents = well.with_dimensions(contents)
        not_evolving = [*problem.equation.fixed, *problem.values] if problem else []
        evolving = sample_settings.without(contents, not_evolving)
        if is_of_the_well:
            layouts = [well.find_layout(evolving, reading)]
        else:
            layouts = find_layouts(evolving, reading, problem)

        channel_names = problem.equation.channel_names if problem else ()
        user_gave_order = "," in (reading.field or "")
        for layout in layouts:
            # With the fixed fields and the parameters again.
            layout.contents = meshes.centred_like(contents, layout.parts[0].array)
            if channel_names and not user_gave_order:
                layout.match_channels(channel_names)
            if is_of_the_well:
                well.read_boundary(layout)
        return layouts


def _without_extras(contents: Contents) -> Contents:
    """Return the contents without what `simulate` adds for --resume and for ParaView."""
    version = contents.attributes.get("", {}).get("scorestab_format", 0)
    if version > FORMAT:
        raise InputError(f"it has format {version}, from a newer scorestab. Upgrade scorestab.")
    if not version:
        return contents
    arrays = {
        name: array
        for name, array in contents.arrays.items()
        if not name.startswith((RESTART, VIEWS))
    }
    return replace(contents, arrays=arrays)


def _warnings(layouts: list[Layout], reading: Reading, problem: Problem | None) -> list[str]:
    """Return what was assumed in reading the layouts, and what in them goes unused."""
    first = layouts[0]
    warnings = [*first.contents.warnings, *first.warnings, *first.clues.warnings]
    if about_mesh := mesh_warning(first.contents, problem):
        warnings.append(about_mesh)
    if first.clues.time_unit and not reading.frame_dt:
        warnings.append(
            f"its times are in '{first.clues.time_unit}', which are not converted to seconds. Give "
            "dt in the same unit."
        )
    for name in first.parameters:
        values = {value for layout in layouts for value in layout.parameters.get(name, [])}
        has_range = problem is not None and name in problem.values
        if len(values) > 1 and not has_range:
            warnings.append(
                f"its samples differ in '{name}', but are all solved alike. Put it in `ranges`."
            )
    expected = list(problem.equation.channel_names) if problem else []
    if set(first.channel_names) == set(expected) and first.channel_names != expected:
        warnings.append(f"--field puts its channels in another order than {', '.join(expected)}.")
    return warnings


def _require_readable(layout: Layout) -> None:
    """Check that a layout has values, and not more than can be held."""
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


def _require_alike(layout: Layout, first: Layout) -> None:
    """Check that a layout has the first one's channels, and its boundary and grid if it has one."""
    sizes, expected = [len(layout.order), *layout.points], [len(first.order), *first.points]
    if layout.mesh and first.mesh:
        if sizes[0] != expected[0]:
            raise InputError(f"it has {sizes[0]} channel(s), but {first.label} has {expected[0]}.")
    elif layout.mesh or first.mesh:
        raise InputError(f"of it and {first.label}, only one lies on a mesh.")
    elif sizes != expected:
        raise InputError(f"it has [channels, *points] = {sizes}, but {first.label} has {expected}.")
    has_names = len(layout.parts) > 1 or (layout.parts[0].labels and first.parts[0].labels)
    if has_names and layout.channel_names != first.channel_names:
        raise InputError(f"its fields differ from those of {first.label}. List them in --field.")
    axes = set() if layout.mesh else (layout.clues.values.keys() & first.clues.values.keys())
    for axis in axes - {"t"}:
        if not _differ_by_a_shift(layout.clues.values[axis], first.clues.values[axis]):
            raise InputError(f"its {axis} coordinates differ from those of {first.label}.")
    if layout.boundary != first.boundary:
        raise InputError(f"its boundaries differ from those of {first.label}.")


def _require_same_frames(series: Series, first: Series, compare_times: bool) -> None:
    """Check that a series keeps its samples and mesh, and has the first one's frames."""
    if any(layout.mesh != series.layouts[0].mesh for layout in series.layouts):
        raise InputError(
            f"it goes on from {series.layouts[0].label}, but on another mesh. If the files are "
            "separate runs, give --files samples (data.files)."
        )
    if any(layout.samples != series.layouts[0].samples for layout in series.layouts):
        raise InputError(f"it goes on from {series.layouts[0].label}, but with other samples.")
    frames, expected, first_label = sum(series.counts), sum(first.counts), first.layouts[0].label
    if frames != expected:
        raise InputError(
            f"it has {frames} frames, but {first_label} has {expected}. If the files are parts of "
            "one run, give --files frames (data.files)."
        )
    if not compare_times or series.times is None or first.times is None:
        return
    if not _differ_by_a_shift(series.times, first.times):
        raise InputError(f"its t coordinates differ from those of {first_label}.")


def _differ_by_a_shift(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two sets of coordinates have the same steps, wherever each begins."""
    if a.shape != b.shape:
        return False
    slack = _SAME_COORDINATES * np.ptp(np.nan_to_num(a))
    return np.allclose(a - a[0], b - b[0], atol=slack, equal_nan=True)


def _is_elsewhere(grid: Grid, problem: Problem) -> bool:
    """Whether a bounded axis begins over a cell from the problem's, where that may matter."""
    axes = zip(SPACE, grid.periodic, grid.origin, problem.grid.origin, grid.spacing, strict=False)
    return any(
        abs(origin - declared_origin) > spacing
        and not periodic
        and f"shift_{axis}" not in problem.equation.symmetries
        for axis, periodic, origin, declared_origin, spacing in axes
    )


@contextmanager
def _naming(label: str, likely_cause: str | None = None) -> Iterator[None]:
    """Begin the message of any InputError with the file's name, and then with a likely cause."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(label):
            raise
        message = f"{likely_cause} As it is, {error}" if likely_cause else error
        raise InputError(f"{label}: {message}") from error
