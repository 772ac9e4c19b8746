"""A corrector as a C file, its header, and a Fortran module."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorestab._util import files
from scorestab.codegen import extents
from scorestab.codegen.errors import NoCompilerError, Untraceable
from scorestab.codegen.source import PRELUDE, TranslationUnit, with_prefix
from scorestab.correction.corrector import Corrector, known_stamps, spec_of
from scorestab.correction.description import when_to_call
from scorestab.correction.native import program
from scorestab.correction.native.library import checked_library
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.fixed import MASK
from scorestab.errors import InputError
from scorestab.problem import Problem
from scorestab.problem.setting import Setting, append_fixed_channels
from scorestab.stabilizers import Restart, RobertAsselinWilliams
from scorestab.stabilizers.base import reach_of

_LEAST_PATCHES = 12  # along each axis, since a product's block of sums spans up to this many
_LONGEST_NAME = 24  # so that Fortran's lines stay within their limit
# Keywords of C and C++, and the names of standard headers and functions.
_RESERVED = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|inline"
    "|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|union"
    "|unsigned|void|volatile|while|bool|class|new|delete|template|this|main|math|string|std(def|int|lib|io)"
    "|(a?(sin|cos|tan)h?|exp|log|pow|sqrt|erf|gamma|[jy][01n]|round|floor|ceil|nan|fabs)[fl]?|abs|div"
    "|free|exit|index|random|rand|system|time|select|c"
)


class _GeneratedCode(NamedTuple):
    """The traced part of an exported file.

    Attributes:
        constants: The C of its tables.
        functions: The C of its functions.
        extent: The templates' variables that say which grids it takes, if not just its own.
    """

    constants: str
    functions: str
    extent: dict[str, int]


def paths(out: Path) -> list[Path]:
    """The C, header and Fortran files that `export` writes. A name that C cannot use is refused."""
    if not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{0,{_LONGEST_NAME - 1}}}", out.stem):
        raise InputError(
            f"The functions are named after {out.name}, so its name must be a letter and then "
            f"letters, digits or _, {_LONGEST_NAME} at most."
        )
    if _RESERVED.fullmatch(out.stem.lower()):
        raise InputError(
            f"'{out.stem}' already means something in the C code. Choose another name."
        )
    return [out, out.with_suffix(".h"), out.with_suffix(".f90")]


def export(corrector: Corrector, out: Path) -> str:
    """Write the files, and return what their user needs to know."""
    name, spec, example = out.stem, spec_of(corrector), _example(corrector.problem)
    if any(isinstance(part, RobertAsselinWilliams) for part in spec.stabilizers):
        raise InputError(
            "RobertAsselinWilliams cannot be exported: it works on the solver's history."
        )
    try:
        _check_against_pytorch(spec, example)
        code = _for_any_extent(corrector, spec) or _for_its_grid(spec, example)
    except Untraceable as error:
        raise InputError(f"This corrector cannot be exported to C: {error}.") from error

    variables = program.template_variables(spec, example) | code.extent
    variables["restarts"] = [int(s.every) for s in spec.stabilizers if isinstance(s, Restart)]
    variables["when_to_call"] = when_to_call(corrector, f"{name}_correct")
    stamps = set(map(program.short_stamp, known_stamps(corrector)))
    variables["earlier_stamps"] = sorted(stamps - {variables["stamp"]})
    header, driver = program.driver(name, variables, exported=True)
    source = "\n".join([f'#include "{name}.h"\n', PRELUDE, code.constants, code.functions, driver])
    fortran = program.rendered(__package__, "module.f90", variables | {"name": name})
    for path, text in zip(paths(out), (source, header, fortran), strict=True):
        files.write(path, with_prefix(text, name))
    return _instructions(name, variables, corrector.problem)


def _check_against_pytorch(spec: CorrectionSpec, example: Tensor) -> None:
    try:
        checked_library(spec, example)
    except NoCompilerError as error:
        warnings.warn(f"The C was not checked against PyTorch: {error}.", stacklevel=3)


def _for_its_grid(spec: CorrectionSpec, example: Tensor) -> _GeneratedCode:
    unit = program.traced(spec, example, exported=True)
    return _GeneratedCode(unit.constants_text(), unit.text(), {})


def _for_any_extent(corrector: Corrector, spec: CorrectionSpec) -> _GeneratedCode | None:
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
        example = _example(moved.problem)
        units.append(program.traced(spec_of(moved), example, exported=True, any_extent=True))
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
    return _GeneratedCode(units[0].constants_text(), functions, extent)


def _example(problem: Problem) -> Tensor:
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


def _instructions(name: str, variables: dict[str, Any], problem: Problem) -> str:
    halo, patch = variables["halo"], variables.get("patch", 1)
    lines = [f"Call {name}_start once.", *variables["when_to_call"]]
    if problem.equation.fixed:
        fields = ", ".join(problem.equation.fixed)
        lines.append(f"Start with {name}_start_fixed, and the fields in this order: {fields}.")
    if variables.get("any_extent"):
        least = variables["least"]
        lines.append(f"It takes any extent of {least} points or more, at its own spacing.")
    else:
        lines.append(f"It takes {' × '.join(map(str, variables['points']))} points.")
    if patch > 1:
        lines.append(f"Extents, and the places where blocks begin, are multiples of {patch}.")
    if halo >= 0:
        lines.append(f"A block of a decomposed domain needs a halo of {halo} cells.")
    lines += [f"Restart a multi-level solver after every {n} calls." for n in variables["restarts"]]
    return "\n".join([*lines, "For speed, compile with -O3 -march=native -fno-math-errno."])
