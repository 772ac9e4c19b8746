"""The names of components in a config: registered ones, such as `Burgers`, and import paths."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scorestab._util import registry
from scorestab.fitting.config.dotted import KeyPath, map_leaves, names_in, walk
from scorestab.fitting.config.imports import import_class
from scorestab.fitting.config.yaml_files import read_yaml

_KIND_AT_KEY = {
    "equation": "equations",
    "integrator": "integrators",
    "initial": "initial_conditions",
    "train_initial": "initial_conditions",
    "families": "initial_conditions",
    "cases": "initial_conditions",
    "before": "stabilizers",
    "after": "stabilizers",
    "stabilizers": "stabilizers",
    "metrics": "metrics",
}
# Mappings from names that the user chose to initial conditions.
_NAMED_INITIAL_CONDITIONS = (("data", "cases"), ("data", "fixed"))
# The keys at the top level that may name a function.
_FUNCTION_KEYS = ("constrain", "step", "initial", "reference")


def with_import_paths(value: Any, path: KeyPath = ()) -> Any:
    """Replace registered names by import paths, importing only the plugins that are named.

    `value` is a whole config, or the part of one at `path`.
    """

    def import_path(kind: str, name: str) -> str:
        if "." in name and ":" not in name:
            import_class(name)  # for its message, which is plainer than jsonargparse's
            return name
        cls = registry.find(kind, name).load()
        return f"{cls.__module__}.{cls.__qualname__}"

    return _renamed(import_path, value, path)


def with_registered_names(config: dict[str, Any]) -> dict[str, Any]:
    """Replace import paths by registered names, which stay valid when a module is moved."""
    return _renamed(lambda _, path: registry.stored_name(import_class(path)), config)


def names_only_registered(config_file: Path) -> bool:
    """Whether a config names registered components only, and so imports nothing of its choosing.

    A command reads a config that the user did not name only if this holds. Whatever could hide a
    name, such as a base config, an interpolation or a dotted key, counts against it.
    """
    content = read_yaml(config_file)
    may_hide_names = (
        "extends" in content
        or "${" in json.dumps(content)
        or any("." in str(key) for key in content)
    )
    names_functions = any(content.get(key) for key in _FUNCTION_KEYS)
    if may_hide_names or names_functions or _may_name_a_class(content.get("trainer")):
        return False
    return all(
        registry.is_inert(value)
        for path, value in walk(content, into_lists=True)
        if _kind_named(path, value)
    )


def _may_name_a_class(section: Any) -> bool:
    """Whether anything in a section has a `class_path`, or looks like an import path."""
    for path, value in walk(section, into_lists=True):
        if "class_path" in path:
            return True
        if isinstance(value, str) and ("." in value or "class_path" in value):
            return True
    return False


def _renamed(rename: Callable[[str, str], str], value: Any, path: KeyPath = ()) -> Any:
    """Copy `value`, with `rename(kind, name)` in place of each component's name."""

    def convert(path: KeyPath, leaf: Any) -> Any:
        kind = _kind_named(path, leaf)
        return rename(kind, leaf) if kind else leaf

    return map_leaves(convert, value, path)


def _kind_named(path: KeyPath, value: Any) -> str | None:
    """The kind of component that `value` names at this place in a config, if it names one."""
    if not isinstance(value, str) or "${" in value or value == "null":
        return None
    names = names_in(path)
    if names[-1:] == ("class_path",):
        names = names[:-1]
    if not names or names[0] == "trainer":
        return None
    if names in _NAMED_INITIAL_CONDITIONS:
        return None
    if names[:-1] in _NAMED_INITIAL_CONDITIONS:
        return "initial_conditions"
    return _KIND_AT_KEY.get(names[-1].rstrip("+"))
