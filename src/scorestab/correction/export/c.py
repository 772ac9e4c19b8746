"""A corrector as a C file, its header, and a Fortran module."""

import re
from pathlib import Path
from typing import Any

from torch import Tensor

from scorestab._util import files
from scorestab.codegen.source import PRELUDE, TranslationUnit, with_prefix
from scorestab.correction.corrector import Corrector, known_stamps, spec_of
from scorestab.correction.description import when_to_call
from scorestab.correction.export.generated import describe_meshes, generated_code
from scorestab.correction.native import program
from scorestab.correction.native.example import example
from scorestab.correction.spec import CorrectionSpec
from scorestab.errors import InputError
from scorestab.problem import Problem
from scorestab.stabilizers import Restart

_LONGEST_NAME = 24  # so that Fortran's lines stay within their limit
# Keywords of C and C++, and the names of standard headers and functions.
_RESERVED = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|inline"
    "|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|union"
    "|unsigned|void|volatile|while|bool|class|new|delete|template|this|main|math|string|std(def|int|lib|io)"
    "|(a?(sin|cos|tan)h?|exp|log|pow|sqrt|erf|gamma|[jy][01n]|round|floor|ceil|nan|fabs)[fl]?|abs|div"
    "|free|exit|index|random|rand|system|time|select|c"
)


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
    name, spec, code = out.stem, spec_of(corrector), generated_code(corrector, _traced)
    variables = program.template_variables(spec, example(corrector.problem)) | code.extent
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


def _traced(spec: CorrectionSpec, initial: Tensor, any_extent: bool) -> TranslationUnit:
    return program.traced(spec, initial, exported=True, any_extent=any_extent)


def _instructions(name: str, variables: dict[str, Any], problem: Problem) -> str:
    halo, patch = variables["halo"], variables.get("patch", 1)
    lines = [f"Call {name}_start once.", *variables["when_to_call"]]
    if problem.equation.fixed:
        fields = ", ".join(problem.equation.fixed)
        lines.append(f"Start with {name}_start_fixed, and the fields in this order: {fields}.")
    if mesh := variables["mesh"]:
        lines.append(describe_meshes(mesh))
        lines.append("The start takes the mesh's arrays, and gives a message. Print that.")
    elif variables.get("any_extent"):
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
