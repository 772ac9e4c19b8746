"""Unstructured meshes.

`Mesh` is the way in. It checks its arrays with `checks`, and hands the work to modules that know
only NumPy: `kinds` has the unit cells, `cells` their places in space, and `topology`, `locating`,
`refining` and `transfer` do what they are named for. `on_device` and `sharpening` apply the
results to tensors.

These modules import `scipy` alone, which loads its parts on first use. So a user of grids never
waits for them.
"""

from scorestab.grid.mesh.checks import MAX_NODES
from scorestab.grid.mesh.mesh import Mesh

__all__ = ["MAX_NODES", "Mesh"]
