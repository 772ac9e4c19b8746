"""Components by name, from the entry points of installed packages."""

import inspect
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from scorestab.errors import InputError, suggest

KINDS = ("equations", "initial_conditions", "integrators", "stabilizers", "metrics")

Spec = dict[str, Any]
"""A component as a config gives it: `class_path` and `init_args`."""


@dataclass(frozen=True)
class Entry:
    kind: str
    name: str
    package: str
    point: EntryPoint

    def load(self) -> Any:
        try:
            return self.point.load()
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{self.name}, from the package {self.package}, failed to load: "
                f"{type(error).__name__}: {error}"
            ) from error


@cache
def entries(kind: str) -> list[Entry]:
    """What is registered in the group `scorestab.<kind>`. Imports none of it."""
    found = [
        Entry(kind, point.name, point.dist.name if point.dist else "unknown", point)
        for point in entry_points(group=f"scorestab.{kind}")
    ]
    return sorted(
        found, key=lambda entry: (entry.package != "scorestab", entry.package, entry.name)
    )


def find(kind: str, name: str) -> Entry:
    """The entry called `name`, or `package:name` where several packages claim the name."""
    claims = [e for e in entries(kind) if name in (e.name, f"{e.package}:{e.name}")]
    if not claims:
        noun = kind.removesuffix("s").replace("_", " ")
        hint = suggest(name, (entry.name for entry in entries(kind)))
        raise InputError(f"No installed package registers the {noun} '{name}'. {hint}")
    if len(claims) > 1:
        packages = " and ".join(entry.package for entry in claims)
        choices = " or ".join(f"'{entry.package}:{name}'" for entry in claims)
        raise InputError(f"The packages {packages} both register '{name}'. Write {choices}.")
    return claims[0]


def entry_of(cls: type) -> Entry | None:
    """The entry under which `cls` is registered, found without importing other plugins."""
    top_level = cls.__module__.partition(".")[0]
    for kind in KINDS:
        for entry in entries(kind):
            module, _, attribute = entry.point.value.partition(":")
            related = module.partition(".")[0] == top_level and attribute == cls.__name__
            if related and entry.load() is cls:
                return entry
    return None


def stored_name(cls: type) -> str:
    """A name for files, which outlives a module's move and a later clash of names."""
    entry = entry_of(cls)
    return f"{entry.package}:{entry.name}" if entry else f"{cls.__module__}.{cls.__name__}"


def is_inert(name: str) -> bool:
    """Whether a stored name is of a registered component that imports no code of its own choice."""
    return ":" in name and name != "scorestab:Function"


def describe(component: object) -> Spec:
    """The spec of a component that keeps each argument in an attribute of the same name."""
    cls = type(component)
    arguments = {}
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if not hasattr(component, name):
            raise InputError(
                f"{cls.__name__} cannot be stored: it does not keep its argument '{name}' in an "
                "attribute of that name. Make it a dataclass."
            )
        arguments[name] = _plain(getattr(component, name))
    return {"class_path": stored_name(cls), "init_args": arguments}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, int | float | str):
        return value
    if inspect.isroutine(value):
        return f"{value.__module__}.{value.__name__}"
    return describe(value)


def build(kind: str, spec: Spec) -> Any:
    """Make the registered component that `spec` describes. Nothing else is ever imported."""
    return find(kind, spec["class_path"]).load()(**spec["init_args"])
