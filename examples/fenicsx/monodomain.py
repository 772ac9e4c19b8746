"""Heart tissue in FEniCSx: the monodomain equation on linear triangles, with insulated edges.

This file runs in FEniCSx's own environment, and knows nothing of scorestab.
"""

import math

import basix.ufl
import dolfinx
import mitchell_schaeffer as cell
import numpy as np
import ufl
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc


def make_step(mesh, dt, diffusivity=cell.DIFFUSIVITY, tau_in=cell.TAU_IN):
    """Operator splitting: a step of the cells, and then Crank–Nicolson for the diffusion."""
    substeps = math.ceil(round(dt / cell.INNER_DT, 6))
    triangle = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, cells=np.array(mesh.cells, np.int64), x=np.array(mesh.points), e=triangle
    )
    space = dolfinx.fem.functionspace(domain, ("Lagrange", 1))
    node_of_dof = original_nodes(space)

    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    lumped = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    mass = trial * test * lumped
    # As a Constant, so that another diffusivity does not compile the forms again.
    weight = dolfinx.fem.Constant(domain, diffusivity * dt / substeps / 2)
    half_step = weight * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
    left, right = assembled(mass + half_step), assembled(mass - half_step)

    solver = PETSc.KSP().create(domain.comm)
    solver.setOperators(left)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.setUp()
    voltage, load = dolfinx.fem.Function(space), left.createVecLeft()

    def step(u):
        v, h = voltage.x.array, u[1, node_of_dof]
        v[:] = u[0, node_of_dof]
        for _ in range(substeps):
            cell.react(v, h, dt / substeps, tau_in)
            right.mult(voltage.x.petsc_vec, load)
            solver.solve(load, voltage.x.petsc_vec)
        u[:, node_of_dof] = v, h
        return u

    return step


def original_nodes(space):
    """For each degree of freedom, its node in the arrays given to FEniCSx, which renumbers them."""
    geometry = space.mesh.geometry
    nodes = np.empty(space.dofmap.index_map.size_local, int)
    nodes[space.dofmap.list] = geometry.input_global_indices[geometry.dofmap]
    return nodes


def assembled(form):
    matrix = assemble_matrix(dolfinx.fem.form(form))
    matrix.assemble()
    return matrix
