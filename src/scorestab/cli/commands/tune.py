"""`scorestab tune`: search a trained corrector's σ, η and K again."""

from argparse import Namespace
from dataclasses import replace

from scorestab._util import files
from scorestab.cli.loading import corrector_with_experiment
from scorestab.errors import InputError
from scorestab.fitting.config.overrides import (
    PROBLEM_KEYS,
    TUNING_KEYS,
    parse_overrides,
    require_used,
    sets_key,
)
from scorestab.fitting.saved_corrector import retune


def run(options: Namespace) -> None:
    """Print how the old and the new settings do, and write the corrector with the better."""
    files.require_new(options.out, options.overwrite)
    overrides = parse_overrides(options.overrides)
    require_used(overrides, [*PROBLEM_KEYS, *TUNING_KEYS], "tune")
    corrector, experiment = corrector_with_experiment(options)
    if options.dt is not None:
        if sets_key(overrides, "problem.dt"):
            raise InputError("Give either --dt or --problem.dt.")
        experiment.problem = replace(experiment.problem, dt=options.dt)

    tuning = retune(corrector, experiment)
    for name, (score, grade) in tuning.candidates.items():
        print(
            f"{name:<10} σ {score.sigma:.3g}, η {score.eta:.3g}, K {score.every}: validation error "
            f"{grade.error:.3g}, {grade.diverged} of {tuning.samples} diverged"
        )
    tuning.corrector.save(options.out, options.overwrite)
    print(
        f"Wrote {options.out}, for dt = {experiment.problem.dt:g}, with the settings "
        f"“{tuning.best}”."
    )
