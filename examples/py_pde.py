"""A py-pde model with two fields between walls, corrected on a coarse grid: python py_pde.py

It needs py-pde, which `pip install py-pde` brings.
"""

from functools import cache

import numpy as np
import pde

import scorestab

# FitzHugh and Nagumo's excitable medium. Its fronts are about as thin as the grid's cells.
equation = pde.PDE(
    {"u": "laplace(u) + u - u**3 / 3 - v", "v": "0.08 * (u + 0.7 - 0.8 * v)"},
    bc={"derivative": 0},
)


@cache
def rate_on(grid):
    """py-pde compiles the right-hand side, which takes some seconds for each grid."""
    cells = pde.CartesianGrid([[0, length] for length in grid.length], grid.points)
    fields = pde.FieldCollection([pde.ScalarField(cells), pde.ScalarField(cells)])
    return equation.make_pde_rhs(fields)


def step(state, dt, grid):
    """One step of forward Euler. The state is [field, x, y]."""
    return state + dt * rate_on(grid)(state, 0.0)


def initial(grid, rng):
    """Smooth random patches of excited and of recovering medium."""
    x, y = (np.pi * axis.numpy() / grid.length[0] for axis in grid.coordinates())

    def patches():
        modes = [np.cos(m * x) * np.cos(n * y) for m in range(4) for n in range(4)]
        return np.tanh(np.tensordot(rng.normal(0, 0.6, len(modes)), modes, 1))

    return np.stack([1.5 * patches() - 0.3, 0.5 * patches()])


grid = scorestab.Grid([32, 32], length=64, boundary="wall")
run = scorestab.fit(step, grid=grid, dt=0.4, until=24, initial=initial)
print(run)
