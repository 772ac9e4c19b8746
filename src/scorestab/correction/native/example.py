"""A state on which to trace a correction, where the user has given none."""

import torch
from torch import Tensor

from scorestab.equations.fixed import MASK
from scorestab.problem import Problem
from scorestab.problem.setting import Setting, append_fixed_channels


def example(problem: Problem) -> Tensor:
    """One initial condition on which to trace, with any fixed fields as further channels.

    It is smooth and positive, and has no symmetry that could hide a wrong index.
    """
    grid, equation = problem.grid, problem.equation
    turns = sum(
        (axis + 1) * (x - x.min()) / length
        for axis, (x, length) in enumerate(zip(grid.coordinates(), grid.length, strict=True))
    )
    phases = torch.arange(equation.channels).view(-1, *[1] * len(grid.dims))
    angle = 2 * torch.pi * turns + phases
    u = 0.3 + 0.05 * (angle.sin() + (2 * angle + 1).cos())
    for vector in equation.vectors:
        u[list(vector)] *= 0.1  # or else the kinetic energy could leave a negative pressure
    u = (u * (1j * angle).exp()).to(torch.complex128) if equation.complex else u.double()

    wave = (angle[None, :1] + 2).sin()
    mask, coefficient = (wave < 0.9).double(), 0.8 + 0.2 * wave
    setting = Setting(fixed={n: mask if n == MASK else coefficient for n in equation.fixed})
    return append_fixed_channels(setting.attach(problem), setting.prepare(problem, u[None]))
