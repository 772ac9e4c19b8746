"""The classical rows of the comparison."""

import inspect
import math
from dataclasses import fields, is_dataclass, replace

from scorestab.core.scheme import Scheme
from scorestab.data.splits import Truth
from scorestab.equations import System
from scorestab.errors import NotApplicableError
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.tune import tune_filter, tuning_set
from scorestab.fitting.experiment import Experiment
from scorestab.integrators import ETDRK4, WENO5, Integrator, Superbee
from scorestab.integrators.finite_volume import finite_volumes
from scorestab.stabilizers import TwoThirdsFilter

Method = Scheme | str
"""A scheme, or the reason why there is none."""

_GOOD_ENOUGH = 1e-4
_MOST_HALVINGS = 6


def fixed_methods(experiment: Experiment) -> dict[str, Method]:
    """The rows that need no tuning."""

    def checked(scheme: Scheme | None) -> Method:
        if scheme is None:
            return "The config leaves it out."
        try:
            scheme.check(experiment.problem)
        except NotApplicableError as error:
            return str(error)
        return scheme

    equation = experiment.problem.equation
    system = isinstance(equation, System)
    schemes: dict[str, Scheme | None] = {
        "baseline": Scheme(experiment.integrator),
        "tvd": Scheme(finite_volumes(equation, "superbee") if system else Superbee()),
        "weno5": Scheme(finite_volumes(equation, "weno5") if system else WENO5()),
        "spectral_filter": Scheme(experiment.integrator, [TwoThirdsFilter()]),
    }
    return {
        name: checked(scheme) for name, scheme in (schemes | experiment.compare.methods).items()
    }


def classical_methods(experiment: Experiment, validation: Truth, bench: Bench) -> dict[str, Method]:
    methods = fixed_methods(experiment)
    methods["tuned_filter"] = tune_filter(experiment, validation, bench)
    if "classical_best" not in methods:
        methods["classical_best"] = _at_own_step(experiment, validation, bench)
    return methods


def _at_own_step(experiment: Experiment, validation: Truth, bench: Bench) -> Method:
    """The best integrator at hand, its step halved until it is stable and halving stops paying."""
    integrator = ETDRK4() if experiment.spectral else experiment.integrator
    if not integrator.adjustable:
        return "There is no equation to solve, and the step function has no argument dt to lower."
    if integrator.takes_own_steps:
        return "The solver chooses its own steps, so a shorter dt would not help it."
    truth = tuning_set(validation, experiment.search, bench)
    try_out = bench.search(truth, math.inf if experiment.spectral else None)
    scheme = Scheme(integrator, dt=bench.problem.dt)
    grade = try_out(scheme)
    for halvings in range(1, _MOST_HALVINGS + 1):
        if not grade["diverged"] and grade["error"] < _GOOD_ENOUGH:
            break
        finer = replace(scheme, dt=bench.problem.dt / 2**halvings)
        finer_grade = try_out(finer)
        if finer_grade["cost"] == math.inf:  # the calls have run out
            break
        if not grade["diverged"] and finer_grade["cost"] > grade["cost"] / 2:
            break
        scheme, grade = finer, finer_grade
    return scheme


def summary(scheme: Scheme) -> str:
    """The scheme in a line, such as "FTCS + ExponentialFilter(cutoff=0.4, order=2)"."""
    text = " + ".join(with_settings(part) for part in (scheme.integrator, *scheme.stabilizers))
    text += f", dt ≤ {scheme.dt:.3g}" if scheme.dt else ""
    return text + (f", {scheme.points} points" if scheme.points else "")


def with_settings(part: object) -> str:
    """A component's name, and those of its arguments that are not the default."""
    settings = []
    for field in fields(part) if is_dataclass(part) else ():
        if isinstance(value := getattr(part, field.name), Integrator):
            settings.append(with_settings(value))
        elif inspect.isroutine(value) or inspect.isclass(value):
            settings.append(f"{value.__module__}.{value.__name__}")
        elif isinstance(value, int | float | str | list | tuple) and value != field.default:
            settings.append(f"{field.name}={format(value, '.3g' * isinstance(value, float))}")
    return type(part).__name__ + (f"({', '.join(settings)})" if settings else "")
