"""Components by name, from the entry points of installed packages."""

import inspect
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any, get_type_hints

from scorestab.errors import InputError, suggest

KINDS = ("equations", "initial_conditions", "integrators", "stabilizers", "networks", "metrics")

Spec = dict[str, Any]
"""A component as a config gives it: `class_path` and `init_args`."""


class OwnCodeError(InputError):
    """A stored component cannot be made without code that only its owner can hand over."""


@dataclass(frozen=True)
class Entry:
    kind: str
    name: str
    package: str
    point: EntryPoint

    @property
    def full_name(self) -> str:
        """`package:name`, which stays unique if another package claims the name."""
        return f"{self.package}:{self.name}"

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
    """The entry called `name`, or `package:name` where several packages claim the name.

    Letter case matters only between names that differ in nothing else.
    """
    claims = [e for e in entries(kind) if name in (e.name, f"{e.package}:{e.name}")]
    claims = claims or [
        e
        for e in entries(kind)
        if name.lower() in (e.name.lower(), f"{e.package}:{e.name}".lower())
    ]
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
    """The spec of a component that keeps each argument in an attribute of the same name.

    An argument that a file cannot hold, such as a sparse matrix, leaves only the name of its type.
    The component is then the user's own code, which `load` never builds.
    """
    return _described(component, ())


def describe_or_name(component: object, within: tuple[object, ...] = ()) -> Spec:
    """`describe`, or else a spec that only names it. `within` are the objects that hold it."""
    from scorestab._util.json_arguments import named_only

    if not any(component is holder for holder in within):
        with suppress(ValueError, TypeError):  # as InputError is, and from compiled classes
            return _described(component, within)
    return {"class_path": stored_name(type(component)), "init_args": named_only(component)}


def _described(component: object, within: tuple[object, ...]) -> Spec:
    from scorestab._util.json_arguments import encode, named_only  # late: it imports torch

    cls, arguments = type(component), {}
    fields = getattr(cls, "__dataclass_fields__", {})
    nested = partial(describe_or_name, within=(*within, component))
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if (declared := fields.get(name)) and not declared.metadata.get("stored", True):
            continue
        if not hasattr(component, name):
            raise InputError(
                f"{cls.__name__} cannot be stored: it does not keep its argument '{name}' in an "
                "attribute of that name. Make it a dataclass."
            )
        try:
            arguments[name] = encode(getattr(component, name), nested)
        except (RuntimeError, TypeError):  # a list that holds itself, or a sparse tensor
            arguments[name] = named_only(getattr(component, name))
    return {"class_path": stored_name(cls), "init_args": arguments}


def build(kind: str, spec: Spec) -> Any:
    """Make the registered component that `spec` describes. Nothing else is ever imported."""
    return _instance(find(kind, spec["class_path"]).load(), spec)


def _instance(cls: type, spec: Spec) -> Any:
    from scorestab._util.json_arguments import decode

    hints = {
        name: p.annotation if p.annotation is not p.empty else type(p.default)
        for name, p in inspect.signature(cls).parameters.items()
    }
    with suppress(NameError, TypeError):  # annotations that are text
        hints |= get_type_hints(cls if is_dataclass(cls) else vars(cls).get("__init__", cls))
    return cls(**{k: decode(v, hints.get(k), _nested) for k, v in spec["init_args"].items()})


def _nested(spec: Spec, allowed: list[Any]) -> Any:
    """An argument that is a registered component, or of the class that its annotation names."""
    name = spec["class_path"]
    for kind in KINDS:
        if is_inert(name) and any(name == f"{e.package}:{e.name}" for e in entries(kind)):
            return build(kind, spec)
    for cls in allowed:
        if is_dataclass(cls) and isinstance(cls, type) and name.endswith(f".{cls.__name__}"):
            return _instance(cls, spec)
    raise OwnCodeError(f"{name} is neither registered nor a dataclass that an annotation names.")
