"""From a command's options to its experiment, its corrector and its way of reading files."""

from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path

import scorestab
from scorestab.correction import file as corrector_file
from scorestab.correction.corrector import Corrector
from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.fitting.config import yaml_files
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.experiment import Experiment


def named_experiment(options: Namespace, choose: bool = False) -> Experiment | None:
    if options.overrides and not options.config:
        raise InputError(f"{options.overrides[0]} overrides a config, so it needs --config.")
    arguments = [f"--config={path}" for path in options.config]
    inspected = (options.file, partial(reading_options, options)) if "file" in options else None
    arguments += options.overrides
    return read_experiment(arguments, inspected, choose) if arguments else None


def named_corrector(options: Namespace, experiment: Experiment | None) -> Corrector:
    return corrector_file.load(options.corrector, experiment.components if experiment else ())


def corrector_with_experiment(options: Namespace) -> tuple[Corrector, Experiment]:
    """Without --config, the shipped config of the corrector's name, or the one in its folder."""
    if not options.config:
        path = corrector_file.locate(options.corrector)
        if path.parent == corrector_file.SHIPPED:
            options.config = [Path(scorestab.__file__).parent / "conf" / f"{path.stem}.yaml"]
        elif (beside := path.with_name("config.yaml")).exists() and yaml_files.is_registered(
            beside
        ):
            options.config = [beside]
        else:
            raise InputError(
                f"{options.command} needs validation data: name a config with --config."
            )
    experiment = named_experiment(options, choose=True)
    assert experiment is not None
    corrector = named_corrector(options, experiment)
    ours, theirs = corrector.problem, experiment.problem
    same_field = ours.shape == theirs.shape and ours.equation.complex == theirs.equation.complex
    if ours.grid != theirs.grid or not same_field:
        raise InputError(
            f"{options.corrector} was trained on another grid or field than the config's."
        )
    return corrector, experiment


def reading_options(options: Namespace, defaults: Reading | None = None) -> Reading:
    given = {name: getattr(options, name) for name in asdict(Reading())}
    given["endpoint"] = {"true": True, "false": False}.get(options.endpoint)
    defaults = defaults or Reading()
    return Reading(**{k: getattr(defaults, k) if v is None else v for k, v in given.items()})
