"""The Cahn–Hilliard equation, c_t = ∇²(c³ - c - ∇²c), by linear elements in scikit-fem.

Nothing flows through the boundary. A `mesh` is anything with `points` and `cells`.
"""

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, unit_load


def make_step(mesh):
    """The solver that is corrected: backward Euler, linearised about the old state.

    It is stable at a long step, but first order, and it factorises a new matrix each time.
    """
    laplacian = assemble_laplacian(mesh)
    identity, biharmonic = sparse.identity(len(mesh.points)), laplacian @ laplacian

    def step(c, dt):
        slope = np.maximum(3 * c**2 - 1, 0)  # a negative slope stays explicit, for stability
        matrix = identity + dt * (biharmonic - laplacian @ sparse.diags(slope))
        return factorised(matrix)(c + dt * (laplacian @ (c**3 - c - slope * c)))

    return step


def make_accurate_step(mesh, dt, substeps=100):
    """The reference, and an expert's rival: second-order backward differences in short substeps.

    The nonlinear term is extrapolated, so the matrix is factorised once for the whole run.
    """
    laplacian, h = assemble_laplacian(mesh), dt / substeps
    identity = sparse.identity(len(mesh.points))
    implicit = laplacian @ laplacian - laplacian  # the second term stabilises; `explicit` undoes it
    solve_first, solve = (factorised(weight * identity + h * implicit) for weight in (1, 1.5))

    def explicit(c):
        return h * (laplacian @ (c * (c * c - 2)))

    def step(c):
        old, c = c, solve_first(c + explicit(c))
        for _ in range(substeps - 1):
            old, c = c, solve(2 * c - old / 2 + explicit(2 * c - old))
        return c

    return step


def initial(mesh, rng):
    """A random mixture that has just separated into its two phases."""
    mixture = rng.uniform(-0.3, 0.3) + rng.uniform(-0.1, 0.1, len(mesh.points))
    return make_accurate_step(mesh, dt=56, substeps=280)(mixture)


def assemble_laplacian(mesh):
    """The Laplacian as a sparse matrix, with a lumped mass, on triangles or tetrahedra."""
    kind = skfem.MeshTri if mesh.points.shape[1] == 2 else skfem.MeshTet
    basis = skfem.Basis(kind(mesh.points.T.copy(), mesh.cells.T.copy()), kind.elem())
    return sparse.diags(-1 / unit_load.assemble(basis)) @ laplace.assemble(basis)


def factorised(matrix):
    """The function that solves a system with this matrix, whose pattern is symmetric."""
    options = {"SymmetricMode": True, "DiagPivotThresh": 0}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", options=options).solve
