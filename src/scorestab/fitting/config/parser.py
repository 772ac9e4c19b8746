"""The parser of experiments, with one plain message for each mistake."""

import argparse
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from enum import Enum
from functools import cache
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import register_type

from scorestab.errors import InputError
from scorestab.fitting.choosing.rules import choices
from scorestab.fitting.config.dotted import with_settings
from scorestab.fitting.config.from_data import completed_from_files
from scorestab.fitting.config.objects import Objects, insert_objects
from scorestab.fitting.config.overrides import parse_overrides
from scorestab.fitting.config.preparation import prepare
from scorestab.fitting.config.problem_section import ProblemSection
from scorestab.fitting.experiment import SECTIONS, Experiment
from scorestab.networks.architecture import LOCAL_CHANNELS

# The lines of jsonargparse's messages that tell a user nothing.
_NEEDLESS_LINES = ("Errors:", "Subtypes:", "Given value type:", "Expected a <class 'NoneType'>")
_LONGEST_MESSAGE = 600  # characters: a message may quote a whole config

# An argument of either type is a list in a config.
register_type(np.ndarray, np.ndarray.tolist, np.array, fail_already_registered=False)
register_type(torch.Tensor, torch.Tensor.tolist, torch.tensor, fail_already_registered=False)


class OtherFiles(NamedTuple):
    """Data files that complete the problem in place of those at `data.path`.

    Attributes:
        source: A data file, a folder of them, or a glob.
        reading: The fields of `Reading` in which they differ from the config's `data`.
    """

    source: str
    reading: Mapping[str, Any]


class ConfigParser(ArgumentParser):
    """A parser that raises InputError rather than exiting, and takes any component's defaults."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(_on_one_line(message))

    def get_defaults(self, *args: Any, **kwargs: Any) -> Namespace:
        """The defaults, but for arrays, which jsonargparse cannot compare.

        Nor can it write an enum that is text, so such a default is replaced by its value.
        """
        for action in self._actions:
            if isinstance(action.default, np.ndarray | torch.Tensor):
                action.default = argparse.SUPPRESS
            elif isinstance(action.default, Enum) and isinstance(action.default, str):
                action.default = action.default.value
        return super().get_defaults(*args, **kwargs)


def read_experiment(
    arguments: Sequence[str], other_files: OtherFiles | None = None, choose: bool = False
) -> Experiment:
    """Read an experiment, ignoring the keys that only a training run needs.

    Args:
        arguments: `--config` options and dotted overrides, as on a command line.
        other_files: The files that complete the problem, if not those at `data.path`.
        choose: Whether keys that are left out get the values that `fit` would choose, rather than
            their defaults.
    """
    parser = copy(_experiment_parser())  # since a parser keeps notes of what it has read
    prepared = prepare(parse_overrides(arguments))
    settings = parser.parse_args(prepared.arguments)
    experiment, _ = build_experiment(parser, settings, prepared.stated, other_files)
    if choose:
        for choice in list(choices(experiment, prepared.stated)):
            experiment = with_settings(experiment, choice.values)
    return experiment


@cache  # building it takes as long as parsing does
def _experiment_parser() -> ConfigParser:
    parser = ConfigParser(parser_mode="omegaconf")
    parser.add_argument("--config", action="config")
    add_experiment_arguments(parser)
    return parser


def add_experiment_arguments(parser: ArgumentParser) -> None:
    """Give the parser an option for each key of an experiment."""
    parser.add_class_arguments(ProblemSection, "problem")
    parser.add_class_arguments(Experiment, as_group=False, skip={"problem"})
    parser.set_defaults({"problem.equation": {"class_path": "scorestab.equations.Unknown"}})


def build_experiment(
    parser: ArgumentParser,
    settings: Namespace,
    stated: set[str],
    other_files: OtherFiles | None = None,
    objects: Objects | None = None,
) -> tuple[Experiment, Namespace]:
    """Make the components that parsed settings describe, and an experiment of them.

    Args:
        parser: The parser that gave `settings`.
        settings: The parsed config. What is learned from objects and files is noted in it.
        stated: The dotted keys that the user gave.
        other_files: The files that complete the problem, if not those at `data.path`.
        objects: Python objects for some keys, which a config could not hold.

    Returns:
        The experiment, and every section of `settings` as objects, the Trainer's too.
    """
    network = settings.model.network
    if "model.network.channels" not in stated:  # the default is a U-Net's
        network.channels = LOCAL_CHANNELS.get(network.kind, network.channels)
    built = _instantiated(parser, settings)
    insert_objects(objects or {}, built, stated, settings)
    source, reading = built.data.source, built.data
    if other_files:
        source, reading = other_files.source, replace(reading, **other_files.reading)
    if source is not None:
        with suppress(InputError):  # a command that needs the files reads them, and says so then
            built.problem = completed_from_files(built.problem, source, reading, stated, settings)
    return Experiment(**{section: built[section] for section in SECTIONS}), built


def _instantiated(parser: ArgumentParser, settings: Namespace) -> Namespace:
    """The settings as objects. A component's refusal keeps its own message."""
    try:
        return parser.instantiate(settings)
    except (ValueError, TypeError, argparse.ArgumentError) as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        raise InputError(str(cause) if cause else _on_one_line(str(error))) from error


def _on_one_line(message: str) -> str:
    """Put a message of jsonargparse, which may be a tree of attempts, on one line."""
    lines = [line.strip(" -") for line in message.splitlines()]
    telling = [line for line in lines if line and not line.startswith(_NEEDLESS_LINES)]
    without_repeats = " ".join(dict.fromkeys(telling))
    return re.sub(r"<class '(\w+)'>", r"\1", without_repeats)[:_LONGEST_MESSAGE]
