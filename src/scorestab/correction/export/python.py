"""A corrector as one Python module, which has its C inside and needs NumPy and a compiler."""

import json
import keyword
import sys
import textwrap
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from scorestab._util import files
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.runtime import PREFIX
from scorestab.codegen.source import PRELUDE, TranslationUnit, with_prefix
from scorestab.correction.corrector import Corrector, known_stamps, spec_of
from scorestab.correction.description import when_to_call
from scorestab.correction.export.bundle import bundled
from scorestab.correction.export.generated import GeneratedCode, describe_meshes, generated_code
from scorestab.correction.export.standalone.corrector import ExportedCorrector
from scorestab.correction.export.standalone.inputs import describe_grids
from scorestab.correction.export.standalone.meshes import packed
from scorestab.correction.export.standalone.settings import Settings
from scorestab.correction.native import program
from scorestab.correction.native.example import example
from scorestab.correction.native.meshes import setup
from scorestab.correction.native.meshes.stand_in import on_stand_in
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.fixed import MASK, fillers, has_obstacles
from scorestab.errors import InputError
from scorestab.grid import Mesh
from scorestab.networks.base import ORDERS
from scorestab.problem import value_of
from scorestab.problem.setting import split_fixed_channels
from scorestab.stabilizers import Restart

# Each text that may come from the user, or from a corrector's file, goes in as a string literal.
_MODULE = """\
{docstring}

{code}

# ---- This corrector.

_SETTINGS = {settings}

_C_SOURCE = {source}

_MESH = {mesh}

_corrector = ExportedCorrector.from_text(_SETTINGS, _C_SOURCE, _MESH)
start, resume, on = _corrector.start, _corrector.resume, _corrector.on
needs_solver, fitted_arguments = _corrector.needs_solver, _corrector.fitted_arguments

__all__ = ["InputError", "fitted_arguments", "needs_solver", "on", "resume", "start"]
"""
_LINE_LENGTH = 100  # of the module's docstring

_FunctionOfAState = Callable[[CorrectionSpec, Tensor], dict[str, Tensor]]


def paths(out: Path) -> list[Path]:
    """The file that `export` writes. A name under which it could not be imported is refused."""
    if not out.stem.isidentifier() or keyword.iskeyword(out.stem):
        raise InputError(
            f"Python cannot import {out.name}. Choose a name of letters, digits and _, which does "
            "not begin with a digit and is no keyword."
        )
    if out.stem in (*sys.stdlib_module_names, "numpy", "scorestab"):
        raise InputError(f"{out.name} would hide the module {out.stem}. Choose another name.")
    return [out]


def export(corrector: Corrector, out: Path) -> str:
    """Write the module, and return what its user needs to know. Its docstring says the same."""
    adjustable = [name for name in corrector.score.ranges if _is_adjustable(corrector, name)]
    # If a run may choose any value, the C takes one input for each range: the value's place in it.
    range_inputs = len(corrector.score.ranges) if adjustable else 0
    code = generated_code(corrector, partial(_traced, range_inputs=range_inputs))
    settings = _settings(corrector, code, adjustable)
    instructions = _instructions(out.stem, corrector, settings)
    about = "A scorestab corrector. It needs NumPy and, when it is first imported, a C compiler."
    lines = [about, "", *(textwrap.fill(line, _LINE_LENGTH) for line in instructions), ""]
    domain = corrector.problem.grid
    text = _MODULE.format(
        docstring=_literal("\n".join(lines)),
        code=bundled(ExportedCorrector.__module__),
        settings=_literal(json.dumps(settings._asdict(), indent=1)),
        source=_literal(_c_source(corrector, code, range_inputs)),
        mesh=_literal(packed(domain.points, domain.cells)) if isinstance(domain, Mesh) else None,
    )
    files.write(out, text)
    return "\n".join(instructions)


def _literal(text: str) -> str:
    """A Python literal for any text, which keeps its lines."""
    escapes = {"\\": "\\\\", "'": "\\'", "\n": "\n"}
    for character in set(text) - set(escapes):
        escapes[character] = repr(character)[1:-1]
    return f"'''{text.translate(str.maketrans(escapes))}'''"


def _is_adjustable(corrector: Corrector, name: str) -> bool:
    """Whether a number with a range reaches the C only as one of the network's conditions.

    A run can then choose it. One that a filter or an invariant uses is a constant in the C, which
    shows as a difference between the code for two of its values.
    """
    value, value_range = value_of(corrector.problem, name), corrector.score.ranges[name]
    far_end = value_range.low if value_range.share(value) > 0.5 else value_range.high

    def traced(version: Corrector) -> TranslationUnit:
        spec = spec_of(version)
        spec = on_stand_in(spec) if program.is_on_a_mesh(spec) else spec
        return _traced(spec, example(spec.problem), False, len(corrector.score.ranges))

    try:
        here, there = traced(corrector), traced(corrector.on(None, **{name: far_end}))
    except Untraceable:
        return False
    return here.text() == there.text() and here.constants_text() == there.constants_text()


def _traced(
    spec: CorrectionSpec, initial: Tensor, any_extent: bool, range_inputs: int
) -> TranslationUnit:
    """The C of the correction, and of the measurements that the module's warnings quote."""
    unit = program.traced(spec, initial, any_extent=any_extent, shares=range_inputs)
    _, u = split_fixed_channels(spec.problem, initial)
    for name in _functions_of_a_state(spec, u):
        function = partial(_as_one_array, _FUNCTIONS_OF_A_STATE[name])
        unit.add(f"traced_{name}", program.trace_on(spec, function, [u], any_extent))
    return unit


