"""The parser of experiments, with one plain message for each mistake."""

import argparse
import dataclasses
import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from itertools import groupby
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import register_type

from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.fitting.choosing.choice import with_values
from scorestab.fitting.choosing.rules import choices
from scorestab.fitting.config import yaml_files
from scorestab.fitting.config.from_data import completed_from_files, stated_keys
from scorestab.fitting.config.key_check import KeyCheck
from scorestab.fitting.config.objects import Objects, insert
from scorestab.fitting.config.short_keys import defaults_for, expanded
from scorestab.fitting.experiment import Experiment

Inspected = tuple[str, Callable[[Reading], Reading]]
"""Files to read in place of `data.path`, and the options for them, given the config's."""

SECTIONS = [field.name for field in dataclasses.fields(Experiment)]
_PYTHONS_NONE = re.compile(r"([\[,:]\s*)None(?=\s*[,\]}])")
_RUN_KEYS = (
    "trainer",
    "seed_everything",
    "ckpt_path",
    "run_dir",
    "wandb",
    "weights_only",
    "verbose",
)

# An argument of either type is a list in a config.
register_type(np.ndarray, np.ndarray.tolist, np.array, fail_already_registered=False)
register_type(torch.Tensor, torch.Tensor.tolist, torch.tensor, fail_already_registered=False)


class PlainErrors(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(_plain(message))

    def get_defaults(self, *args: Any, **kwargs: Any) -> Namespace:
        for action in self._actions:
            if isinstance(action.default, np.ndarray | torch.Tensor):
                action.default = argparse.SUPPRESS  # jsonargparse cannot compare it: leave it be
            elif isinstance(action.default, Enum) and isinstance(action.default, str):
                action.default = action.default.value  # nor write text that is an enum
        return super().get_defaults(*args, **kwargs)


def add_experiment_arguments(parser: ArgumentParser) -> None:
    parser.add_class_arguments(Experiment, as_group=False)
    parser.set_defaults({"problem.equation": {"class_path": "scorestab.equations.Unknown"}})


def build_experiment(
    parser: ArgumentParser,
    settings: Namespace,
    stated: set[str],
    inspected: Inspected | None = None,
    objects: Objects | None = None,
) -> tuple[Experiment, Namespace]:
    """The experiment, and everything in `settings` instantiated. `stated` are the user's keys."""
    try:
        made = parser.instantiate(settings)
    except (ValueError, TypeError, argparse.ArgumentError) as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        raise InputError(str(cause) if cause else _plain(str(error))) from error
    insert(objects or {}, made, stated, settings)
    source, reading = (
        (inspected[0], inspected[1](made.data)) if inspected else (made.data.source, made.data)
    )
    if source is not None:
        with suppress(InputError):  # a command that needs the files reads them, and says so then
            made["problem"] = completed_from_files(made.problem, source, reading, stated, settings)
    return Experiment(**{section: made[section] for section in SECTIONS}), made


def read_experiment(
    arguments: Sequence[str], inspected: Inspected | None = None, choose: bool = False
) -> Experiment:
    """From `--config` files and dotted overrides, ignoring what only training needs.

    With `choose`, it has the choices that `fit` would make, in place of defaults.
    """
    parser = PlainErrors(parser_mode="omegaconf")
    parser.add_argument("--config", action="config")
    add_experiment_arguments(parser)
    settings, stated = parser.parse_args(prepared := prepare(arguments)), stated_keys(prepared)
    experiment = build_experiment(parser, settings, stated, inspected)[0]
    for choice in list(choices(experiment, stated)) if choose else ():
        experiment = with_values(experiment, choice.values)
    return experiment


def prepare(arguments: Sequence[str | Mapping[str, Any]], trainer: type | None = None) -> list[str]:
    """Rewrite a command line for jsonargparse: configs as JSON, names as import paths.

    Without `trainer`, the Trainer's class, what only training needs is left out.
    """
    yaml_files.allow_imports_from(Path.cwd())
    prepared: list[str] = []
    keys = KeyCheck(_RUN_KEYS, trainer)

    def add(content: Mapping[str, Any], origin: str) -> None:
        prepared[:0] = [f"--config={json.dumps(first)}" for first in defaults_for(content)]
        try:
            checked = yaml_files.with_import_paths(expanded(content))
            keys.check(checked)
        except InputError as error:
            raise InputError(f"{origin}{error}") from error
        wanted = {key: part for key, part in checked.items() if trainer or key in SECTIONS}
        prepared.append(f"--config={json.dumps(wanted)}")

    for is_text, group in groupby(arguments, lambda argument: isinstance(argument, str)):
        words: list[Any] = list(group)
        for content in () if is_text else words:
            add(content, "")
        for option, value in options(words) if is_text else ():
            if value is None:
                prepared.append(option)
            elif option in ("--config", "-c"):
                for path, content in _with_ancestors(Path(value)):
                    add(content, f"{path}: ")
            else:
                prepared.append(f"{option}={_override(option, value, keys)}")
    return prepared


def _with_ancestors(
    path: Path, descendants: tuple[Path, ...] = ()
) -> list[tuple[Path, dict[str, Any]]]:
    """A config's path and content, after those of the configs that it extends."""
    content = yaml_files.read_yaml(path)
    yaml_files.allow_imports_from(path.parent)
    if path.resolve() in descendants:
        raise InputError(f"{path} extends itself.")
    if base := content.pop("extends", None):
        return [
            *_with_ancestors(path.parent / str(base), (*descendants, path.resolve())),
            (path, content),
        ]
    return [(path, content)]


def _override(option: str, value: str, keys: KeyCheck) -> str:
    place = tuple(option.lstrip("-").split("."))
    value = "null" if value == "None" else value  # as a sweep's agent spells it
    if place[0] == "print_config" or (len(place) == 1 and place[0] in _RUN_KEYS):
        return value
    if place[-1] == "help":
        return yaml_files.with_import_paths(value, place[:-1])
    nested = value.lstrip()[:1] in ("[", "{")
    given = yaml_files.parse_yaml(_PYTHONS_NONE.sub(r"\1null", value), option) if nested else value
    content = yaml_files.with_import_paths(given, place)
    keys.check({".".join(place): content})
    return content if isinstance(content, str) else json.dumps(content)


def options(arguments: Sequence[str]) -> list[tuple[str, str | None]]:
    """Each option with its value, whether that follows a space or an equals sign."""
    pairs: list[tuple[str, str | None]] = []
    for argument in arguments:
        if re.match(r"--?[A-Za-z]", argument):
            option, equals, value = argument.partition("=")
            pairs.append((option, value if equals else None))
        elif pairs and pairs[-1][1] is None and pairs[-1][0].startswith("-"):
            pairs[-1] = (pairs[-1][0], argument)
        else:
            pairs.append((argument, None))
    return pairs


def _plain(message: str) -> str:
    """jsonargparse's message, which may be a tree of attempts, on one line."""
    lines = [line.strip(" -") for line in message.splitlines()]
    noise = ("Errors:", "Subtypes:", "Given value type:", "Expected a <class 'NoneType'>")
    kept = dict.fromkeys(line for line in lines if line and not line.startswith(noise))
    return re.sub(r"<class '(\w+)'>", r"\1", " ".join(kept))[:600]
