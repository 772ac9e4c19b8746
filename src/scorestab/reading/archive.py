"""The user's data files, as one set of trajectories on a uniform grid."""

import glob
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from scorestab.errors import InputError
from scorestab.grid import MAX_POINTS, Grid
from scorestab.problem import Problem
from scorestab.reading.formats import open_file
from scorestab.reading.layout import Layout, Part, find_layout
from scorestab.reading.settings import Reading
from scorestab.sampling import spread

MAX_SAMPLES = MAX_FRAMES = 10**7
_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mat", ".npy", ".npz")
_ROUNDING = 1e-5


class Archive:
    """One file, or a folder or glob of files that agree in grid and times. Read when asked.

    Attributes:
        points: The points on each axis, after a duplicated end point is dropped.
        grid: The grid, if the files have coordinates.
        times: The time of each frame, if known.
        complex: Whether the values have an imaginary part beyond rounding.
    """

    def __init__(self, source: str, reading: Reading, problem: Problem | None = None) -> None:
        self.name, self.paths = source, _expand(source)
        self._samples: list[tuple[list[Part], int]] = []
        for path in self.paths:
            contents = open_file(path)
            with _about(path):
                layout = find_layout(contents, reading, problem)
                if not self._samples:
                    self.layout = layout
                    self.frames, self.channels, *self._stored = _sizes(layout.groups[0])
                self._add(layout)
        ends = [0, self.frames - 1]
        probe = np.concatenate([self._read(n, ends) for n in spread(len(self), 8)])
        probe = np.nan_to_num(probe, posinf=0, neginf=0)
        self.complex = is_complex(probe)
        with _about(self.paths[0]):
            self.times = self._times(reading)
            self._settle_grid(probe, reading, problem)

    def __len__(self) -> int:
        return len(self._samples)

    def read(self, sample: int, frames: Sequence[int]) -> np.ndarray:
        """[frame, channel, *space] in double precision. NaN and Inf are an error."""
        values = self._read(sample, frames)
        if not (finite := np.isfinite(values)).all():
            frame, channel, *point = where = np.argwhere(~finite)[0].tolist()
            parts, local = self._samples[sample]
            raise InputError(
                f"{parts[0].array.path}: '{parts[0].array.name}' holds "
                f"{'NaN' if np.isnan(values[tuple(where)]) else 'Inf'} at sample {local}, frame "
                f"{frames[frame]}, channel {channel}, point {point} (counting from 0)."
            )
        values = np.flip(values[:, :, *map(slice, self.points)], tuple(self._descending))
        return np.ascontiguousarray(values if self.complex else values.real)

    def _read(self, sample: int, frames: Sequence[int]) -> np.ndarray:
        parts, local = self._samples[sample]
        if isinstance(frames, range):
            pieces = [slice(frames.start, frames.stop, frames.step)]
        else:
            pieces = [slice(frame, frame + 1) for frame in frames]
        channels = [np.concatenate([part.read(local, piece) for piece in pieces]) for part in parts]
        return np.concatenate(
            [np.broadcast_to(c[: len(frames)], (len(frames), *c.shape[1:])) for c in channels],
            axis=1,
        )

    def _add(self, layout: Layout) -> None:
        for parts in layout.groups:
            frames, channels, *points = sizes = _sizes(parts)
            samples, array = max(part.size("sample") for part in parts), parts[0].array
            declared = f"'{array.name}' has the shape {list(array.shape)}"
            if 0 in array.shape:
                raise InputError(f"{declared}, and so is empty.")
            if (
                channels * math.prod(points) > MAX_POINTS
                or samples > MAX_SAMPLES
                or frames > MAX_FRAMES
            ):
                raise InputError(
                    f"{declared}, which cannot fit: the limits are {MAX_POINTS:,} values in a "
                    f"frame, {MAX_FRAMES:,} frames and {MAX_SAMPLES:,} samples."
                )
            if array.attributes.get("unwritten"):
                raise InputError(f"{declared}, but its values were never written.")
            if sizes != (first := [self.frames, self.channels, *self._stored]):
                raise InputError(
                    f"it has [frames, channels, *points] = {sizes}, but "
                    f"{self.paths[0]} starts with {first}."
                )
            self._samples += [(parts, n) for n in range(samples)]
        for axis, values in layout.coordinates.items():
            first_values = self.layout.coordinates.get(axis, values)
            if values.shape != first_values.shape or not np.allclose(
                values - values[0], first_values - first_values[0], atol=1e-4 * np.ptp(values)
            ):
                raise InputError(f"its {axis} coordinates differ from those of {self.paths[0]}.")

    def _times(self, reading: Reading) -> np.ndarray | None:
        if reading.frame_dt:
            return reading.frame_dt * np.arange(self.frames)
        if (times := self.layout.coordinates.get("t")) is None:
            return None
        if len(times) < self.frames or not (np.diff(times) > 0).all():
            raise InputError(
                f"its {len(times)} times do not increase over its {self.frames} frames. If the "
                "frames are evenly spaced, give --frame_dt (data.frame_dt)."
            )
        return times[: self.frames]

    def _settle_grid(self, probe: np.ndarray, reading: Reading, problem: Problem | None) -> None:
        points, lengths, origins, self._descending = [], [], [], []
        # A file says nothing of its boundaries that is read here, so they are the problem's.
        declared = problem.grid if problem and problem.grid.ndim == len(self._stored) else None
        self.periodic = declared.periodic if declared else (True,) * len(self._stored)
        boundary, centring = (
            (declared.boundary, declared.centring) if declared else ("periodic", None)
        )
        for axis, (name, stored) in enumerate(zip("xy", self._stored, strict=False)):
            x = self.layout.coordinates.get(name, self.layout.coordinates.get("x"))
            if x is not None and len(x) != stored:
                raise InputError(
                    f"{name} has {len(x)} values, but the field has {stored} points there."
                )
            dx = None if x is None or stored == 1 else _spacing(name, x)
            repeated = reading.endpoint if self.periodic[axis] else False
            if repeated is None:
                length = problem.grid.length[axis] if problem and axis < problem.grid.ndim else None
                repeated = _repeats_end_point(np.moveaxis(probe, 2 + axis, -1), dx, length)
            points.append(stored - repeated)
            if x is not None and dx is not None:
                gaps = points[-1] - (centring == "node" and not self.periodic[axis])
                first = x[: points[-1]].min() - abs(dx) / 2 * (centring == "cell")
                lengths.append(float(f"{abs(dx) * gaps:.7g}"))
                origins.append(float(f"{first:.7g}"))
                self._descending += [2 + axis] * (dx < 0)
        self.points = tuple(points)
        self.dropped_end_point = points != self._stored
        located = len(lengths) == len(points)
        self.grid = Grid(points, lengths, origins, boundary, centring) if located else None


