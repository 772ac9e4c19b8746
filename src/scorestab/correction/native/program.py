"""A whole correction as C: its stabilizers and its guard, traced, and driver.c to call them.

The traced functions do all of the arithmetic. The driver is a template, written by hand, that
counts the steps, owns the memory, and copies from and to the caller's array.

Throughout, `initial` is one sample's initial condition with its fixed fields as further channels.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib.resources import files
from itertools import groupby
from typing import Any, NamedTuple

import jinja2
import torch
from torch import Tensor

from scorestab.codegen import extents
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.expressions import DOUBLE, literal
from scorestab.codegen.program import Program
from scorestab.codegen.source import TranslationUnit
from scorestab.codegen.tensors import c_type, parts
from scorestab.codegen.tracer import trace
from scorestab.correction.findings import MARGIN
from scorestab.correction.native.example import example
from scorestab.correction.native.meshes import setup, stand_in
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations import Equation
from scorestab.equations.fixed import MASK, fillers, has_obstacles
from scorestab.grid import MAX_POINTS, Grid
from scorestab.problem import Problem, State
from scorestab.problem.setting import split_fixed_channels
from scorestab.stabilizers import ScoreStep, Stabilizer

Tracing = Callable[[CorrectionSpec, Tensor, bool], TranslationUnit]
"""Traces a correction on an example. The last argument asks for loops that suit any extent."""


class StabilizerGroup(NamedTuple):
    """Consecutive stabilizers that act at the same steps, and so become one C function."""

    every: int
    stabilizers: list[Stabilizer]

    @property
    def has_network(self) -> bool:
        """Whether the group uses the network, and so gives a new `previous` too."""
        return any(isinstance(stabilizer, ScoreStep) for stabilizer in self.stabilizers)

    def apply(
        self,
        problem: Problem,
        u: Tensor,
        previous: Tensor,
        initial: Tensor,
        shares: Tensor | None = None,
    ) -> Sequence[Tensor]:
        """Bind the stabilizers and apply them. Both are traced, so the C holds for any run."""
        problem, u0 = split_fixed_channels(problem, initial)
        state = State(u, previous)
        for stabilizer in self.stabilizers:
            if shares is not None and isinstance(stabilizer, ScoreStep):
                stabilizer = replace(stabilizer, denoiser=stabilizer.denoiser.with_shares(shares))
            state = stabilizer.bind(problem, u0)(state)
        return (state.u, state.previous) if self.has_network else (state.u,)


def _groups_of(spec: CorrectionSpec) -> list[StabilizerGroup]:
    by_interval = groupby(spec.stabilizers, lambda stabilizer: stabilizer.every)
    return [StabilizerGroup(every, list(stabilizers)) for every, stabilizers in by_interval]


def traced(
    spec: CorrectionSpec,
    initial: Tensor,
    exported: bool = False,
    any_extent: bool = False,
    shares: int = 0,
) -> TranslationUnit:
    """The functions that driver.c calls: `group0`, `group1` …, `measure` and perhaps `least`.

    Args:
        spec: The correction, on a grid or on a stand-in for a mesh.
        initial: The example on which to trace.
        exported: Add the test of an initial condition's positivity, which Python does itself.
        any_extent: Write loops that `extents.generalised` can free from this grid.
        shares: How many ranges the network has, if each run is to say where in them it lies.
    """
    problem, equation = spec.problem, spec.problem.equation
    u = split_fixed_channels(problem, initial)[1].clone()
    if u.is_complex() and equation.fixed:
        raise Untraceable("a complex state with fixed fields")
    unit = TranslationUnit()
    steady = [initial, torch.zeros(shares)] if shares else [initial]
    for n in range(len(_groups_of(spec))):
        program = _trace_group(spec, n, [u, u, *steady], any_extent)
        lasting = len(steady) + len(stand_in.arrays_of(spec))
        unit.add(f"group{n}", program, steady=program.arguments[2 : 2 + lasting])
    unit.add("measure", trace_on(spec, _measure, [u], any_extent))
    if exported and equation.positive_quantities(u):
        unit.add("least", trace(partial(_least_positive, equation), [u], any_extent))
    return unit


def traced_for_any_mesh(
    spec: CorrectionSpec, tracing: Tracing, dtype: torch.dtype
) -> tuple[TranslationUnit, str]:
    """A unit that has the constants, and the text of its functions for a mesh of any size."""

    def unit_for(sizes: Sequence[int]) -> TranslationUnit:
        made_up = stand_in.on_stand_in(spec, sizes)
        return tracing(made_up, example(made_up.problem).to(dtype), True)

    return extents.generalised_unit(unit_for, spec.problem.grid.ndim, spec.patch, stand_in.COUNTS)


def is_on_a_mesh(spec: CorrectionSpec) -> bool:
    """Whether the correction's C takes a mesh's arrays at its start."""
    return not isinstance(spec.problem.grid, Grid)


def trace_on(
    spec: CorrectionSpec,
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    any_extent: bool = False,
) -> Program:
    """Trace `function(spec, *inputs)`. In the C, any arrays of a mesh follow those inputs."""

    def with_arrays(*tensors: Tensor) -> Sequence[Tensor]:
        count = len(inputs)
        return function(stand_in.with_arrays(spec, tensors[count:]), *tensors[:count])

    return trace(with_arrays, [*inputs, *stand_in.arrays_of(spec).values()], any_extent)


def _trace_group(spec: CorrectionSpec, n: int, inputs: list[Tensor], any_extent: bool) -> Program:
    def apply(spec: CorrectionSpec, *tensors: Tensor) -> Sequence[Tensor]:
        return _groups_of(spec)[n].apply(spec.problem, *tensors)

    try:
        program = trace_on(spec, apply, inputs, any_extent)
    except Untraceable as error:
        culprit = _culprit(_groups_of(spec)[n], spec.problem, inputs)
        raise Untraceable(f"{culprit} uses {error}") from error
    if program.conditions:
        raise Untraceable("a stabilizer has a branch that only PyTorch can take")
    return program


def _culprit(group: StabilizerGroup, problem: Problem, inputs: list[Tensor]) -> str:
    """The name of the first stabilizer of a group that cannot be traced by itself."""
    for stabilizer in group.stabilizers:
        try:
            trace(partial(StabilizerGroup(1, [stabilizer]).apply, problem), inputs)
        except Untraceable:
            return type(stabilizer).__name__
    return "the correction"


def _measure(spec: CorrectionSpec, u: Tensor) -> list[Tensor]:
    """Each guarded quantity's peak and sum of squares, and then each field's excess roughness."""
    measures = [x for pair in sizes_of(spec, u).values() for x in pair]
    measures += [excess.amax() for excess in spec.guard.excess_roughness(u).values()]
    return [torch.stack(measures)]


def sizes_of(spec: CorrectionSpec, u: Tensor) -> dict[str, list[Tensor]]:
    """Each guarded quantity's peak, and its sum of squares weighted by volume."""
    magnitudes = {name: values.abs() for name, (_, values) in spec.guard.measured(u).items()}
    weighted = spec.problem.grid.weighted
    return {name: [x.amax(), weighted(x.square()).sum()] for name, x in magnitudes.items()}


