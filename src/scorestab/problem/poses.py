"""Turning a mesh over, so that training sees its solutions from several sides."""

from dataclasses import replace

import numpy as np

from scorestab.grid import Mesh
from scorestab.grid.boundaries import AXES
from scorestab.problem.problem import Problem


def in_random_pose(problem: Problem, rng: np.random.Generator) -> Problem:
    """The problem on a random image of its mesh, on which the same values are a solution too.

    The images are those of the equation's symmetries. A grid is returned as it is, since its images
    move the values instead. So is a mesh under vectors, whose components would change.
    """
    mesh, symmetries = problem.grid, problem.equation.symmetries
    if not isinstance(mesh, Mesh) or problem.equation.vectors:
        return problem
    for axis in range(mesh.ndim):
        if f"mirror_{AXES[axis]}" in symmetries and rng.uniform() < 0.5:
            mesh = mesh.mirrored(axis)
    if "swap_xy" in symmetries and mesh.ndim > 1 and rng.uniform() < 0.5:
        mesh = mesh.swapped()
    return replace(problem, grid=mesh)
