"""Where the raster lies over a mesh, and when it does not suit that mesh.

`correction/native/meshes` repeats these rules and their words in C.
"""

import math
from collections.abc import Sequence

MAX_RASTER_POINTS = 2**24
"""The largest raster. The network's features on it take several gigabytes."""

SPACING_MARGIN = 1.4
"""How many times finer or coarser than those of training a mesh may be, without a warning."""


def raster_shape(length: Sequence[float], spacing: float, patch: int) -> list[int]:
    """The points along each axis of a raster that reaches past both ends of a box that long."""
    # The 0.25 keeps `floor` steady where the extent is a multiple of the spacing.
    points = (math.floor(extent / spacing + 0.25) + 2 for extent in length)
    return [patch * math.ceil(n / patch) for n in points]


def size_complaint(shape: Sequence[int], spacing: float) -> str | None:
    """What is wrong with a raster of that shape, if it is too large."""
    if math.prod(shape) <= MAX_RASTER_POINTS:
        return None
    return (
        f"The corrector works on a raster of spacing {spacing:.3g} over the mesh's bounding box. "
        f"Here that has {' × '.join(f'{n:,}' for n in shape)} points, past the limit of "
        f"{MAX_RASTER_POINTS:,}. Is the mesh in the same unit of length as those of training?"
    )


def spacing_doubt(spacing: float, finest: float, coarsest: float) -> str | None:
    """A warning if a mesh's spacing is far from those of training."""
    if finest / SPACING_MARGIN <= spacing <= coarsest * SPACING_MARGIN:
        return None
    trained = " to ".join(dict.fromkeys(f"{x:.3g}" for x in (finest, coarsest)))
    return (
        f"this mesh is far {'finer' if spacing < finest else 'coarser'} than those of training: "
        f"its spacing is {spacing:.3g}, and theirs was {trained}. Your solver errs differently "
        "here, so the correction may do harm. Is the unit of length the same?"
    )


def gap_doubt(place: Sequence[float], spacing: float) -> str:
    """The warning about a slit or a thin wall at that place."""
    return (
        f"this mesh has a slit or a thin wall near ({', '.join(f'{x:.3g}' for x in place)}), "
        f"narrower than the corrector's raster of spacing {spacing:.3g}. The raster joins its two "
        "sides, so the correction on one may answer to what happens on the other."
    )