def _measures(spec: CorrectionSpec, u: Tensor) -> dict[str, Tensor]:
    """Each guarded quantity's peak and sum of squares, and then each field's roughness."""
    guard, sizes = spec.guard, program.sizes_of(spec, u)
    measures = {f"size of {name}": torch.stack(pair) for name, pair in sizes.items()}
    roughness = guard.roughness(u) if guard.roughest else {}
    return measures | {f"roughness of {name}": roughness[name][0] for name in guard.roughest}


_FUNCTIONS_OF_A_STATE: dict[str, _FunctionOfAState] = {
    "measures_of": _measures,
    "positive_in": lambda spec, u: spec.problem.equation.positive_quantities(u),
    "doubts_about": lambda spec, u: spec.guard.doubts(u) if spec.guard.doubts else {},
}


def _functions_of_a_state(spec: CorrectionSpec, u: Tensor) -> list[str]:
    """The names of the functions that `standalone/checks.py` calls. Empty ones are left out."""
    return [name for name, function in _FUNCTIONS_OF_A_STATE.items() if function(spec, u)]


def _as_one_array(function: _FunctionOfAState, spec: CorrectionSpec, u: Tensor) -> list[Tensor]:
    return [torch.cat([values.double() for values in function(spec, u).values()])]


def _c_source(corrector: Corrector, code: GeneratedCode, range_inputs: int) -> str:
    """All the module's C: the traced functions, their driver, and `entry_points.c`."""
    spec, initial = spec_of(corrector), example(corrector.problem)
    _, u = split_fixed_channels(spec.problem, initial)
    variables = program.template_variables(spec, initial) | code.extent
    variables["shares"] = range_inputs
    variables["functions_of_a_state"] = _functions_of_a_state(spec, u)
    header, driver = program.driver(PREFIX, variables, exported=False)
    entry_points = program.rendered(
        f"{__package__}.standalone", "entry_points.c", variables | {"name": PREFIX}
    )
    parts = [header, PRELUDE, code.functions, driver, code.constants, entry_points]
    return with_prefix("\n".join(parts), PREFIX)


def _settings(corrector: Corrector, code: GeneratedCode, adjustable: list[str]) -> Settings:
    spec, problem, ranges = spec_of(corrector), corrector.problem, corrector.score.ranges
    guard, equation = spec.guard, problem.equation
    _, u = split_fixed_channels(problem, example(problem))
    measured = guard.measured(u)
    return Settings(
        points=list(problem.grid.shape),
        centring=problem.grid.centring if program.is_on_a_mesh(spec) else None,
        least_points=code.extent.get("least"),
        patch=spec.patch,
        channels=equation.channels,
        is_complex=equation.complex,
        dt=problem.dt,
        interval=spec.interval,
        needs_solver=corrector.needs_solver,
        fitted_arguments=corrector.fitted_arguments,
        fixed_peaks=guard.fixed_peaks,
        mask=MASK if has_obstacles(equation) else None,
        fillers=fillers(equation),
        positive=list(equation.positive_quantities(u)),
        limits={name: list(limits) for name, (limits, _) in measured.items()},
        values_a_cell={name: x.numel() / u[0, 0].numel() for name, (_, x) in measured.items()},
        orders=list(ORDERS),
        roughest=guard.roughest,
        allowed_roughness=guard.allowed_roughness,
        doubts=list(guard.doubts(u)) if guard.doubts else [],
        ranges={name: asdict(value_range) for name, value_range in ranges.items()},
        values={name: float(value_of(problem, name)) for name in ranges},
        adjustable=adjustable,
        stamps=[stamp.hex() for stamp in known_stamps(corrector)],
    )


def _instructions(name: str, corrector: Corrector, settings: Settings) -> list[str]:
    fields = ", ".join(f"{field!r}: ..." for field in settings.fixed_peaks)
    arguments = f"u0, fixed={{{fields}}}" if fields else "u0"
    loop = "correct(step(u))" if corrector.needs_solver else "correct(u)"
    lines = [
        f"Import {name}, and begin a run with correct = {name}.start({arguments}).",
        f"The loop is u = {loop}.",
        *when_to_call(corrector, "`correct`"),
        *_which_domains(corrector, settings),
    ]
    for number, value_range in corrector.score.ranges.items():
        remedy = (
            f"use {name}.on({number}=...).start"
            if number in settings.adjustable
            else "export again"
        )
        lines.append(
            f"It is set for {number} = {settings.values[number]:g}. For another value from "
            f"{value_range.low:g} to {value_range.high:g}, {remedy}."
        )
    for part in corrector.stabilizers:
        if isinstance(part, Restart):
            lines.append(f"Restart a multi-level solver after every {part.every} calls.")
    return lines


def _which_domains(corrector: Corrector, settings: Settings) -> list[str]:
    """Sentences on the grids or the meshes that the module takes."""
    channels, domain = f"{settings.channels} channel(s)", corrector.problem.grid
    if isinstance(domain, Mesh):
        return [
            describe_meshes(setup.variables(spec_of(corrector))),
            f"It is set for {channels} on {domain}. For another, add mesh=(points, cells).",
        ]
    spacing = " × ".join(f"{dx:.6g}" for dx in domain.spacing)
    return [f"It takes {channels} on {describe_grids(settings)}, at the spacing {spacing}."]
