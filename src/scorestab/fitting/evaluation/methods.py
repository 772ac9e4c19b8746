"""The classical methods that the corrector is compared with."""

import math
from dataclasses import replace

from scorestab.core.scheme import Scheme
from scorestab.data.splits import ReferenceSolutions
from scorestab.equations import System
from scorestab.errors import NotApplicableError
from scorestab.fitting.evaluation.bench import UNAFFORDABLE, Bench
from scorestab.fitting.evaluation.tune import tune_filter, tuning_set
from scorestab.fitting.experiment import Experiment
from scorestab.integrators import ETDRK4, WENO5, Superbee
from scorestab.integrators.finite_volume import finite_volumes
from scorestab.integrators.function import takes_samples_singly
from scorestab.problem import Problem
from scorestab.stabilizers import TwoThirdsFilter

Method = Scheme | str
"""A scheme, or the reason why there is none."""


# Where `classical_best` stops halving its step. Going on would make it more accurate, and slower.
_GOOD_ENOUGH_ERROR = 1e-4
_MOST_HALVINGS = 6


def fixed_methods(experiment: Experiment) -> dict[str, Method]:
    """The classical methods that need no tuning: the standard ones, and those of the config."""
    equation, solver = experiment.problem.equation, experiment.fitted_solver
    is_system = isinstance(equation, System)
    schemes: dict[str, Scheme | None] = {
        "baseline": Scheme(experiment.integrator),
        **({"calibrated": Scheme(solver)} if experiment.fitted_arguments else {}),
        "tvd": Scheme(finite_volumes(equation, "superbee") if is_system else Superbee()),
        "weno5": Scheme(finite_volumes(equation, "weno5") if is_system else WENO5()),
        "spectral_filter": Scheme(solver, [TwoThirdsFilter()]),
        **experiment.compare.methods,
    }
    return {name: _if_applicable(scheme, experiment.problem) for name, scheme in schemes.items()}


def classical_methods(
    experiment: Experiment, validation: ReferenceSolutions, bench: Bench
) -> dict[str, Method]:
    """Every classical method: the fixed ones, and two that are tuned on validation samples."""
    methods = fixed_methods(experiment)
    methods["tuned_filter"] = tune_filter(experiment, validation, bench)
    if "classical_best" not in methods:
        methods["classical_best"] = _classical_best(experiment, validation, bench)
    return methods


def _if_applicable(scheme: Scheme | None, problem: Problem) -> Method:
    if scheme is None:
        return "The config leaves it out."
    try:
        scheme.check(problem)
    except NotApplicableError as error:
        return str(error)
    return scheme


def _classical_best(experiment: Experiment, validation: ReferenceSolutions, bench: Bench) -> Method:
    """The best integrator at hand, its step halved until it is stable and halving stops paying."""
    integrator = ETDRK4() if experiment.spectral else experiment.fitted_solver
    if not integrator.adjustable:
        return "There is no equation to solve, and the step function has no argument dt to lower."
    if integrator.takes_own_steps:
        return "The solver chooses its own steps, so a shorter dt would not help it."
    references = tuning_set(validation, experiment.search, bench)
    # ETDRK4 never calls the user's solver, so the budget of calls does not limit it.
    try_out = bench.search(references, math.inf if experiment.spectral else None)
    scheme = Scheme(integrator, dt=bench.problem.dt)
    grade = try_out(scheme)
    for halvings in range(1, _MOST_HALVINGS + 1):
        if not grade.diverged and grade.error < _GOOD_ENOUGH_ERROR:
            break
        finer = replace(scheme, dt=bench.problem.dt / 2**halvings)
        finer_grade = try_out(finer)
        if finer_grade is UNAFFORDABLE:
            break
        if not grade.diverged and finer_grade.cost > grade.cost / 2:
            break
        scheme, grade = finer, finer_grade
    if takes_samples_singly(integrator) and scheme.dt == bench.problem.dt:
        return Scheme(integrator)  # the very scheme of another method, which need not run twice
    return scheme