def _least_positive(equation: Equation, u: Tensor) -> list[Tensor]:
    """The least value of any quantity that must be positive."""
    quantities = equation.positive_quantities(u).values()
    return [torch.stack([values.amin() for values in quantities]).amin()]


def template_variables(spec: CorrectionSpec, initial: Tensor) -> dict[str, Any]:
    """What the templates need. All are numbers or C types, so no text of a file becomes code."""
    problem, equation = spec.problem, spec.problem.equation
    _, u = split_fixed_channels(problem, initial)
    measured, cells = spec.guard.measured(u).values(), u[0, 0].numel()
    peaks = [MARGIN * limits.peak for limits, _ in measured]
    squares_a_cell = [(MARGIN * limits.rms) ** 2 * x.numel() / cells for limits, x in measured]
    return {
        "real": c_type(u.dtype),
        "parts": parts(u),
        "channels": u.shape[1],
        "fixed": len(equation.fixed),
        "mask": list(equation.fixed).index(MASK) if has_obstacles(equation) else -1,
        "fillers": fillers(equation),
        "points": list(u.shape[2:]),
        "spacing": [f"{dx:.6g}" for dx in problem.grid.spacing],
        "dt": f"{problem.dt:.6g}",
        "groups": [
            {"every": int(group.every), "has_network": group.has_network}
            for group in _groups_of(spec)
        ],
        "interval": int(spec.interval),
        "peaks": [literal(float(x), DOUBLE) for x in peaks],
        "squares_a_cell": [literal(float(x), DOUBLE) for x in squares_a_cell],
        "shaped": len(spec.guard.roughest),
        "positive": bool(equation.positive_quantities(u)),
        "stamp": short_stamp(spec.stamp),
        "most_points": MAX_POINTS,
        "halo": -1,
        "mesh": setup.variables(spec) if is_on_a_mesh(spec) else None,
    }


def short_stamp(stamp: bytes) -> int:
    """The part of a corrector's stamp that a run in C saves."""
    return int.from_bytes(stamp[:8])


def driver(name: str, variables: dict[str, Any], exported: bool) -> tuple[str, str]:
    """The driver's header and code, with the entry points for a C solver or else for Python."""
    variables = variables | {"name": name, "exported": exported}
    header, code = (rendered(__package__, part, variables) for part in ("driver.h", "driver.c"))
    if mesh := variables["mesh"]:
        code = mesh_set_up(mesh, exported) + code
    return header, code


def mesh_set_up(variables: dict[str, Any], exported: bool) -> str:
    """The C that sets a mesh up, from the variables that `meshes.setup` gives."""
    package, variables = f"{__package__}.meshes", variables | {"exported": exported}
    return "".join(f"{rendered(package, part, variables)}\n" for part in setup.TEMPLATES)


def rendered(package: str, template: str, variables: dict[str, Any]) -> str:
    """One of a package's Jinja templates, filled in. Its @ and ^ are left to `with_prefix`."""
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    text = files(package).joinpath(template).read_text(encoding="utf-8")
    return environment.from_string(text).render(variables)
