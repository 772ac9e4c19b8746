"""From the options that several commands share to an experiment, a corrector and a `Reading`."""

import warnings
from argparse import Namespace
from dataclasses import fields
from typing import Any

from scorestab.correction.corrector import Corrector
from scorestab.correction.file import load
from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.fitting.config.parser import OtherFiles, read_experiment
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.saved_corrector import config_of, require_same_domain


def named_experiment(
    options: Namespace, other_files: OtherFiles | None = None, choose: bool = False
) -> Experiment | None:
    """The experiment of `--config` and the overrides, or None if no config is named.

    `other_files` and `choose` are as for `read_experiment`.
    """
    if not options.config:
        return None
    configs = [f"--config={path}" for path in options.config]
    return read_experiment([*configs, *options.overrides], other_files, choose)


def named_corrector(options: Namespace, experiment: Experiment | None) -> Corrector:
    """The corrector of `--corrector`, with any code of the user's own taken from the experiment."""
    return load(options.corrector, experiment.components if experiment else ())


def whole_corrector(options: Namespace, experiment: Experiment | None) -> Corrector:
    """The same, but refused where `load` would only warn that a part is left out."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "scorestab: .* is left out", RuntimeWarning)
        try:
            return named_corrector(options, experiment)
        except RuntimeWarning as warning:
            part = str(warning).removeprefix("scorestab: ").split()[0]
            raise InputError(
                f"{part} needs your own code: name its config with --config."
            ) from None


def corrector_with_experiment(options: Namespace) -> tuple[Corrector, Experiment]:
    """The corrector, and the experiment of `--config` or else the one that it was trained with."""
    if not options.config:
        config = config_of(options.corrector)
        if config is None:
            raise InputError(
                f"{options.command} needs validation data: name a config with --config."
            )
        options.config = [config]
    experiment = named_experiment(options, choose=True)
    assert experiment is not None
    corrector = named_corrector(options, experiment)
    require_same_domain(corrector, experiment, options.corrector)
    return corrector, experiment


def reading_flags(options: Namespace) -> dict[str, Any]:
    """The fields of `Reading` that the command's flags set."""
    flags = {field.name: getattr(options, field.name) for field in fields(Reading)}
    if options.endpoint is not None:
        flags["endpoint"] = options.endpoint == "true"
    return {name: value for name, value in flags.items() if value is not None}
