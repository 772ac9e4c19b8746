"""Settings by their dotted keys."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeVar

Section = TypeVar("Section")


class Choice(NamedTuple):
    values: dict[str, Any]
    reason: str


def value_at(section: object, key: str) -> Any:
    return reduce(getattr, key.split("."), section)


def with_values(section: Section, values: dict[str, Any]) -> Section:
    """A copy of nested dataclasses. Each checks its own fields once, with all their changes."""
    changes, below = {}, dict[str, dict[str, Any]]()
    for key, value in values.items():
        name, _, rest = key.partition(".")
        if rest:
            below.setdefault(name, {})[rest] = value
        else:
            changes[name] = value
    changes |= {name: with_values(getattr(section, name), part) for name, part in below.items()}
    return replace(section, **changes) if changes else section  # type: ignore[type-var]
