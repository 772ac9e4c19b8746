"""Differences between walls and round obstacles, as sparse matrices."""

from functools import reduce

import numpy as np
from scipy import sparse

from scorestab.grid import Grid


def face_slopes(grid: Grid, axis: int) -> sparse.csr_array:
    """The matrix from the cells of one axis to the slopes on its faces, leaving out any walls."""
    n = grid.points[axis]
    ahead = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n) - sparse.eye_array(n)
    return ahead.tocsr()[: n if grid.periodic[axis] else n - 1] / grid.spacing[axis]


def laplacians(
    grid: Grid, fluid: np.ndarray, mobility: np.ndarray
) -> tuple[sparse.sparray, sparse.sparray]:
    """The matrices of -∇² and -∇·(mobility ∇), with no flux through a face beside an obstacle."""
    blocks = []
    for axis in range(grid.ndim):
        factors = [sparse.eye_array(n) for n in grid.points]
        factors[axis] = face_slopes(grid, axis)
        blocks.append(reduce(sparse.kron, factors))
    gradient = sparse.vstack(blocks).tocsr()
    sum_of_both_sides = (gradient != 0).astype(float)
    passable = (sum_of_both_sides @ fluid.ravel() == 2).astype(float)
    mean_mobility = sum_of_both_sides @ mobility.ravel() / 2

    def weighted(face_weights: np.ndarray) -> sparse.sparray:
        return gradient.T @ sparse.diags_array(face_weights) @ gradient

    return weighted(passable), weighted(passable * mean_mobility)
