"""What the user of a corrector needs to know of it: as facts for `inspect`, and as sentences."""

from dataclasses import asdict
from typing import Any

from scorestab._util import registry
from scorestab.correction.corrector import Corrector
from scorestab.correction.outline import MeshOutline, outline_of
from scorestab.grid import Domain
from scorestab.problem import value_of


def facts_of(corrector: Corrector) -> dict[str, Any]:
    """The facts of a corrector by name, as `inspect --json` prints them."""
    problem, score = corrector.problem, corrector.score
    equation = problem.equation
    return {
        "equation": type(equation).__name__,
        "channels": equation.channels,
        "channel_names": list(equation.channel_names),
        "complex": equation.complex,
        "fixed": list(equation.fixed),
        **_facts_of_domain(problem.grid),
        "dt": problem.dt,
        "interval": score.every,
        "needs_solver": corrector.needs_solver,
        "solver": _solver_name(corrector),
        "fitted_arguments": corrector.fitted_arguments,
        "ranges": {name: asdict(value_range) for name, value_range in score.ranges.items()},
        "values": {name: value_of(problem, name) for name in score.ranges},
        "network": score.denoiser.architecture.kind,
        "weights": sum(weight.numel() for weight in score.denoiser.parameters()),
        "local": corrector.local,
    }


def _facts_of_domain(domain: Domain) -> dict[str, Any]:
    grid = outline_of(domain)
    if isinstance(grid, MeshOutline):
        return asdict(grid)
    return {"points": list(grid.points), "spacing": list(grid.spacing), "boundary": grid.boundary}


def _solver_name(corrector: Corrector) -> str:
    if not corrector.needs_solver:
        return "none"
    entry = corrector.integrator and registry.entry_of(type(corrector.integrator))
    return entry.name if entry else "your own"


def when_to_call(corrector: Corrector, function: str) -> list[str]:
    """Sentences on how `function`, which applies the correction, is used with the user's solver."""
    dt, interval = corrector.problem.dt, corrector.score.every
    if corrector.needs_solver:
        after_each_step = f"Call {function} after every step of dt = {dt:g}."
        return [after_each_step, *how_to_set_the_solver(corrector)]
    sentences = [f"Each call of {function} is a whole step of dt = {dt:g}. Do not call a solver."]
    if interval > 1:
        sentences.append(f"The state changes once in {interval} calls, by all of those steps.")
    return sentences


def how_to_set_the_solver(corrector: Corrector) -> list[str]:
    """A sentence for each argument of the solver that was fitted."""
    return [
        f"Run your solver with {name} = {value!r}, as in training."
        for name, value in corrector.fitted_arguments.items()
    ]
