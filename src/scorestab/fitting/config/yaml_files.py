"""Reading configs: any common encoding, bounded size, and components by registered name."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from scorestab._util import files, registry
from scorestab.errors import InputError

MAX_BYTES = 2**20
MAX_NODES = 10_000

_NAME_FUNCTIONS = ("constrain", "step", "initial", "reference")  # keys at the top level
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


def read_yaml(path: Path) -> dict[str, Any]:
    files.require_content(path)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the {MAX_BYTES >> 20} MB allowed for a config.")
    raw = path.read_bytes()
    # Bytes of a legacy encoding do no harm in a comment.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    content = parse_yaml(text, str(path))
    if "\N{REPLACEMENT CHARACTER}" in repr(content):
        code = (re.split(r"(?:^|\s)#", line)[0] for line in text.splitlines())
        line = next((n for n, x in enumerate(code, 1) if "\N{REPLACEMENT CHARACTER}" in x), 1)
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save it as UTF-8.")
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a config: it holds no `key: value` lines.")
    return content


def parse_yaml(text: str, origin: str) -> Any:
    """OmegaConf's reading of YAML, in which 2e-4 is a number. Interpolations are left in."""
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        if any(count > MAX_NODES for count, _ in enumerate(_nodes(root))):
            raise RecursionError
        if not isinstance(root, yaml.CollectionNode):
            return text.strip()
        return OmegaConf.to_container(OmegaConf.create(text))
    except RecursionError:
        raise InputError(f"{origin} expands, by its aliases, past {MAX_NODES} values.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}.") from error


def _nodes(node: yaml.Node | None) -> Iterator[None]:
    yield None
    if isinstance(node, yaml.CollectionNode):
        for child in node.value:
            yield from _nodes(child[1] if isinstance(child, tuple) else child)


def allow_imports_from(folder: Path) -> None:
    """Let a config name a class in a file that lies in `folder`."""
    if (entry := str(folder.resolve())) not in sys.path:
        sys.path.append(entry)


def _kind(keys: tuple[str, ...]) -> str | None:
    """The kind of component whose name is expected at this place in a config, if any."""
    keys = keys[:-1] if keys[-1:] == ("class_path",) else keys
    if not keys or keys[0] == "trainer":
        return None
    if keys[:2] in (("data", "cases"), ("data", "fixed")) and len(keys) <= 3:
        return _KIND_AT_KEY["cases"] if len(keys) == 3 else None
    return _KIND_AT_KEY.get(keys[-1].rstrip("+"))


def _rename(value: Any, keys: tuple[str, ...], rename: Callable[[str, str], object]) -> Any:
    if isinstance(value, dict):
        return {
            key: _rename(item, (*keys, *str(key).split(".")), rename) for key, item in value.items()
        }
    if isinstance(value, list):
        return [_rename(item, keys, rename) for item in value]
    kind = _kind(keys)
    if kind and isinstance(value, str) and "${" not in value and value != "null":
        return rename(kind, value)
    return value


def with_import_paths(value: Any, keys: tuple[str, ...] = ()) -> Any:
    """Replace registered names by import paths, importing only the plugins that are named."""

    def import_path(kind: str, name: str) -> str:
        if "." in name and ":" not in name:
            import_class(name)
            return name
        cls = registry.find(kind, name).load()
        return f"{cls.__module__}.{cls.__qualname__}"

    return _rename(value, keys, import_path)


def with_registered_names(value: Any) -> Any:
    """The reverse, so that a stored config outlives a module's move."""
    return _rename(value, (), lambda _, path: registry.stored_name(import_class(path)))


def import_class(path: str) -> type:
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except Exception as error:
        raise InputError(
            f"Cannot import {path}: {type(error).__name__}: {error}. A class of your own is "
            "named as module.Class, its file being in the current folder or beside the config."
        ) from error


def _names_code(value: Any) -> bool:
    if isinstance(value, str):
        return "." in value or "class_path" in value
    return isinstance(value, dict | list) and (
        "class_path" in value
        or any(map(_names_code, value.values() if isinstance(value, dict) else value))
    )


def is_registered(path: Path) -> bool:
    """Whether a config names registered components only, and so imports nothing of its choosing."""
    content, names = read_yaml(path), []
    _rename(content, (), lambda _, name: names.append(name))
    indirect = "extends" in content or "${" in json.dumps(content)
    indirect |= any("." in str(key) for key in content) or _names_code(content.get("trainer"))
    indirect |= any(content.get(key) for key in _NAME_FUNCTIONS)
    return not indirect and all(map(registry.is_inert, names))
