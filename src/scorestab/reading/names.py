"""What people call their axes."""

import re

from scorestab.grid import boundaries

SPACE = boundaries.AXES
AXES = ("sample", "t", "channel", *SPACE)
COORDINATES = {
    "t": ("t", "tt", "ts", "time", "times", "tcoordinate", "tgrid", "tspan", "tvec", "tstar",
          "simtime"),
    "x": ("x", "xx", "xs", "xcoordinate", "xgrid", "xspan", "xvec", "xstar", "grid", "space"),
    "y": ("y", "yy", "ys", "ycoordinate", "ygrid"),
    "z": ("z", "zz", "zs", "zcoordinate", "zgrid"),
}  # fmt: skip
_OF_AXES_ALONE = {
    "sample": ("sample", "samples", "batch", "run", "member", "ensemble", "realization",
               "trajectory"),
    "channel": ("channel", "channels", "component", "components", "variable", "field"),
    "t": ("nt", "frame"),
    "x": ("nx", "xc", "lon", "longitude", "position"),
    "y": ("ny", "yc", "lat", "latitude"),
    "z": ("nz", "zc"),
}  # fmt: skip


def plain(name: str) -> str:
    """Without its group, its case and its separators."""
    return re.sub(r"[-_ ]", "", name.rpartition("/")[2].lower())


def role(name: str | None) -> str | None:
    """The axis that a dimension of this name is. Dedalus adds a hash to its names."""
    word = plain((name or "").partition("_hash_")[0])
    found = (
        axis for table in (COORDINATES, _OF_AXES_ALONE) for axis in table if word in table[axis]
    )
    return next(found, None)


def is_coordinate(name: str) -> bool:
    """A bare z may as well be the solution."""
    return any(plain(name) in names for names in COORDINATES.values()) and plain(name) not in (
        "z",
        "zz",
        "zs",
    )
