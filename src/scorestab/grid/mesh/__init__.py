"""Unstructured meshes.

`Mesh` is the only class that other packages use. It checks its arrays with `checks`, and hands the
work to the other modules, which know only NumPy arrays: `kinds` has the unit cells, `cells` their
places in space, and `topology`, `locating`, `refining` and `transfer` do what they are named for.
"""

from scorestab.grid.mesh.checks import MAX_NODES
from scorestab.grid.mesh.mesh import Mesh

__all__ = ["MAX_NODES", "Mesh"]
