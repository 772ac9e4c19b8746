"""Reading, changing and walking nested settings, which keys such as `model.dsm.lr` name.

A config is nested mappings until it is parsed, and nested dataclasses afterwards.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

Section = TypeVar("Section")

KeyPath = tuple[Any, ...]
"""The keys that lead from the top of a config to one of its values."""


def dotted_key(path: KeyPath) -> str:
    """The dotted key of the value at `path`."""
    return ".".join(map(str, path))


def names_in(path: KeyPath) -> tuple[str, ...]:
    """The single names in `path`, whose keys may themselves be dotted."""
    return tuple(name for key in path for name in str(key).split("."))


def walk(value: Any, path: KeyPath = (), into_lists: bool = False) -> Iterator[tuple[KeyPath, Any]]:
    """Yield `value` and all that is nested in it with their paths, a section before its contents.

    A list counts as one value. With `into_lists` its items follow it, under the list's own path.
    """
    yield path, value
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from walk(item, (*path, key), into_lists)
    elif into_lists and isinstance(value, list | tuple):
        for item in value:
            yield from walk(item, path, into_lists)


def map_leaves(convert: Callable[[KeyPath, Any], Any], value: Any, path: KeyPath = ()) -> Any:
    """Copy `value` as dicts and lists, with `convert(path, leaf)` in place of everything else."""
    if isinstance(value, Mapping):
        return {key: map_leaves(convert, item, (*path, key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_leaves(convert, item, path) for item in value]
    return convert(path, value)


def value_at(section: Any, key: str | KeyPath) -> Any:
    """The setting at a dotted key or a path. If a mapping lacks the last name, that is None."""
    for name in key.split(".") if isinstance(key, str) else key:
        section = section.get(name) if isinstance(section, Mapping) else getattr(section, name)
    return section


def with_settings(section: Section, values: Mapping[str, Any]) -> Section:
    """Copy nested dataclasses, with other values at some dotted keys.

    Each dataclass is made once with all its changes, so its checks never see half of them.
    """
    changes: dict[str, Any] = {}
    by_subsection: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        name, _, rest = key.partition(".")
        if rest:
            by_subsection.setdefault(name, {})[rest] = value
        else:
            changes[name] = value
    for name, inner_values in by_subsection.items():
        changes[name] = with_settings(getattr(section, name), inner_values)
    return replace(section, **changes) if changes else section  # type: ignore[type-var]
