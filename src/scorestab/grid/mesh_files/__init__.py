"""Reading the files that hold a mesh, and perhaps fields on it at several times.

`opening.open_frames` is the way in. `xdmf` reads XDMF, `paraview_lists` reads PVD and PVTU,
and `through_meshio` reads all else. Each gives a `snapshot.Snapshot` for a frame.
"""

from scorestab.grid.mesh_files.opening import open_frames, read_mesh

__all__ = ["open_frames", "read_mesh"]
