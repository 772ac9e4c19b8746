"""Which axis a dimension is, and which channel a label is, going by what people call them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scorestab.errors import InputError
from scorestab.grid import boundaries

SPACE = boundaries.AXES
ROLES = ("sample", "t", "channel", *SPACE)
# The usual names of each axis's coordinates, as `plain_name` spells them.
COORDINATES = {
    "t": ("t", "tt", "ts", "time", "times", "tcoordinate", "tgrid", "tspan", "tvec", "tstar",
          "simtime"),
    "x": ("x", "xx", "xs", "xcoordinate", "xgrid", "xspan", "xvec", "xstar", "grid", "space"),
    "y": ("y", "yy", "ys", "ycoordinate", "ygrid"),
    "z": ("z", "zz", "zs", "zcoordinate", "zgrid"),
}  # fmt: skip
# These name a dimension or a table's column. An array of such a name is no coordinate.
_OF_AXES_ALONE = {
    "sample": ("sample", "samples", "batch", "run", "member", "ensemble", "realization",
               "trajectory"),
    "channel": ("channel", "channels", "component", "components", "variable", "field"),
    "t": ("nt", "frame"),
    "x": ("nx", "xc", "lon", "longitude", "position"),
    "y": ("ny", "yc", "lat", "latitude"),
    "z": ("nz", "zc"),
}  # fmt: skip
# One word of a dimension's name, as in x_caa, yh, eta_rho, west_east or ocean_time. The letter
# after x, y or z tells a model's cells from its faces.
_WORDS = {
    "t": "t|time",
    "x": "x([cefghimnpqtuvw]|p1)?|[nr]?lon|longitude|east(ing)?|width",
    "y": "y([cefghimnpqtuvw]|p1)?|[nr]?lat|latitude|north(ing)?|eta(?=_)",
    "z": "z([cefghilmnpqtuvw]|p1)?|depth[tuvw]?|height|altitude|p?lev|levels?|top",
}
# By the CF conventions, sections 4.1 to 4.4, these units identify a coordinate.
_UNITS = {
    "t": r"\w+ since .*",
    "x": "degrees?_?(east|E)",
    "y": "degrees?_?(north|N)",
    "z": "[hk]?Pa|(m|d|milli|deci)?bars?",
}


def as_text(value: Any) -> str:
    """Convert an attribute or a label to a string, whichever way its file stored it."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def plain_name(name: str) -> str:
    """Strip a name of its group, its case and its separators."""
    return re.sub(r"[-_ ]", "", name.rpartition("/")[2].lower())


def axis_of(name: str | None) -> str | None:
    """The axis for which this is a usual name, if any. Dedalus adds a hash to its names."""
    word = plain_name((name or "").partition("_hash_")[0])
    for axis, names in (*COORDINATES.items(), *_OF_AXES_ALONE.items()):
        if word in names:
            return axis
    return None


def is_coordinate(name: str) -> bool:
    """Whether an array of this name holds coordinates. A bare z may as well be the solution."""
    word = plain_name(name)
    return word not in ("z", "zz", "zs") and any(word in names for names in COORDINATES.values())


def is_placeholder(name: str | None) -> bool:
    """Whether a dimension has no name, or one that a library made up."""
    return not name or bool(re.fullmatch(r"(phony_)?dim_?\d+|rows|columns|column \d+", name))


def name_axes(
    dimensions: Sequence[str | None],
    attributes: Sequence[Mapping[str, Any]],
    shape: Sequence[int],
    ndim: int | None = None,
) -> dict[int, str]:
    """Find the meaning of each axis that an array's labels identify, and return it by position.

    Several axes may count samples or channels. The axes of space are renamed x, y and z in that
    order, so a plane of x and z has x and y.

    Args:
        dimensions: The name of each dimension.
        attributes: The attributes of each dimension's coordinate.
        shape: The array's shape.
        ndim: The number of axes of space, if that is known.
    """
    roles = _roles(dimensions, attributes)
    not_space = {
        position: axis
        for position, axis in enumerate(roles)
        if axis in ("sample", "channel") or (axis == "t" and roles.count(axis) == 1)
    }
    return not_space | _axes_of_space(roles, shape, ndim)


def _roles(
    dimensions: Sequence[str | None], attributes: Sequence[Mapping[str, Any]]
) -> list[str | None]:
    """The axis that each dimension says it is, or else one that it hints at and no other states."""
    stated = list(map(_stated_role, dimensions, attributes))
    roles = list(stated)
    for position, hint in enumerate(map(_hinted_role, dimensions)):
        if stated[position] is None and hint not in stated:
            roles[position] = hint
    return roles


def _axes_of_space(
    roles: list[str | None], shape: Sequence[int], ndim: int | None
) -> dict[int, str]:
    """Decide, by position, which of the dimensions with those roles are the grid's x, y and z."""
    named = {axis: roles.index(axis) for axis in SPACE if roles.count(axis) == 1}
    space = list(named.values())
    if len(space) != ndim:  # an axis of one point is the place of a slice
        space = [n for n in space if shape[n] > 1] or space[:1]
    all_are_named = all(axis or size == 1 for axis, size in zip(roles, shape, strict=True))
    enough_are_named = len(space) >= ndim if ndim else "x" in named
    if all_are_named or enough_are_named:
        return dict(zip(space, SPACE, strict=False))
    # An axis of space is among the unnamed. The vertical is still the last.
    vertical = named.pop("z", None)
    if vertical is not None and ndim:
        named[SPACE[ndim - 1]] = vertical
    return {position: axis for axis, position in named.items()}


def _stated_role(name: str | None, attributes: Mapping[str, Any]) -> str | None:
    """The axis that a dimension's attributes or its whole name say that it is."""
    for key in ("axis", "standard_name"):
        if axis := axis_of(as_text(attributes.get(key, ""))):
            return axis
    if axis := axis_of(name):
        return axis
    if as_text(attributes.get("positive", "")).lower() in ("up", "down"):
        return "z"
    units = as_text(attributes.get("units", "")).strip()
    return next((axis for axis, pattern in _UNITS.items() if re.fullmatch(pattern, units)), None)


def _hinted_role(name: str | None) -> str | None:
    """The one axis that a word in a dimension's name stands for."""
    name = (name or "").rpartition("/")[2].lower()
    axes = [
        axis
        for axis, word in _WORDS.items()
        if re.search(rf"(?<![a-z0-9])({word})(?![a-z0-9])", name)
    ]
    if len(axes) > 1 and "t" in axes:  # in x_t, the t marks the grid of the tracers
        axes.remove("t")
    return axes[0] if len(axes) == 1 else None


def channel_order(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Find where each of an equation's channel `names` is among an array's `labels`.

    Returns:
        The places, or None if the labels are other words, so that their order must hold.

    Raises:
        InputError: Only some labels are the equation's, and those are out of order.
    """
    if not names:
        return None
    for spelling in (str, plain_name):  # the exact one first, since T and t may be two channels
        present, wanted = list(map(spelling, labels)), list(map(spelling, names))
        if len(set(wanted)) == len(wanted) and all(present.count(name) == 1 for name in wanted):
            return [present.index(name) for name in wanted]
    if len(present) == len(wanted) and any(
        label in wanted and label != name for label, name in zip(present, wanted, strict=True)
    ):
        raise InputError(
            f"the channels {', '.join(labels)} are neither in the order of the equation's "
            f"{', '.join(names)}, nor all called so. Put them in that order, or rename them."
        )
    return None
