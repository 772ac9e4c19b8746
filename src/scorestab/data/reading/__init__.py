"""Reading users' data files as trajectories on a uniform grid or on a mesh.

`archive.Archive` is the way in. A file passes through four steps:

1. `formats` opens the container, whatever its kind, as `contents.Contents`: named arrays that are
   read only when indexed. `hdf5`, `netcdf3`, `numpy_files`, `torch_files`, `datasets`, `tables`
   and `mesh_files` each open one family of containers. `meshes` finds the mesh, if there is one.
2. `fields` chooses the arrays that hold the solution, `coordinates` collects what the file says of
   their axes, and `axes` works out the rest. The outcome is a `layout.Layout`. The Well's files say
   all of this themselves, which `well` reads.
3. `series` joins the layouts that follow each other in time, and `geometry` finds the grid.
4. `checks` tests the values, and their fit to the problem.

Names and coordinates decide wherever a file has them. A guess that could change the answer becomes
a warning, or an error that says which setting would settle it.
"""
