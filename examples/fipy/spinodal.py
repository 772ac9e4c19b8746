"""Spinodal decomposition between walls, in FiPy: python spinodal.py [CORRECTOR]"""

import sys

import numpy as np
from fipy import (
    CellVariable,
    DiffusionTerm,
    Grid2D,
    ImplicitSourceTerm,
    LinearLUSolver,
    TransientTerm,
)

import scorestab


def make_step(grid, diffusivity=1.0, width=1.0):
    """One coupled solve for c and μ = c³ - c - width² ∇²c, linearised about the old c."""
    (nx, ny), (dx, dy) = grid.points, grid.spacing
    mesh = Grid2D(nx=nx, ny=ny, dx=dx, dy=dy)
    c, mu = CellVariable(mesh=mesh, hasOld=True), CellVariable(mesh=mesh)
    transport = TransientTerm(var=c) == DiffusionTerm(diffusivity, var=mu)
    potential = ImplicitSourceTerm(1.0, var=mu) == (
        ImplicitSourceTerm(3 * c**2 - 1, var=c) - 2 * c**3 - DiffusionTerm(width**2, var=c)
    )
    system, solver = transport & potential, LinearLUSolver(tolerance=1e-12)

    def step(u, dt, guess=None):
        c.value, mu.value = u.T.ravel(), 0.0  # x runs fastest in FiPy's cells
        c.updateOld()
        if guess is not None:  # linearise about that instead
            c.value = guess.T.ravel()
        system.solve(dt=dt, solver=solver)
        return c.value.reshape(ny, nx).T.copy()

    return step


if __name__ == "__main__":
    grid = scorestab.Grid([48, 48], length=48, boundary="wall")
    step, u = make_step(grid), np.random.default_rng(0).uniform(-0.1, 0.1, grid.points)
    for _ in range(80):  # small steps while the domains form
        u = step(u, dt=0.5)
    correct = scorestab.load(sys.argv[1]).on(grid).start(u) if sys.argv[1:] else lambda u: u
    for _ in range(10):
        u = correct(step(u, dt=8.0))
    print(f"At t = 120 the mean is {u.mean():.6f}, and the mean square {np.mean(u**2):.4f}.")
