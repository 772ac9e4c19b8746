"""The traced part of an exported corrector's C, for its own grid or else for any extent."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorestab.codegen import extents
from scorestab.codegen.errors import NoCompilerError, Untraceable
from scorestab.codegen.source import TranslationUnit
from scorestab.correction.corrector import Corrector, spec_of
from scorestab.correction.native.library import checked_library
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.fixed import MASK
from scorestab.errors import InputError
from scorestab.problem import Problem
from scorestab.problem.setting import Setting, append_fixed_channels
from scorestab.stabilizers import RobertAsselinWilliams
from scorestab.stabilizers.base import reach_of

_LEAST_PATCHES = 12  # along each axis, since a product's block of sums spans up to this many

Tracing = Callable[[CorrectionSpec, Tensor, bool], TranslationUnit]
"""Traces a correction on an example. The last argument asks for loops that suit any extent."""


class GeneratedCode(NamedTuple):
    """The traced part of an exported file.

    Attributes:
        constants: The C of its tables.
        functions: The C of its functions.
        extent: The templates' variables that say which grids it takes, if not just its own.
    """

    constants: str
    functions: str
    extent: dict[str, int]


def generated_code(corrector: Corrector, tracing: Tracing) -> GeneratedCode:
    """Check that the corrector's C gives PyTorch's answer, and trace it for export.

    Raises:
        InputError: A part of the corrector has no form in C.
    """
    spec, initial = spec_of(corrector), example(corrector.problem)
    if any(isinstance(part, RobertAsselinWilliams) for part in spec.stabilizers):
        raise InputError(
            "RobertAsselinWilliams cannot be exported: it works on the solver's history."
        )
    try:
        _check_against_pytorch(spec, initial)
        return _for_any_extent(corrector, spec, tracing) or _as_text(tracing(spec, initial, False))
    except Untraceable as error:
        raise InputError(f"This corrector cannot be exported to C: {error}.") from error


def _check_against_pytorch(spec: CorrectionSpec, initial: Tensor) -> None:
    try:
        checked_library(spec, initial)
    except NoCompilerError as error:
        warnings.warn(f"The C was not checked against PyTorch: {error}.", stacklevel=3)


def _as_text(unit: TranslationUnit) -> GeneratedCode:
    return GeneratedCode(unit.constants_text(), unit.text(), {})


def _for_any_extent(
    corrector: Corrector, spec: CorrectionSpec, tracing: Tracing
) -> GeneratedCode | None:
    """Code that takes its grid's extent at run time, if the corrector allows that."""
    grid = corrector.problem.grid
    widest_reach = max(reach_of(stabilizer) or 0 for stabilizer in spec.stabilizers)
    least = max(_LEAST_PATCHES * spec.patch, widest_reach + 1)
    # Code for any extent would refuse a grid that is small or uneven, even the corrector's own.
    if not corrector.local or any(n < least or n % spec.patch for n in grid.points):
        return None
    units: list[TranslationUnit] = []

    def code_for(points: tuple[int, ...]) -> str:
        moved = corrector.on(grid.with_points(points, same_spacing=True))
        units.append(tracing(spec_of(moved), example(moved.problem), True))
        for first, latest in zip(units[0].constants, units[-1].constants, strict=False):
            if first.shape != latest.shape or not np.allclose(first, latest, rtol=1e-6, atol=0):
                raise Untraceable("constants that depend on the extent")
        return units[-1].text()

    try:
        functions = extents.generalised(code_for, grid.ndim, spec.patch)
    except Untraceable:
        return None
    halo = -1 if spec.halo is None else spec.halo
    extent = {"any_extent": True, "patch": spec.patch, "least": least, "halo": halo}
    return GeneratedCode(units[0].constants_text(), functions, extent)


def example(problem: Problem) -> Tensor:
    """One initial condition on which to trace, with any fixed fields as further channels.

    It is smooth and positive, and has no symmetry that could hide a wrong index.
    """
    grid, equation = problem.grid, problem.equation
    turns = sum(
        (axis + 1) * (x - x.min()) / length
        for axis, (x, length) in enumerate(zip(grid.coordinates(), grid.length, strict=True))
    )
    phases = torch.arange(equation.channels).view(-1, *[1] * grid.ndim)
    angle = 2 * torch.pi * turns + phases
    u = 0.3 + 0.05 * (angle.sin() + (2 * angle + 1).cos())
    for vector in equation.vectors:
        u[list(vector)] *= 0.1  # or else the kinetic energy could leave a negative pressure
    u = (u * (1j * angle).exp()).to(torch.complex128) if equation.complex else u.double()

    wave = (angle[None, :1] + 2).sin()
    mask, coefficient = (wave < 0.9).double(), 0.8 + 0.2 * wave
    setting = Setting(fixed={n: mask if n == MASK else coefficient for n in equation.fixed})
    return append_fixed_channels(setting.attach(problem), setting.prepare(problem, u[None]))
