"""The C that sets a mesh up. It takes its tables and constants from the Python that it repeats."""

import json
from typing import Any

import numpy as np

from scorestab.codegen.products import LEAST_ROWS
from scorestab.correction.native.meshes.stand_in import arrays_of, denoiser_of, on_stand_in
from scorestab.correction.native.runs import MESSAGE_BYTES
from scorestab.correction.spec import CorrectionSpec
from scorestab.grid.mesh import cells, checks, locating
from scorestab.grid.mesh.kinds import KINDS
from scorestab.networks.meshes import raster

TEMPLATES = ("memory.c", "cells.c", "mesh.c", "layout.c", "doubts.c", "setup.c")
"""The parts of the set-up, each of which uses those before it."""


def variables(spec: CorrectionSpec) -> dict[str, Any]:
    """What the templates need, for a mesh's correction."""
    mesh, denoiser = spec.problem.grid, denoiser_of(spec)
    kinds = [kind for (ndim, _), some in KINDS.items() for kind in some if ndim == mesh.ndim]
    _, finest, coarsest = denoiser.spacings.tolist()
    return {
        "ndim": mesh.ndim,
        "centring": "node" if mesh.centring == "node" else "cell",
        "arrays": list(arrays_of(on_stand_in(spec))),
        "kinds": kinds,
        "corner_counts": sorted({len(kind.corners) for kind in kinds}),
        "message_bytes": MESSAGE_BYTES,
        "table": _initialiser,
        "most_nodes": checks.MAX_NODES,
        "least_rows": LEAST_ROWS,
        "thinnest": checks.THINNEST,
        "rounding": float(checks.ROUNDING),
        "narrowest": checks.NARROWEST,
        "cells_that_tell_the_order": checks.CELLS_THAT_TELL_THE_ORDER,
        "newton_steps": cells.NEWTON_STEPS,
        "newton_tolerance": cells.NEWTON_TOLERANCE,
        "newton_bounds": cells.NEWTON_BOUNDS,
        "tolerance": locating.TOLERANCE,
        "hair": locating.HAIR,
        "raster": denoiser.raster,
        "most_raster_points": raster.MAX_RASTER_POINTS,
        "finest": finest,
        "coarsest": coarsest,
        "spacings": " to ".join(dict.fromkeys(f"{x:.3g}" for x in (finest, coarsest))),
        "spacing_margin": raster.SPACING_MARGIN,
    }


def _initialiser(table: np.ndarray) -> str:
    """An array of numbers as C writes it, in braces."""
    return json.dumps(table.tolist()).replace("[", "{").replace("]", "}")
