"""A reader of Clawpack's text output.

PyClaw's own reader is not used, since it unpickles a file that lies beside the output.
"""

from pathlib import Path

import numpy as np
import xarray

from scorestab import InputError


def open_frame(path: Path) -> xarray.Dataset:
    """Read one frame of Clawpack's text output.

    Args:
        path: A file such as fort.q0012. Its time is taken from fort.t0012 beside it.

    Returns:
        The variable `q` on the cells' centres, with the frame's time in the attribute `time`.

    Raises:
        InputError: The frame has more than one patch.
    """
    time_file = path.with_suffix(path.suffix.replace("q", "t"))
    time, channels, patches, _, ndim = _leading_numbers(time_file.read_text().splitlines()[:5])
    if patches != 1:
        raise InputError(f"{path} has {patches:g} patches, and only one uniform grid is read.")
    lines = [line for line in path.read_text().splitlines() if line.strip()]
    # The header has the patch's number and level, and then three lines for each axis.
    header = 2 + 3 * int(ndim)
    cells, lower, spacing = np.reshape(_leading_numbers(lines[2:header]), (3, -1))
    centres = {
        name: (name, start + dx * (np.arange(n) + 0.5), {"centring": "cell"})
        for name, n, start, dx in zip("xyz", cells, lower, spacing, strict=False)
    }
    q = np.loadtxt(lines[header:]).reshape(*cells.astype(int)[::-1], int(channels))
    return xarray.Dataset({"q": ([*reversed(centres), "channel"], q)}, centres, {"time": time})


def _leading_numbers(lines: list[str]) -> list[float]:
    return [float(line.split()[0]) for line in lines]
