"""Which dotted overrides a command can use. It refuses the others."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields
from typing import NamedTuple

from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.fitting.config.parser import options as split_options

# A config is checked whole, so another problem may need other parts, even if they are never run.
PROBLEM_AND_PARTS = (
    "problem",
    "integrator",
    "ranges",
    "data.reference",
    "model.dsm.after",
    "model.finetune.before",
    "model.finetune.after",
    "compare.long_reference",
)
READING = tuple(f"data.{field.name}" for field in fields(Reading))
VALIDATION = ("data", "ranges", "model.finetune.interval")
"""What decides the validation set."""


class Override(NamedTuple):
    """An option as it was typed, the config key that it sets, and its value as text."""

    option: str
    key: str
    text: str | None

    def is_under(self, *sections: str) -> bool:
        return any(f"{self.key}.".startswith(f"{section}.") for section in sections)


def overrides_of(options: Namespace) -> list[Override]:
    return [
        Override(option, option.lstrip("-").replace(".init_args", "").rstrip("+"), text)
        for option, text in split_options(options.overrides)
    ]


def require_used(options: Namespace, sections: Iterable[str], user: str) -> None:
    """Refuse any override outside these sections of the config, which are all that `user` reads."""
    for override in overrides_of(options):
        if not override.is_under(*sections):
            raise InputError(f"{override.option} has no effect on {user}. Leave it out.")
