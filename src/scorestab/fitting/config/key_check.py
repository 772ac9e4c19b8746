"""Finding a misspelt key in a config, and the known key nearest to it."""

import dataclasses
import inspect
import typing
from collections.abc import Sequence
from typing import Any

from scorestab.errors import InputError, suggest
from scorestab.fitting.config.short_keys import PLACES
from scorestab.fitting.config.yaml_files import import_class
from scorestab.fitting.experiment import Experiment


class KeyCheck:
    """Checks configs and overrides in turn, remembering which class each place was given."""

    def __init__(self, run_keys: Sequence[str], trainer: type | None) -> None:
        self._top_level = _arguments(Experiment) | dict.fromkeys([*run_keys, *PLACES])
        self._top_level["trainer"] = trainer and dict.fromkeys(_arguments(trainer))
        self._classes: dict[str, str] = {}

    def check(self, content: dict[str, Any]) -> None:
        self._walk(content, self._top_level, "")

    def _walk(self, value: Any, hint: Any, place: str) -> None:
        """`hint` is a type, or a dict of the keys that may come next, or None for anything."""
        origin, inner = typing.get_origin(hint), typing.get_args(hint)
        if isinstance(hint, dict) and isinstance(value, dict):
            for dotted, item in value.items():
                # A plus appends to a list, unless it belongs to the key, as in the side x+.
                key, _, rest = str(dotted).partition(".")
                key = key if key in hint else key.rstrip("+")
                if key not in hint:
                    raise InputError(f"Unknown key '{place}{key}'. {suggest(key, hint)}")
                self._walk({rest: item} if rest else item, hint[key], f"{place}{key}.")
        elif origin is list:
            for item in value if isinstance(value, list) else [value]:
                self._walk(item, inner[0], place)
        elif origin is dict:
            names = [str(key).partition(".")[0] for key in value] if isinstance(value, dict) else []
            self._walk(value, dict.fromkeys(names, inner[1]), place)
        elif origin is not None:
            for alternative in inner:
                self._walk(value, alternative, place)
        elif isinstance(hint, type) and dataclasses.is_dataclass(hint):
            self._walk(value, _arguments(hint), place)
        elif isinstance(hint, type) and hint.__module__ != "builtins":
            self._component(value, place)

    def _component(self, value: Any, place: str) -> None:
        path = value.get("class_path") if isinstance(value, dict) else value
        if isinstance(path, str) and "." in path and "${" not in path:
            self._classes[place] = path
        if place in self._classes:
            arguments = _arguments(import_class(self._classes[place]))
            if "kwargs" not in arguments:
                frame = {"class_path": None, "init_args": arguments, "dict_kwargs": None}
                self._walk(value, frame | arguments, place)


def _arguments(cls: type) -> dict[str, Any]:
    return {name: p.annotation for name, p in inspect.signature(cls).parameters.items()}
