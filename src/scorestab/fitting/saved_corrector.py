"""Tuning and diagnosing a corrector that is already trained, on an experiment's validation set."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from scorestab.correction.corrector import Corrector
from scorestab.correction.location import SHIPPED, locate
from scorestab.errors import InputError
from scorestab.fitting.config.component_names import names_only_registered
from scorestab.fitting.config.corrector_overrides import with_overrides
from scorestab.fitting.config.overrides import VALIDATION_KEYS, Override
from scorestab.fitting.config.yaml_files import SHIPPED_CONFIGS
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.checks import with_checks
from scorestab.fitting.evaluation.diagnose import Diagnosis, diagnose
from scorestab.fitting.evaluation.grade import Grade
from scorestab.fitting.evaluation.tune import tune_score
from scorestab.fitting.experiment import Experiment
from scorestab.stabilizers import ScoreStep


class Candidate(NamedTuple):
    """One setting of σ, η and K, and how it does on the validation set."""

    score: ScoreStep
    grade: Grade


class Retuning(NamedTuple):
    """The result of tuning a corrector again.

    Attributes:
        corrector: The corrector with the best settings, and with its checks set for them.
        best: The name of those settings among `candidates`.
        candidates: The corrector's earlier settings, and those that the search found.
        samples: The number of validation samples on which they were compared.
    """

    corrector: Corrector
    best: str
    candidates: dict[str, Candidate]
    samples: int


def config_of(corrector: str) -> Path | None:
    """The config that a shipped corrector, or one in a run's folder, was trained with.

    A run's config that may import code counts as none, since the user has not named it.
    """
    path = locate(corrector)
    if path.parent == SHIPPED:
        return SHIPPED_CONFIGS / f"{path.stem}.yaml"
    stored = path.with_name("config.yaml")
    return stored if stored.exists() and names_only_registered(stored) else None


def require_same_domain(corrector: Corrector, experiment: Experiment, name: str) -> None:
    """Refuse an experiment whose states the corrector, called `name`, cannot take."""
    trained, stated = corrector.problem, experiment.problem
    same_field = (
        trained.shape == stated.shape and trained.equation.complex == stated.equation.complex
    )
    if trained.grid != stated.grid or not same_field:
        raise InputError(f"{name} was trained on another grid or field than the config's.")


def retune(corrector: Corrector, experiment: Experiment) -> Retuning:
    """Search σ, η and K for the experiment's problem and solver, keeping old ones if better."""
    if corrector.needs_solver != experiment.solver:
        trained = str(corrector.needs_solver).lower()
        raise InputError(
            f"This corrector was trained with solver: {trained}. Give the config that."
        )
    experiment = replace(experiment, fitted_arguments=corrector.fitted_arguments)
    integrator = experiment.corrected_integrator
    corrector = replace(corrector, problem=experiment.problem, integrator=integrator)
    splits, bench = experiment.splits(), Bench.of(experiment)
    validation = splits.validation
    correctors = {
        "as it was": corrector,
        "searched": tune_score(corrector, experiment.search, validation, bench),
    }
    candidates = {
        name: Candidate(tried.score, bench.try_out(tried.scheme, validation))
        for name, tried in correctors.items()
    }
    best = min(candidates, key=lambda name: candidates[name].grade.cost)
    tuned = with_checks(correctors[best], experiment, splits, bench)
    return Retuning(tuned, best, candidates, len(validation.u))


def diagnose_on_validation(
    corrector: Corrector, experiment: Experiment, overrides: Sequence[Override]
) -> Diagnosis:
    """Estimate the terms of the stability theorem on the experiment's validation set.

    The overrides that do not choose that set are applied to the corrector. The set is made for the
    corrector's problem, at one value of each range.
    """
    if corrector.problem.equation.fixed or (experiment.ranges and experiment.data.path):
        raise InputError("diagnose does not take fixed fields, nor ranges with data files.")
    of_the_corrector = [item for item in overrides if not item.is_under(*VALIDATION_KEYS)]
    corrector = with_overrides(corrector, experiment, of_the_corrector)
    experiment = copy(experiment)
    experiment.problem, experiment.ranges = corrector.problem, {}
    return diagnose(corrector, experiment.splits().validation, experiment.reference)