def is_complex(values: np.ndarray) -> bool:
    """Whether there is an imaginary part beyond the rounding of a real solver's transforms."""
    return bool(np.abs(values.imag).max(initial=0) > _ROUNDING * np.abs(values).max(initial=0))


def _sizes(parts: list[Part]) -> list[int]:
    """[frames, channels, *points]."""
    space = [[part.size(axis) for axis in "xy" if axis in part.axes] for part in parts]
    frames = max(part.size("t") for part in parts)
    if any(s != space[0] for s in space) or any(
        part.size("t") not in (1, frames) for part in parts
    ):
        raise InputError("the chosen fields differ in shape.")
    return [frames, sum(part.size("channel") for part in parts), *space[0]]


def _spacing(name: str, x: np.ndarray) -> float:
    dx = (x[-1] - x[0]) / (len(x) - 1)
    # Coordinates are often stored in a narrower type, or to a few digits.
    half_precision = (x.astype(np.float16) == x).all() if np.abs(x).max() < 6e4 else False
    slack = 0.02 * abs(dx) + np.abs(x).max() * (1e-3 if half_precision and len(x) > 64 else 2e-7)
    if dx == 0 or np.abs(x - np.linspace(x[0], x[-1], len(x))).max() > slack:
        gaps = np.diff(x)
        raise InputError(
            f"the grid is uneven: the spacing of {name} runs from {gaps.min():.4g} to "
            f"{gaps.max():.4g}. Interpolate the data to a uniform grid."
        )
    return float(dx)


def _repeats_end_point(u: np.ndarray, dx: float | None, length: float | None) -> bool:
    """Whether the last point of the last axis is the first one again."""
    n = u.shape[-1]
    if n < 4:
        return False
    if dx and length:
        for points in (n, n - 1):
            if abs(abs(dx) * points - length) < abs(dx) / 4:
                return points < n
    seam = np.abs(u[..., -1] - u[..., 0]).max()
    beside = min(np.abs(u[..., 1] - u[..., 0]).max(), np.abs(u[..., -1] - u[..., -2]).max())
    if dx is None:
        return bool(seam < 1e-3 * beside)
    # Values can mislead where the field is flat or symmetric at the seam. People choose round
    # periods, so the coordinates have a say too.
    with_last, without_last = _digits(abs(dx) * n), _digits(abs(dx) * (n - 1))
    if seam == 0 and beside <= 1e-9 * np.abs(u).max():
        return without_last < with_last
    return bool(seam < 1e-3 * beside) and not with_last < min(without_last, 4)


def _digits(length: float) -> int:
    """The significant digits that `length` needs, as it is or as a multiple of π."""
    return min(
        next(d for d in range(1, 18) if math.isclose(float(f"{v:.{d}g}"), v, rel_tol=1e-6))
        for v in (length, length / math.pi)
    )


def _expand(source: str) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES]
    else:
        found = [Path(p) for p in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    found = [p for p in found if p.is_file() and not p.name.startswith(".")]
    if not found:
        within = f"{source} holds no file ending in {', '.join(_SUFFIXES)}."
        raise InputError(within if path.is_dir() else f"There is no file {source}.")
    return sorted(found, key=lambda p: re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(p)))


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from error
