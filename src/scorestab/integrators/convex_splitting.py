"""Stable and crude steps for Cahn–Hilliard, which take the convex part of its energy implicitly."""

from collections.abc import Callable
from functools import lru_cache
from typing import cast

import numpy as np
import torch
from torch import Tensor

from scorestab.equations.cahn_hilliard import BinaryMixture, CahnHilliard
from scorestab.errors import NotApplicableError
from scorestab.grid import Grid, require_grid
from scorestab.grid.tensors import along, times_each_axis
from scorestab.integrators.base import Integrator
from scorestab.integrators.method_of_lines import timed_tendency
from scorestab.problem import Problem, Update, on_field

_CURVATURE = 2.0  # of the double well, at its minima
_BLOWN_UP = 1e6  # a concentration beyond this is given up, and spared the factorisation
_CACHED_GRIDS = 4  # training binds its few grids at every step, and each holds dense matrices


class ConvexSplitting(Integrator):
    """Backward Euler, linearised about the old state where the double well is convex.

    It is one sparse LU solve for each sample and step, as in FiPy, and gives no gradients.
    """

    form = BinaryMixture
    order = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        from scipy import sparse  # slow to import, which loading a corrector should not wait for
        from scipy.sparse.linalg import splu

        from scorestab.integrators.sparse_matrices import laplacians

        grid = require_grid(problem.grid, type(self).__name__)
        equation, rate = cast(BinaryMixture, problem.equation), _rate(problem, u0)
        ones = torch.ones_like(u0)
        masks = problem.fixed.get("fluid", ones).numpy(force=True)
        mobilities = problem.fixed.get("mobility", ones).numpy(force=True)
        operators = [
            laplacians(grid, mask, mobility)
            for mask, mobility in zip(masks, mobilities, strict=True)
        ]
        factor = problem.dt * equation.diffusivity

        def step(u: Tensor) -> Tensor:
            states, rates = (x.flatten(1).numpy(force=True).astype(float) for x in (u, rate(u)))
            changes = np.full_like(states, np.nan)
            for n, (stiffness, transport) in enumerate(operators):
                if np.abs(states[n]).max() < _BLOWN_UP:
                    convex = sparse.diags_array(np.maximum(3 * states[n] ** 2 - 1, 0))
                    hessian = convex + equation.width**2 * stiffness
                    matrix = sparse.eye_array(len(states[n])) + factor * transport @ hessian
                    lu = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
                    changes[n] = lu.solve(problem.dt * rates[n])
            return u + torch.from_numpy(changes).to(u).view(u.shape)

        return on_field(step)


class StabilisedSplitting(Integrator):
    """Eyre's linear convex splitting, whose constant matrix is diagonal in each axis's modes."""

    form = CahnHilliard
    order = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        grid = require_grid(problem.grid, type(self).__name__)
        equation, rate = cast(CahnHilliard, problem.equation), _rate(problem, u0)
        bases, k_squared = _modes(grid, u0.dtype, u0.device)
        stiffness = equation.diffusivity * k_squared * (_CURVATURE + equation.width**2 * k_squared)
        gain = (problem.dt / (1 + problem.dt * stiffness)).to(u0.dtype)
        inverses = [basis.T for basis in bases]

        def step(u: Tensor) -> Tensor:
            modes = times_each_axis(rate(u), bases)
            return u + times_each_axis(gain * modes, inverses)

        return on_field(step)


@lru_cache(maxsize=_CACHED_GRIDS)
@torch.inference_mode(False)  # the cached tensors may later meet autograd
def _modes(grid: Grid, dtype: torch.dtype, device: torch.device) -> tuple[list[Tensor], Tensor]:
    """The eigenvectors of -∇² along each axis in `dtype`, and its eigenvalues in float64."""
    from scorestab.integrators.sparse_matrices import face_slopes

    bases, k_squared = [], torch.zeros((), dtype=torch.float64)
    for axis, dim in enumerate(grid.dims):
        difference = face_slopes(grid, axis).toarray()
        values, vectors = map(torch.from_numpy, np.linalg.eigh(difference.T @ difference))
        bases.append(vectors.to(device, dtype))
        k_squared = k_squared + along(values, dim)
    return bases, k_squared.to(device)


def _rate(problem: Problem, u0: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the explicit time derivative, on a grid whose boundaries the matrices can hold."""
    grid = require_grid(problem.grid, "Convex splitting")
    allowed = {"periodic"} if grid.centring == "node" else {"periodic", "wall"}
    if any(side.kind not in allowed for pair in grid.sides for side in pair):
        raise NotApplicableError("Convex splitting needs periodic axes, or cells between walls.")
    rate = timed_tendency(lambda equation, u, grid: equation.tendency(u, grid), problem, u0)
    return lambda u: rate(u, 0.0)
