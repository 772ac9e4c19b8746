"""A corrector as a C file, its header, and a Fortran module."""

import re
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from scorestab._util import files
from scorestab.codegen import extents
from scorestab.codegen.build import NoCompilerError
from scorestab.codegen.operations import Untraceable
from scorestab.codegen.source import PRELUDE, TranslationUnit
from scorestab.correction.corrector import Corrector, known_stamps, spec_of
from scorestab.correction.native import library as native
from scorestab.correction.native import program as in_c
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.fixed import MASK
from scorestab.errors import InputError
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import cleaned, packed, with_fixed
from scorestab.stabilizers import Restart, RobertAsselinWilliams

Code = tuple[TranslationUnit, str, dict[str, int]]
"""The functions, their text, and what the templates need to know of their extent."""

_LEAST_EXTENT = 12  # a block of sums spans up to this many points
_LONGEST_NAME = 24  # for Fortran's lines
_TAKEN = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|inline"
    "|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|union"
    "|unsigned|void|volatile|while|bool|class|new|delete|template|this|main|math|string|std(def|int|lib|io)"
    "|(a?(sin|cos|tan)h?|exp|log|pow|sqrt|erf|gamma|[jy][01n]|round|floor|ceil|nan|fabs)[fl]?|abs|div"
    "|free|exit|index|random|rand|system|time|select|c"
)


def paths(out: Path) -> list[Path]:
    """The files that `export` writes, if the name will do."""
    if not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{0,{_LONGEST_NAME - 1}}}", out.stem):
        raise InputError(
            f"The functions are named after {out.name}, so its name must be a letter and then "
            f"letters, digits or _, {_LONGEST_NAME} at most."
        )
    if _TAKEN.fullmatch(out.stem.lower()):
        raise InputError(
            f"'{out.stem}' already means something in the C code. Choose another name."
        )
    return [out, out.with_suffix(".h"), out.with_suffix(".f90")]


def export(corrector: Corrector, out: Path) -> str:
    """Write the files, and return what their user needs to know."""
    name, rule, example = out.stem, spec_of(corrector), _example(corrector.problem)
    if any(isinstance(s, RobertAsselinWilliams) for s in rule.stabilizers):
        raise InputError(
            "RobertAsselinWilliams cannot be exported: it works on the solver's history."
        )
    try:
        _check_against_pytorch(rule, example)
        source, code, extent = _for_any_extent(corrector) or _for_its_grid(rule, example)
    except Untraceable as error:
        raise InputError(f"This corrector cannot be exported to C: {error}.") from error
    known = in_c.facts(rule, example) | extent
    known["restarts"] = [int(s.every) for s in rule.stabilizers if isinstance(s, Restart)]
    stamps = set(map(in_c.short_stamp, known_stamps(corrector)))
    known["earlier_digests"] = sorted(stamps - {known["digest"]})
    header, driver = (
        in_c.rendered("correction.native", f"driver.{x}", name=name, exported=True, **known)
        for x in "hc"
    )
    parts = [f'#include "{name}.h"\n', PRELUDE, source.constants_text(), code, driver]
    fortran = in_c.rendered("correction.export", "module.f90", name=name, **known)
    for path, text in zip(paths(out), ("\n".join(parts), header, fortran), strict=True):
        files.write(path, in_c.named(text, name))
    return _instructions(name, known, corrector.problem)


def _check_against_pytorch(rule: CorrectionSpec, example: Tensor) -> None:
    try:
        native.compiled(rule, example)
    except NoCompilerError as error:
        warnings.warn(f"The C was not checked against PyTorch: {error}.", stacklevel=3)


def _for_its_grid(rule: CorrectionSpec, example: Tensor) -> Code:
    source = in_c.traced(rule, example, checks_start=True)
    return source, source.text(), {}


def _for_any_extent(corrector: Corrector) -> Code | None:
    rule, grid = spec_of(corrector), corrector.problem.grid
    least = max(_LEAST_EXTENT * rule.unit, *(1 + (s._reach() or 0) for s in rule.stabilizers))
    # Code for any extent would refuse a grid that is small or uneven, even the corrector's own.
    if not corrector.local or any(n < least or n % rule.unit for n in grid.points):
        return None
    sources: list[TranslationUnit] = []

    def code(points: tuple[int, ...]) -> str:
        moved = corrector.on(grid.with_points(points, same_spacing=True))
        example = _example(moved.problem)
        sources.append(in_c.traced(spec_of(moved), example, checks_start=True, any_extent=True))
        for old, new in zip(sources[0].constants, sources[-1].constants, strict=False):
            if old.shape != new.shape or not np.allclose(old, new, rtol=1e-6, atol=0):
                raise Untraceable("constants that depend on the extent")
        return sources[-1].text()

    try:
        text = extents.generalised(code, grid.ndim, rule.unit)
    except Untraceable:
        return None
    halo = -1 if rule.halo is None else rule.halo
    return sources[0], text, {"any_extent": True, "unit": rule.unit, "least": least, "halo": halo}


def _example(problem: Problem) -> Tensor:
    """A smooth start with no symmetry, whose vectors are too small to drain a pressure."""
    dtype = torch.complex128 if problem.equation.complex else torch.float64
    turns = sum(
        (axis + 1) * (x - x.min()) / length
        for axis, (x, length) in enumerate(
            zip(problem.grid.coordinates(), problem.grid.length, strict=True)
        )
    )
    channels = torch.arange(problem.shape[0]).view(-1, *[1] * problem.grid.ndim)
    angle = 2 * torch.pi * turns + channels
    u = 0.3 + 0.05 * (angle.sin() + (2 * angle + 1).cos())
    for vector in problem.equation.vectors:
        u[list(vector)] *= 0.1
    u = (u * (1j * angle).exp() if problem.equation.complex else u)[None].to(dtype)
    wave = (angle[None, :1] + 2).sin()
    fixed = {
        n: (wave < 0.9).double() if n == MASK else 0.8 + 0.2 * wave for n in problem.equation.fixed
    }
    problem = with_fixed(problem, fixed)
    return packed(problem, cleaned(problem, u))


def _instructions(name: str, known: dict, problem: Problem) -> str:
    lines = [f"Call {name}_start once, and {name}_correct after every step of dt = {known['dt']}."]
    if fixed := problem.equation.fixed:
        lines.append(
            f"Start with {name}_start_fixed, and the fields in this order: {', '.join(fixed)}."
        )
    if known.get("any_extent"):
        lines.append(f"It takes any extent of {known['least']} points or more, at its own spacing.")
    else:
        lines.append(f"It takes {' × '.join(map(str, known['points']))} points.")
    if known.get("unit", 1) > 1:
        lines.append(
            f"Extents, and the places where blocks begin, are multiples of {known['unit']}."
        )
    if known["halo"] >= 0:
        lines.append(f"A block of a decomposed domain needs a halo of {known['halo']} cells.")
    lines += [f"Restart a multi-level solver after every {n} calls." for n in known["restarts"]]
    return "\n".join([*lines, "For speed, compile with -O3 -march=native -fno-math-errno."])
