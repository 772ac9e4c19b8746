"""Writes the XDMF and PVD files here, with FEniCSx 0.11: linear fields on a rectangle."""

import numpy as np
from dolfinx import fem, io, mesh
from mpi4py import MPI

domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 2]], [3, 2])
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="u")
v = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="v")
c = fem.Function(fem.functionspace(domain, ("DG", 0)), name="c")
with (
    io.XDMFFile(domain.comm, "fenicsx.xdmf", "w") as xdmf,
    io.VTKFile(domain.comm, "fenicsx_vtk/run.pvd", "w") as vtk,
):
    xdmf.write_mesh(domain)
    vtk.write_mesh(domain)
    for t in (0, 0.5):
        u.interpolate(lambda x, t=t: x[0] + 2 * x[1] + t)
        v.interpolate(lambda x, t=t: np.stack([x[0] + t, -x[1]]))
        c.interpolate(lambda x, t=t: x[0] + t)
        for function in (u, v, c):
            xdmf.write_function(function, t)
        vtk.write_function([u, c], t)
        vtk.write_function(v, t)
