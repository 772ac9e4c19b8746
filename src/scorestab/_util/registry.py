"""Components by name, from the entry points of installed packages, and as specs for files."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any, get_type_hints

from scorestab.errors import InputError, suggest

KINDS = ("equations", "initial_conditions", "integrators", "stabilizers", "networks", "metrics")
"""The kinds of component. Each has the group of entry points `scorestab.<kind>`."""

Spec = dict[str, Any]
"""A component as a config gives it: `class_path` and `init_args`."""


class OwnCodeError(InputError):
    """A stored component cannot be made without code that only its owner can hand over."""


@dataclass(frozen=True)
class Entry:
    """One name that a package registers. Nothing is imported until `load` is called."""

    kind: str
    name: str
    package: str
    point: EntryPoint

    @property
    def full_name(self) -> str:
        """The name as `package:name`, which stays unique if another package claims it too."""
        return f"{self.package}:{self.name}"

    def load(self) -> Any:
        """Import what is registered. Any failure becomes an InputError that names the package."""
        try:
            return self.point.load()
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{self.name}, from the package {self.package}, failed to load: "
                f"{type(error).__name__}: {error}"
            ) from error


@cache
def entries(kind: str) -> list[Entry]:
    """List the group `scorestab.<kind>`, with the built-ins first. None of it is imported."""
    registered = [
        Entry(kind, point.name, point.dist.name if point.dist else "unknown", point)
        for point in entry_points(group=f"scorestab.{kind}")
    ]
    return sorted(
        registered, key=lambda entry: (entry.package != "scorestab", entry.package, entry.name)
    )


def find(kind: str, name: str) -> Entry:
    """Find the entry called `name`, or `package:name` where several packages claim the name.

    Letter case matters only between names that differ in nothing else.

    Raises:
        InputError: No package registers the name, or more than one does.
    """
    claims = _claims(kind, name, str) or _claims(kind, name, str.lower)
    if not claims:
        noun = kind.removesuffix("s").replace("_", " ")
        hint = suggest(name, (entry.name for entry in entries(kind)))
        raise InputError(f"No installed package registers the {noun} '{name}'. {hint}")
    if len(claims) > 1:
        packages = " and ".join(entry.package for entry in claims)
        choices = " or ".join(f"'{entry.package}:{name}'" for entry in claims)
        raise InputError(f"The packages {packages} both register '{name}'. Write {choices}.")
    return claims[0]


def _claims(kind: str, name: str, spelling: Callable[[str], str]) -> list[Entry]:
    """The entries whose short or full name is `name`, once all are put in the same `spelling`."""
    return [
        entry
        for entry in entries(kind)
        if spelling(name) in (spelling(entry.name), spelling(entry.full_name))
    ]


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
    """A class's name for files, which outlives a module's move and a later clash of names."""
    entry = entry_of(cls)
    return entry.full_name if entry else f"{cls.__module__}.{cls.__name__}"


def is_inert(name: str) -> bool:
    """Whether a stored name is of a registered component that imports no code of its own choice."""
    return ":" in name and name.lower() != "scorestab:function"  # `find` ignores letter case


def describe(component: object, within: tuple[object, ...] = ()) -> Spec:
    """Make the spec of a component that keeps each argument in an attribute of the same name.

    An argument that a file cannot hold, such as a sparse matrix, leaves only the name of its type.
    The component is then the user's own code, which `load` never builds.

    Args:
        component: What to describe.
        within: The objects that hold it, by which one that holds itself is noticed.

    Raises:
        InputError: The component does not keep one of its arguments.
    """
    from scorestab._util.json_arguments import encode, named_only  # late: it imports torch

    cls, arguments = type(component), {}
    describe_nested = partial(describe_or_name, within=(*within, component))
    for name in _stored_arguments(cls):
        if not hasattr(component, name):
            raise InputError(
                f"{cls.__name__} cannot be stored: it does not keep its argument '{name}' in an "
                "attribute of that name. Make it a dataclass."
            )
        try:
            arguments[name] = encode(getattr(component, name), describe_nested)
        except (RuntimeError, TypeError):  # a list that holds itself, or a sparse tensor
            arguments[name] = named_only(getattr(component, name))
    return {"class_path": stored_name(cls), "init_args": arguments}


def describe_or_name(component: object, within: tuple[object, ...] = ()) -> Spec:
    """Describe a component if that is possible, and otherwise make a spec that only names it."""
    from scorestab._util.json_arguments import named_only

    if not any(component is holder for holder in within):
        # InputError is a ValueError. A compiled class may raise either, as it has no signature.
        with suppress(ValueError, TypeError):
            return describe(component, within)
    return {"class_path": stored_name(type(component)), "init_args": named_only(component)}


def _stored_arguments(cls: type) -> list[str]:
    """The constructor's named arguments, less the dataclass fields marked as not `stored`."""
    fields = getattr(cls, "__dataclass_fields__", {})
    left_out = {name for name, field in fields.items() if not field.metadata.get("stored", True)}
    return [
        name
        for name, parameter in inspect.signature(cls).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and name not in left_out
    ]


def build(kind: str, spec: Spec) -> Any:
    """Make the registered component that `spec` describes. Nothing else is ever imported."""
    return instantiate(find(kind, spec["class_path"]).load(), spec)


def instantiate(cls: type, spec: Spec) -> Any:
    """Call `cls` with the arguments of `spec`, each decoded as its annotation or default says.

    Raises:
        OwnCodeError: It sets a dataclass field that is marked as `code`: one that names something
            to import or to run.
    """
    from scorestab._util.json_arguments import decode

    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        if field.metadata.get("code") and spec["init_args"].get(name) is not None:
            raise OwnCodeError(f"The `{name}` of {cls.__name__} names code, which no file may run.")
    hints = _argument_types(cls)
    arguments = {
        name: decode(value, hints.get(name), _build_nested)
        for name, value in spec["init_args"].items()
    }
    return cls(**arguments)


def _argument_types(cls: type) -> dict[str, Any]:
    """The annotation of each of the constructor's arguments, or else the type of its default."""
    hints = {
        name: type(p.default) if p.annotation is p.empty else p.annotation
        for name, p in inspect.signature(cls).parameters.items()
    }
    with suppress(NameError, TypeError):  # annotations that are text may not evaluate
        hints |= get_type_hints(cls if is_dataclass(cls) else vars(cls).get("__init__", cls))
    return hints


def _build_nested(spec: Spec, allowed: list[Any]) -> Any:
    """Make an argument that is a registered component, or a dataclass among the `allowed` types."""
    name = spec["class_path"]
    for kind in KINDS:
        if is_inert(name) and any(name == entry.full_name for entry in entries(kind)):
            return build(kind, spec)
    for cls in allowed:
        if is_dataclass(cls) and isinstance(cls, type) and name.endswith(f".{cls.__name__}"):
            return instantiate(cls, spec)
    raise OwnCodeError(f"{name} is neither registered nor a dataclass that an annotation names.")
