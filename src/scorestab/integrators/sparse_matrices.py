"""Differences between walls and round obstacles, as sparse matrices."""

from functools import reduce

import numpy as np
from scipy import sparse

from scorestab.grid import Grid


def face_slopes(grid: Grid, axis: int) -> sparse.csr_array:
    """From the cells of one axis to the slopes on its faces, but for walls."""
    n = grid.points[axis]
    ahead = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n) - sparse.eye_array(n)
    return ahead.tocsr()[: n if grid.periodic[axis] else n - 1] / grid.spacing[axis]


def laplacians(grid: Grid, fluid: np.ndarray, mobility: np.ndarray) -> tuple[sparse.sparray, ...]:
    """-∇² and -∇·(mobility ∇), with no flux through a face beside an obstacle."""
    blocks = []
    for axis in range(grid.ndim):
        factors = [sparse.eye_array(n) for n in grid.points]
        factors[axis] = face_slopes(grid, axis)
        blocks.append(reduce(sparse.kron, factors))
    gradient = sparse.vstack(blocks).tocsr()
    sides = (gradient != 0).astype(float)
    passable, mean = sides @ fluid.ravel() == 2, sides @ mobility.ravel() / 2
    return tuple(
        gradient.T @ sparse.diags_array(w) @ gradient for w in (1.0 * passable, passable * mean)
    )
