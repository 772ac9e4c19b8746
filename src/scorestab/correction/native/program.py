"""A whole correction as C: its stabilizers and its guard, traced, and driver.c to call them.

The traced functions do all of the arithmetic. The driver is a template, written by hand, that
counts the steps, owns the memory, and copies from and to the caller's array.

Throughout, `initial` is one sample's initial condition with its fixed fields as further channels.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib.resources import files
from itertools import groupby
from typing import Any, NamedTuple

import jinja2
import torch
from torch import Tensor

from scorestab.codegen.errors import Untraceable
from scorestab.codegen.expressions import DOUBLE, literal
from scorestab.codegen.program import Program
from scorestab.codegen.source import TranslationUnit
from scorestab.codegen.tensors import c_type, parts
from scorestab.codegen.tracer import trace
from scorestab.correction.findings import MARGIN
from scorestab.correction.guard import Guard
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations import Equation
from scorestab.equations.fixed import MASK, fillers, has_obstacles
from scorestab.grid import MAX_POINTS
from scorestab.problem import Problem, State
from scorestab.problem.setting import split_fixed_channels
from scorestab.stabilizers import ScoreStep, Stabilizer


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
        spec: The correction.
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
    for n, group in enumerate(_groups_of(spec)):
        program = _trace_group(group, problem, [u, u, *steady], any_extent)
        unit.add(f"group{n}", program, steady=program.arguments[2 : 2 + len(steady)])
    unit.add("measure", trace(partial(_measure, spec.guard), [u], any_extent))
    if exported and equation.positive_quantities(u):
        unit.add("least", trace(partial(_least_positive, equation), [u], any_extent))
    return unit


def _trace_group(
    group: StabilizerGroup, problem: Problem, inputs: list[Tensor], any_extent: bool
) -> Program:
    try:
        program = trace(partial(group.apply, problem), inputs, any_extent)
    except Untraceable as error:
        raise Untraceable(f"{_culprit(group, problem, inputs)} uses {error}") from error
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


def _measure(guard: Guard, u: Tensor) -> list[Tensor]:
    """Each guarded quantity's peak and sum of squares, and then each field's excess roughness."""
    magnitudes = [values.abs() for _, values in guard.measured(u).values()]
    measures = []
    for magnitude in magnitudes:
        measures += [magnitude.amax(), magnitude.square().sum()]
    measures += [excess.amax() for excess in guard.excess_roughness(u).values()]
    return [torch.stack(measures)]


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
    }


def short_stamp(stamp: bytes) -> int:
    """The part of a corrector's stamp that a run in C saves."""
    return int.from_bytes(stamp[:8])


def driver(name: str, variables: dict[str, Any], exported: bool) -> tuple[str, str]:
    """The driver's header and code, with the entry points for a C solver or else for Python."""
    variables = variables | {"name": name, "exported": exported}
    return rendered(__package__, "driver.h", variables), rendered(
        __package__, "driver.c", variables
    )


def rendered(package: str, template: str, variables: dict[str, Any]) -> str:
    """One of a package's Jinja templates, filled in. Its @ and ^ are left to `with_prefix`."""
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    text = files(package).joinpath(template).read_text(encoding="utf-8")
    return environment.from_string(text).render(variables)
