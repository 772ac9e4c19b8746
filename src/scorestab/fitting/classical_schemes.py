"""One classical method of an experiment, by its name, for `simulate --method`."""

from dataclasses import replace

from scorestab.core.scheme import Scheme
from scorestab.errors import InputError, suggest
from scorestab.fitting.config.overrides import PROBLEM_KEYS, READING_KEYS, TUNING_KEYS
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.methods import classical_methods, fixed_methods
from scorestab.fitting.experiment import Experiment
from scorestab.problem import Problem

TUNED_METHODS = ("tuned_filter", "classical_best")
"""The methods that are found by a search on the validation set."""


def problem_and_scheme(name: str, experiment: Experiment) -> tuple[Problem, Scheme]:
    """The problem and scheme of a classical method, or of `reference`, which runs in float64."""
    methods = fixed_methods(experiment)
    methods["reference"] = experiment.reference or "There is no data.reference in the config."
    if name in TUNED_METHODS and name not in methods:
        validation = experiment.splits().validation
        methods = classical_methods(experiment, validation, Bench.of(experiment))
    if name not in methods:
        hint = suggest(name, {*methods, *TUNED_METHODS})
        if name.startswith("score"):
            hint = f"For a learned method, use --corrector. {hint}"
        raise InputError(f"There is no method '{name}'. {hint}")
    scheme = methods[name]
    if isinstance(scheme, str):  # the reason why there is none
        raise InputError(scheme)
    if name == "reference":
        return replace(experiment.problem, precision="float64"), scheme
    return experiment.problem, scheme


def keys_used_by(name: str, experiment: Experiment) -> list[str]:
    """The keys of the config that have an effect on a run of this method."""
    keys = [*PROBLEM_KEYS, "compare.methods", "data.path"]
    if experiment.data.path:  # whose files may give the problem its channels and boundaries
        keys += READING_KEYS
    if name in TUNED_METHODS:
        keys += TUNING_KEYS
    return keys
