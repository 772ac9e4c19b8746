"""A small mesh on which the C of a mesh's correction is checked against PyTorch."""

from functools import lru_cache
from typing import Literal

import numpy as np

from scorestab.correction.native.meshes.stand_in import denoiser_of, moved
from scorestab.correction.spec import CorrectionSpec
from scorestab.grid import Mesh

_PARTS = {1: 40, 2: 12, 3: 5}  # of each edge of one simplex, by its dimensions: about 100 values


def on_probe(spec: CorrectionSpec) -> CorrectionSpec:
    """A mesh's correction on the probe. Nothing in it tells which mesh it was on."""
    mesh, spacing = spec.problem.grid, denoiser_of(spec).raster.spacing
    return moved(spec, _probe(mesh.ndim, mesh.centring, spacing))._replace(stamp=b"")


@lru_cache(maxsize=16)
def _probe(ndim: int, centring: Literal["cell", "node"], spacing: float) -> Mesh:
    """A refined simplex, bent so that no two cells are alike and no raster point is on a face."""
    parts = _PARTS[ndim]
    simplex = Mesh(parts * np.eye(ndim + 1, ndim, -1), [range(ndim + 1)]).refined(parts)
    bends = 0.1 * np.sin(simplex.points + 0.7 * simplex.points[:, ::-1] + 1)
    return Mesh(0.83 * spacing * (simplex.points + bends), simplex.cells, centring)
