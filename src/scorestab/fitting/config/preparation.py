"""From configs and overrides to the arguments that jsonargparse reads."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scorestab.errors import InputError
from scorestab.fitting.config.component_names import with_import_paths
from scorestab.fitting.config.dotted import dotted_key, names_in, walk
from scorestab.fitting.config.imports import allow_imports_from
from scorestab.fitting.config.key_check import RUN_KEYS, KeyCheck
from scorestab.fitting.config.meshes import with_files_beside
from scorestab.fitting.config.overrides import Override
from scorestab.fitting.config.short_keys import defaults_for, expanded
from scorestab.fitting.config.yaml_files import read_with_bases
from scorestab.fitting.experiment import SECTIONS

CONFIG_OPTIONS = ("--config", "-c")

Layer = Override | Mapping[str, Any]
"""One source of settings: an override, which may name a config file, or a config's content."""


class Prepared(NamedTuple):
    """Settings that are ready for the parser.

    Attributes:
        arguments: A command line with configs as JSON, and components by their import paths.
        stated: The dotted keys that the user gave, and the sections above them.
    """

    arguments: list[str]
    stated: set[str]


def prepare(layers: Sequence[Layer], trainer_class: type | None = None) -> Prepared:
    """Check the keys of each layer, and rewrite it for jsonargparse. Later layers win.

    The current folder and that of each config become importable: see `allow_imports_from`.
    Without `trainer_class`, the keys that only training needs are left out of the configs.
    """
    allow_imports_from(Path.cwd())
    preparation = _Preparation(trainer_class)
    for layer in layers:
        if not isinstance(layer, Override):
            preparation.add_config(layer)
        elif layer.option in CONFIG_OPTIONS and layer.text is not None:
            preparation.add_file(Path(layer.text))
        else:
            preparation.add_override(layer)
    return Prepared(preparation.arguments, preparation.stated)


def keys_stated_in(content: Mapping[str, Any]) -> Iterator[str]:
    """Yield the dotted keys that a config gives or appends to, and the sections above them."""
    for path, _ in walk(content):
        names = tuple(name.rstrip("+") for name in names_in(path) if name != "init_args")
        for length in range(1, len(names) + 1):
            yield dotted_key(names[:length])


class _Preparation:
    """The arguments and the stated keys of the layers so far."""

    def __init__(self, trainer_class: type | None) -> None:
        self.arguments: list[str] = []
        self.stated: set[str] = set()
        self._key_check = KeyCheck(trainer_class)
        self._is_for_training = trainer_class is not None

    def add_file(self, path: Path) -> None:
        """Add a config file, after those that it extends."""
        configs = read_with_bases(path)
        for config_path, _ in reversed(configs):  # code beside a config hides that beside its base
            allow_imports_from(config_path.parent)
        for config_path, content in configs:
            self.add_config(content, config_path)

    def add_config(self, content: Mapping[str, Any], file: Path | None = None) -> None:
        """Add a config's content, which may come from a `file`."""
        for defaults in defaults_for(content):
            self.arguments.insert(0, f"--config={json.dumps(defaults)}")
            self.stated.update(keys_stated_in(defaults))
        try:
            config = with_import_paths(expanded(content))
            self._key_check.check(config)
        except InputError as error:
            raise InputError(f"{file}: {error}" if file else str(error)) from error
        if file:
            config = with_files_beside(file.parent, config)
        if not self._is_for_training:
            config = {key: value for key, value in config.items() if key in SECTIONS}
        self.arguments.append(f"--config={json.dumps(config)}")
        self.stated.update(keys_stated_in(config))

    def add_override(self, override: Override) -> None:
        if override.text is None:  # a switch such as --help, or a mistake for the parser to name
            self.arguments.append(override.option)
            return
        value = self._checked_value(override)
        text = value if isinstance(value, str) else json.dumps(value)
        self.arguments.append(f"{override.option}={text}")
        self.stated.update(keys_stated_in({dotted_key(override.path): value}))

    def _checked_value(self, override: Override) -> Any:
        """The override's value with components by their import paths, once its keys are known."""
        path, key = override.path, dotted_key(override.path)
        if path[0] == "print_config" or key in RUN_KEYS:
            return override.yaml_text
        if path[-1] == "help":  # as in --integrator.help FTCS
            return with_import_paths(override.yaml_text, path[:-1])
        value = with_import_paths(override.value(), path)
        self._key_check.check({key: value})
        return value
