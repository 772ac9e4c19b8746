"""Reading the user's arrays, and refusing those that will not do."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scorestab.correction.export.standalone.settings import Settings
from scorestab.errors import InputError, suggest


def require_numpy(array: Any, subject: str) -> None:
    """Refuse any other type. The labels of an xarray object, for one, would be ignored."""
    if not isinstance(array, np.ndarray):
        raise InputError(
            f"{subject} is a {type(array).__name__}, and this module takes NumPy arrays alone."
        )


def read_states(settings: Settings, u: Any) -> np.ndarray:
    """A copy of one state or a batch as [sample, channel, *space], in double precision."""
    require_numpy(u, "The state")
    if u.dtype.kind != ("c" if settings.is_complex else "f"):
        kind = "complex" if settings.is_complex else "real floating-point"
        raise InputError(f"This corrector takes {kind} states, not {u.dtype}.")
    axes = len(settings.points)
    outer, points = u.shape[:-axes], u.shape[-axes:]
    if settings.channels == 1 and len(outer) < 2:
        outer = (*outer, 1)
    has_its_channels = outer[-1:] == (settings.channels,) and len(outer) <= 2
    if not (u.size and has_its_channels and _takes_points(settings, points)):
        on_a_mesh = (
            f" Its last axis needs one value for each {settings.centring}. Another mesh is given "
            "by keyword, as mesh=(points, cells)."
        )
        raise InputError(
            f"A state of shape {list(u.shape)} does not fit: the problem has {settings.channels} "
            f"channel(s) on {describe_grids(settings)}, in the order [sample, channel, *space]."
            + (on_a_mesh if settings.centring else "")
        )
    return _in_double(u).reshape(-1, settings.channels, *points)


def _takes_points(settings: Settings, points: tuple[int, ...]) -> bool:
    least = settings.least_points
    if least is None or len(points) != len(settings.points):
        return list(points) == settings.points
    return all(n >= least and n % settings.patch == 0 for n in points)


def describe_grids(settings: Settings) -> str:
    """The grids that the module takes, as a phrase."""
    if settings.centring:
        return f"a mesh of {settings.points[0]:,} {settings.centring}s"
    if settings.least_points is None:
        return f"a grid of {settings.points} points"
    multiple = f", in multiples of {settings.patch}" if settings.patch > 1 else ""
    dimensions = len(settings.points)
    return (
        f"a {dimensions}D grid with {settings.least_points} points or more on each axis{multiple}"
    )


def read_fixed(
    settings: Settings, fields: Mapping[str, Any], states: np.ndarray
) -> dict[str, np.ndarray]:
    """The fixed fields that go with `states`, each [sample, 1, *space] and 0 in any obstacles."""
    names = list(settings.fixed_peaks)
    for name in fields.keys() - set(names):
        hint = suggest(name, names) if names else "It has none."
        raise InputError(f"The problem has no fixed field '{name}'. {hint}")
    if missing := [name for name in names if name not in fields]:
        raise InputError(f"The problem needs the fixed field '{missing[0]}'. Give it in `fixed`.")
    fixed = {name: _read_field(name, fields[name], states) for name in names}
    if settings.mask:
        fluid = np.nan_to_num(fixed[settings.mask])  # where the mask is missing, there is no fluid
        if not np.isin(fluid, (0, 1)).all():
            raise InputError(
                f"'{settings.mask}' is a mask, and must be 1 in the fluid and 0 in obstacles."
            )
        fixed = {name: np.where(fluid, field, 0.0) for name, field in fixed.items()}
    for name, field in fixed.items():
        if not np.isfinite(field).all():
            raise InputError(f"The fixed field '{name}' holds NaN, Inf or masked values.")
    return fixed


def _read_field(name: str, field: Any, states: np.ndarray) -> np.ndarray:
    subject, samples, points = f"The fixed field '{name}'", len(states), states.shape[2:]
    require_numpy(field, subject)
    count = math.prod(field.shape[: -len(points)])
    is_real = field.dtype.kind in "biuf"
    if field.shape[-len(points) :] != points or count not in (1, samples) or not is_real:
        raise InputError(
            f"{subject} must be real, on {list(points)} points, for all samples or for each of "
            f"{samples}, but has the shape {list(field.shape)}."
        )
    return np.broadcast_to(_in_double(field).reshape(count, 1, *points), (samples, 1, *points))


def require_unmasked(u: np.ndarray, shape: tuple[int, ...], fluid: Any) -> None:
    """Refuse a masked array that hides any point of the fluid. `shape` is that of its batch."""
    if not np.ma.is_masked(u):
        return
    places = np.argwhere(np.ma.getmaskarray(u).reshape(shape) & fluid)
    if len(places):
        raise InputError(
            f"The state has masked values, such as at point {places[0, 2:].tolist()}, and every "
            "point needs one unless a fixed field makes it an obstacle."
        )


def _in_double(array: np.ndarray) -> np.ndarray:
    """A plain copy in C order, with NaN for any masked values."""
    values = np.array(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")
    if np.ma.is_masked(array):
        values[np.ma.getmaskarray(array)] = np.nan
    return values
