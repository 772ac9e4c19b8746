"""Dotted overrides, such as `--problem.dt 0.01`. Every command reads them through this module."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.fitting.config.yaml_files import parse_yaml

PROBLEM_KEYS = (
    "problem",
    "integrator",
    "solver",
    "fitted_arguments",
    "ranges",
    "data.reference",
    "model.dsm.after",
    "model.finetune.before",
    "model.finetune.after",
    "compare.long_reference",
)
"""The keys of the problem, and of the components that must suit it.

A config is checked as a whole, so another problem may need other components even in a command that
never runs them.
"""

READING_KEYS = tuple(f"data.{field.name}" for field in fields(Reading))
"""The keys that say how a data file is read."""

VALIDATION_KEYS = ("data", "ranges", "model.finetune.interval")
"""The keys that decide the validation set."""

TUNING_KEYS = (*VALIDATION_KEYS, "search", "calls", "calibrate", "compare.error")
"""The keys that decide a search on the validation set."""

_OPTION = re.compile(r"--?[A-Za-z]")  # a negative number is a value
_NESTED_NONE = re.compile(r"([\[,:]\s*)None(?=\s*[,\]}])")


class Override(NamedTuple):
    """One option of a command line, as it was typed.

    Attributes:
        option: The option with its dashes, or a stray word that follows no option.
        text: Its value, or None if it has none.
    """

    option: str
    text: str | None

    @property
    def path(self) -> tuple[str, ...]:
        """The names between the option's dots."""
        return tuple(self.option.lstrip("-").split("."))

    @property
    def key(self) -> str:
        """The key that it sets, without the optional `init_args` or the plus that appends."""
        return self.option.lstrip("-").replace(".init_args", "").rstrip("+")

    @property
    def yaml_text(self) -> str:
        """Its value as YAML spells it. A W&B sweep's agent writes Python's None for null."""
        assert self.text is not None
        return "null" if self.text == "None" else self.text

    def is_under(self, *sections: str) -> bool:
        """Whether it sets one of these keys, or a key inside one."""
        return any(f"{self.key}.".startswith(f"{section}.") for section in sections)

    def value(self) -> Any:
        """Its value, for a parser that knows the key's type.

        A list or a mapping is parsed. A single value stays text, since `007` may be a name.
        """
        text = self.yaml_text
        if text.lstrip().startswith(("[", "{")):
            return parse_yaml(_NESTED_NONE.sub(r"\1null", text), self.option)
        return text

    def typed_value(self) -> Any:
        """Its value, with a single one too given the type that it would have in a YAML file."""
        value = self.value()
        if not isinstance(value, str):
            return value
        items = parse_yaml(f"[{value}]", self.option)
        return items[0] if len(items) == 1 else value


def parse_overrides(arguments: Iterable[str]) -> list[Override]:
    """Pair each option with its value, whether that follows a space or an equals sign."""
    overrides: list[Override] = []
    for argument in arguments:
        if _OPTION.match(argument):
            option, equals, text = argument.partition("=")
            overrides.append(Override(option, text if equals else None))
        elif overrides and overrides[-1].text is None and overrides[-1].option.startswith("-"):
            overrides[-1] = Override(overrides[-1].option, argument)
        else:
            overrides.append(Override(argument, None))
    return overrides


def sets_key(overrides: Iterable[Override], key: str) -> bool:
    """Whether any of the overrides sets this key, or a key inside it."""
    return any(override.is_under(key) for override in overrides)


def require_used(overrides: Iterable[Override], used_keys: Sequence[str], task: str) -> None:
    """Refuse any override outside `used_keys`, which are all that `task` reads of a config."""
    for override in overrides:
        if not override.is_under(*used_keys):
            raise InputError(f"{override.option} has no effect on {task}. Leave it out.")
