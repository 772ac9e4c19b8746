"""Finding a misspelt key in a config, and the known key nearest to it."""

import dataclasses
import inspect
import typing
from typing import Any

from scorestab.errors import InputError, suggest
from scorestab.fitting.config.imports import import_class
from scorestab.fitting.config.problem_section import ProblemSection
from scorestab.fitting.config.short_keys import FULL_KEYS
from scorestab.fitting.experiment import Experiment

RUN_KEYS = (
    "trainer",
    "seed_everything",
    "ckpt_path",
    "run_dir",
    "wandb",
    "weights_only",
    "verbose",
)
"""The keys at the top level that belong to a training run, and not to its experiment."""


class KeyCheck:
    """Checks the keys of configs and overrides against the annotations of the classes they fill.

    It is shown them in turn, since an override may set an argument of a component that an earlier
    config named. Without `trainer_class`, any key may stand under `trainer`.
    """

    def __init__(self, trainer_class: type | None) -> None:
        self._top_level = _annotations(Experiment) | dict.fromkeys([*RUN_KEYS, *FULL_KEYS])
        self._top_level["problem"] = ProblemSection
        if trainer_class:
            self._top_level["trainer"] = dict.fromkeys(_annotations(trainer_class))
        self._class_paths: dict[str, str] = {}  # by the prefix of the component's keys

    def check(self, content: dict[str, Any]) -> None:
        """Raise InputError for the first key of `content` that is unknown."""
        self._check_section(content, self._top_level, prefix="")

    def _check_section(self, section: Any, known: dict[str, Any], prefix: str) -> None:
        """Check a mapping whose keys must be among `known`, which gives the annotation of each."""
        if not isinstance(section, dict):
            return
        for dotted, value in section.items():
            key, _, rest = str(dotted).partition(".")
            if key not in known:
                key = key.rstrip("+")  # it appends to a list, unless it is part of a side like x+
            if key not in known:
                raise InputError(f"Unknown key '{prefix}{key}'. {suggest(key, known)}")
            self._check_value({rest: value} if rest else value, known[key], f"{prefix}{key}.")

    def _check_value(self, value: Any, expected: Any, prefix: str) -> None:
        """Check the keys inside a value.

        `expected` is its annotation, or a dict of the keys that it may have, or None for anything.
        """
        container, type_arguments = typing.get_origin(expected), typing.get_args(expected)
        if isinstance(expected, dict):
            self._check_section(value, expected, prefix)
        elif container is list:
            for item in value if isinstance(value, list) else [value]:
                self._check_value(item, type_arguments[0], prefix)
        elif container is dict and type_arguments[1] is Any:
            return  # the user's own data, in which "mesh.msh" is no import path
        elif container is dict:
            self._check_named_values(value, type_arguments[1], prefix)
        elif isinstance(value, str) and str in type_arguments:
            return  # it may stay text, as the name of a solver in another environment does
        elif container is not None:  # a union, above all
            for alternative in type_arguments:
                self._check_value(value, alternative, prefix)
        elif isinstance(expected, type) and dataclasses.is_dataclass(expected):
            self._check_section(value, _annotations(expected), prefix)
        elif isinstance(expected, type) and expected.__module__ != "builtins":
            self._check_component(value, prefix)

    def _check_named_values(self, mapping: Any, expected: Any, prefix: str) -> None:
        """Check the values of a mapping whose keys are names that the user chose."""
        if isinstance(mapping, dict):
            names = [str(key).partition(".")[0] for key in mapping]
            self._check_section(mapping, dict.fromkeys(names, expected), prefix)

    def _check_component(self, value: Any, prefix: str) -> None:
        """Check a component's arguments against the class that was last named for this key."""
        class_path = value.get("class_path") if isinstance(value, dict) else value
        if isinstance(class_path, str) and "." in class_path and "${" not in class_path:
            self._class_paths[prefix] = class_path
        if prefix not in self._class_paths:
            return
        arguments = _annotations(import_class(self._class_paths[prefix]))
        if "kwargs" not in arguments:
            # An argument may stand under `init_args`, or beside it.
            spec_keys = {"class_path": None, "init_args": arguments, "dict_kwargs": None}
            self._check_section(value, spec_keys | arguments, prefix)


def _annotations(cls: type) -> dict[str, Any]:
    """The annotation of each argument that the class takes."""
    parameters = inspect.signature(cls).parameters
    return {name: parameter.annotation for name, parameter in parameters.items()}
