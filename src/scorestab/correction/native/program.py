"""A whole correction as C: its stabilizers and its guard, traced, round `driver.c`."""

from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from itertools import groupby
from typing import Any, NamedTuple

import jinja2
import torch
from torch import Tensor

from scorestab.codegen.expressions import DOUBLE, literal
from scorestab.codegen.operations import Untraceable, c_type
from scorestab.codegen.source import TranslationUnit
from scorestab.codegen.tracer import trace
from scorestab.correction.limits import MARGIN
from scorestab.correction.spec import CorrectionSpec
from scorestab.equations.fixed import MASK, fillers
from scorestab.grid import MAX_POINTS
from scorestab.problem import Problem, State
from scorestab.problem.fixed_fields import unpacked
from scorestab.stabilizers import ScoreStep, Stabilizer


class StabilizerGroup(NamedTuple):
    """Stabilizers that act together."""

    every: int
    stabilizers: list[Stabilizer]

    @property
    def remembers(self) -> bool:
        return any(isinstance(stabilizer, ScoreStep) for stabilizer in self.stabilizers)

    def apply(
        self, problem: Problem, u: Tensor, previous: Tensor, start: Tensor
    ) -> Sequence[Tensor]:
        state, (problem, u0) = State(u, previous), unpacked(problem, start)
        for stabilizer in self.stabilizers:
            state = stabilizer.bind(problem, u0)(state)
        return (state.u, state.previous) if self.remembers else (state.u,)


def _stages_of(rule: CorrectionSpec) -> list[StabilizerGroup]:
    return [
        StabilizerGroup(every, list(group))
        for every, group in groupby(rule.stabilizers, lambda s: s.every)
    ]


def traced(
    rule: CorrectionSpec, start: Tensor, checks_start: bool = False, any_extent: bool = False
) -> TranslationUnit:
    """For runs like that from `start`, which is one sample with its fixed fields packed."""
    source, problem, program_of = (
        TranslationUnit(),
        rule.problem,
        partial(trace, any_extent=any_extent),
    )
    example = unpacked(problem, start)[1].clone()
    if example.is_complex() and problem.equation.fixed:
        raise Untraceable("a complex state with fixed fields")
    for n, stage in enumerate(_stages_of(rule)):
        try:
            program = program_of(partial(stage.apply, problem), [example, example, start])
        except Untraceable as error:
            raise Untraceable(
                f"{_culprit(stage, problem, [example, example, start])} uses {error}"
            ) from error
        if program.conditions:
            raise Untraceable("a stabilizer has a branch that only PyTorch can take")
        source.add(f"stage{n}", program, steady=program.arguments[2:3])

    def measure(u: Tensor) -> list[Tensor]:
        sizes = [values.abs() for _, values in rule.guard.measured(u).values()]
        ranges = [x for size in sizes for x in (size.amax(), size.square().sum())]
        excesses = [excess.amax() for excess in rule.guard.excess_roughness(u).values()]
        return [torch.stack([*ranges, *excesses])]

    def least(u: Tensor) -> list[Tensor]:
        quantities = problem.equation.positive_quantities(u).values()
        return [torch.stack([values.amin() for values in quantities]).amin()]

    source.add("measure", program_of(measure, [example]))
    if checks_start and problem.equation.positive_quantities(example):
        source.add("least", program_of(least, [example]))
    return source


def _culprit(stage: StabilizerGroup, problem: Problem, inputs: list[Tensor]) -> str:
    for stabilizer in stage.stabilizers:
        try:
            trace(partial(StabilizerGroup(1, [stabilizer]).apply, problem), inputs)
        except Untraceable:
            return type(stabilizer).__name__
    return "the correction"


def facts(rule: CorrectionSpec, start: Tensor) -> dict[str, Any]:
    """What the templates need. All are numbers, so no text of a corrector's becomes code."""
    problem, stages = rule.problem, _stages_of(rule)
    example, fixed = unpacked(problem, start)[1], list(problem.equation.fixed)
    limits = [
        (MARGIN * peak, (MARGIN * rms) ** 2 * values.numel() / example[0, 0].numel())
        for (peak, rms), values in rule.guard.measured(example).values()
    ]
    return {
        "real": c_type(example.dtype),
        "parts": 1 + example.is_complex(),
        "channels": example.shape[1],
        "fixed": len(fixed),
        "mask": fixed.index(MASK) if MASK in fixed else -1,
        "fillers": fillers(problem.equation),
        "points": list(example.shape[2:]),
        "spacing": [f"{dx:.6g}" for dx in problem.grid.spacing],
        "dt": f"{problem.dt:.6g}",
        "stages": [{"every": int(stage.every), "remembers": stage.remembers} for stage in stages],
        "interval": int(rule.interval),
        "limits": [[literal(float(x), DOUBLE) for x in pair] for pair in limits],
        "shaped": len(rule.guard.roughest),
        "positive": bool(problem.equation.positive_quantities(example)),
        "digest": short_stamp(rule.digest),
        "most": MAX_POINTS,
        "halo": -1,
    }


def short_stamp(stamp: bytes) -> int:
    """The part of a corrector's stamp that a run in C saves."""
    return int.from_bytes(stamp[:8])


def rendered(package: str, template: str, **known: Any) -> str:
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    text = files(f"scorestab.{package}").joinpath(template).read_text(encoding="utf-8")
    return environment.from_string(text).render(**known)


def named(text: str, name: str) -> str:
    """@ is the prefix of functions, and ^ that of constants."""
    return text.replace("@", f"{name}_").replace("^", f"{name.upper()}_")
