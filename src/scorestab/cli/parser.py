"""The parser of experiments, with one plain message for each mistake."""

import argparse
import dataclasses
import inspect
import json
import re
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, Namespace

from scorestab.cli import config
from scorestab.errors import InputError, suggest
from scorestab.experiment import Experiment

SECTIONS = [field.name for field in dataclasses.fields(Experiment)]
_RUN_KEYS = (
    "trainer",
    "seed_everything",
    "ckpt_path",
    "run_dir",
    "wandb",
    "weights_only",
    "verbose",
)


class PlainErrors(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(_plain(message))


def add_experiment_arguments(parser: ArgumentParser) -> None:
    parser.add_class_arguments(Experiment, as_group=False)
    parser.set_defaults({"problem.equation": {"class_path": "scorestab.equations.Unknown"}})


def build_experiment(parser: ArgumentParser, settings: Namespace) -> tuple[Experiment, Namespace]:
    """The experiment, and everything in `settings` instantiated."""
    try:
        made = parser.instantiate(settings)
    except (ValueError, TypeError, argparse.ArgumentError) as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        raise InputError(str(cause) if cause else _plain(str(error))) from error
    return Experiment(**{section: made[section] for section in SECTIONS}), made


def read_experiment(arguments: Sequence[str]) -> Experiment:
    """From `--config` files and dotted overrides, ignoring what only training needs."""
    parser = PlainErrors(parser_mode="omegaconf")
    parser.add_argument("--config", action="config")
    add_experiment_arguments(parser)
    return build_experiment(parser, parser.parse_args(prepare(arguments, only=SECTIONS)))[0]


def prepare(arguments: Sequence[str], only: Sequence[str] | None = None) -> list[str]:
    """Rewrite a command line for jsonargparse: configs as JSON, names as import paths."""
    config.allow_imports_from(Path.cwd())
    prepared = []
    for option, value in options(arguments):
        if value is None:
            prepared.append(option)
        elif option in ("--config", "-c"):
            for content in _contents(Path(value)):
                wanted = {key: part for key, part in content.items() if only is None or key in only}
                prepared.append(f"--config={json.dumps(wanted)}")
        else:
            prepared.append(f"{option}={_override(option, value)}")
    return prepared


def _contents(path: Path, descendants: tuple[Path, ...] = ()) -> list[dict[str, Any]]:
    """A config, checked, after those that it extends."""
    content = config.read_yaml(path)
    config.allow_imports_from(path.parent)
    if path.resolve() in descendants:
        raise InputError(f"{path} extends itself.")
    base = content.pop("extends", None)
    earlier = _contents(path.parent / str(base), (*descendants, path.resolve())) if base else []
    try:
        content = config.with_import_paths(content)
        _check_keys({k: v for k, v in content.items() if k not in _RUN_KEYS}, Experiment, "")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return [*earlier, content]


def _override(option: str, value: str) -> str:
    keys = tuple(option.lstrip("-").split("."))
    if keys[0] in (*_RUN_KEYS, "print_config"):
        return value
    given = config.parse_yaml(value, option) if value.lstrip()[:1] in ("[", "{") else value
    if keys[-1] == "help":
        return config.with_import_paths(value, keys[:-1])
    nested = content = config.with_import_paths(given, keys)
    for key in reversed(keys):
        nested = {key: nested}
    _check_keys(nested, Experiment, "")
    return content if isinstance(content, str) else json.dumps(content)


def options(arguments: Sequence[str]) -> list[tuple[str, str | None]]:
    """Each option with its value, whether that follows a space or an equals sign."""
    pairs: list[tuple[str, str | None]] = []
    for argument in arguments:
        if re.match(r"--?[A-Za-z]", argument):
            option, equals, value = argument.partition("=")
            pairs.append((option, value if equals else None))
        elif pairs and pairs[-1][1] is None and pairs[-1][0].startswith("-"):
            pairs[-1] = (pairs[-1][0], argument)
        else:
            pairs.append((argument, None))
    return pairs


def _check_keys(value: Any, hint: Any, place: str) -> None:
    """Find an unknown key, and offer the nearest one that is known in that place."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(value, list) and origin is list:
        for item in value:
            _check_keys(item, arguments[0], place)
    elif isinstance(value, dict) and origin is dict:
        for key, item in value.items():
            _check_keys(item, arguments[1], f"{place}{key}.")
    elif origin not in (None, list, dict):
        for alternative in arguments:
            _check_keys(value, alternative, place)
    elif isinstance(value, dict) and isinstance(value.get("class_path"), str):
        _require_known(value, ["class_path", "init_args", "dict_kwargs"], place)
        if "${" not in value["class_path"] and isinstance(given := value.get("init_args"), dict):
            _check_arguments(given, config.import_class(value["class_path"]), f"{place}init_args.")
    elif isinstance(value, dict) and dataclasses.is_dataclass(hint) and isinstance(hint, type):
        _check_arguments(value, hint, place)


def _check_arguments(given: dict[str, Any], cls: type, place: str) -> None:
    parameters = inspect.signature(cls).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    given = {str(key).rstrip("+"): value for key, value in given.items() if "." not in str(key)}
    _require_known(given, [*parameters, *(() if place else _RUN_KEYS)], place)
    for key, value in given.items():
        _check_keys(value, parameters[key].annotation, f"{place}{key}.")


def _require_known(given: dict[str, Any], known: list[str], place: str) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"Unknown key '{place}{key}'. {suggest(str(key), known)}")


def _plain(message: str) -> str:
    """jsonargparse's message, which may be a tree of attempts, on one line."""
    lines = [line.strip(" -") for line in message.splitlines()]
    noise = ("Errors:", "Subtypes:", "Given value type:", "Expected a <class 'NoneType'>")
    kept = dict.fromkeys(line for line in lines if line and not line.startswith(noise))
    return re.sub(r"<class '(\w+)'>", r"\1", " ".join(kept))[:600]
