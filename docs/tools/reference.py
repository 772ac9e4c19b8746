"""A MkDocs hook that writes the config keys and the commands, from the parsers that define them.

It replaces `<!-- generated: config -->` and `<!-- generated: commands -->` in a page. It also
checks that the API's pages, which mkdocstrings writes, leave out no public name.
"""

import argparse
import dataclasses
import json
import logging
import re
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import jsonargparse
from mkdocs.config.defaults import MkDocsConfig

from scorestab.cli.usage import TRAINING, about, command_parser
from scorestab.fitting.request import run_parser

_PUBLIC_NAMES = Path(__file__).resolve().parents[2] / "tests/public_names.txt"
_PLAIN_TYPES = {
    bool: "true or false",
    int: "integer",
    float: "number",
    str: "text",
    types.NoneType: "null",
    typing.Any: "anything",
}
# The page that lists the choices for each kind of component.
_COMPONENTS = {
    "Equation": "api/equations.md",
    "InitialCondition": "api/initial.md",
    "Integrator": "api/integrators.md",
    "Metric": "api/metrics.md",
    "Stabilizer": "api/stabilizers.md",
}


def on_page_markdown(markdown: str, **_: object) -> str:
    """Fill the markers of one page."""
    writers = {"config": _config_keys, "commands": _commands}
    return re.sub(r"<!-- generated: (\w+) -->", lambda match: writers[match[1]](), markdown)


def on_post_build(config: MkDocsConfig) -> None:
    """Warn of each public name that has no entry, as happens if it has no docstring."""
    pages = Path(config.site_dir, "reference/api").glob("*.html")
    html = "".join(page.read_text(encoding="utf-8") for page in pages)
    for line in _PUBLIC_NAMES.read_text(encoding="utf-8").splitlines():
        name = line.split()[0]
        if f'id="{name}"' not in html:
            logging.getLogger("mkdocs.hooks").warning(f"The API reference lacks {name}.")


def _config_keys() -> str:
    """Write a table for each section of a config, and for each structure that a key may hold."""
    parser = run_parser("fit", {})
    keys = [key for key in _keys(parser) if not key.dest.startswith("trainer.")]
    summaries = {getattr(group, "dest", None): group.title for group in parser._action_groups}
    sections: dict[str, list[argparse.Action]] = {}
    for key in keys:
        sections.setdefault(key.dest.rpartition(".")[0], []).append(key)

    parts = ["## Top level", _key_table(sections.pop(""))]
    for name, members in sorted(sections.items(), key=lambda item: _place(item[0], keys)):
        parts += [f"## `{name}`", _escaped(f"{summaries[name]}."), _key_table(members)]
    for structure in dict.fromkeys(s for key in keys for s in _structures_in(key._typehint)):
        nested = jsonargparse.ArgumentParser()
        nested.add_class_arguments(structure, as_group=False)
        summary = structure.__doc__.splitlines()[0]
        parts += [f"## {structure.__name__}", summary, _key_table(_keys(nested))]
    return "\n\n".join(parts)


def _place(section: str, keys: Sequence[argparse.Action]) -> tuple[int, int]:
    """Order sections as a config does, but with each ahead of those within it."""
    first = next(n for n, key in enumerate(keys) if key.dest.startswith(f"{section}."))
    return first, section.count(".")


def _keys(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """List the options that hold a value, which leaves out `--help` and the like."""
    typed = [action for action in parser._actions if hasattr(action, "_typehint")]
    return [action for action in typed if action.default is not argparse.SUPPRESS]


def _structures_in(hint: object) -> Iterator[type]:
    """Find the dataclasses within a type that are written as nested keys."""
    if dataclasses.is_dataclass(hint) and hint.__name__ not in _COMPONENTS:
        yield hint
    for argument in typing.get_args(hint):
        yield from _structures_in(argument)


def _key_table(keys: Iterable[argparse.Action]) -> str:
    rows = [
        [f"`{key.dest}`", _type_in_words(key._typehint), _default(key), _escaped(key.help or "")]
        for key in keys
    ]
    return _table(["key", "type", "default", "meaning"], rows)


def _type_in_words(hint: object) -> str:
    """Describe a type as the author of a YAML file sees it."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(_type_in_words, arguments))
    if origin is typing.Literal:
        return " or ".join(f"`{value}`" for value in arguments)
    if origin in (list, Sequence):
        return f"[{_type_in_words(arguments[0])}, …]"
    if origin is tuple:
        return f"[{', '.join(map(_type_in_words, arguments))}]"
    if origin is dict:
        return f"{{name: {_type_in_words(arguments[1])}}}"
    if origin is Callable:
        return "`module.function`"
    if hint in _PLAIN_TYPES:
        return _PLAIN_TYPES[hint]
    name = hint.__name__
    return f"[{name}]({_COMPONENTS.get(name, '#' + name.lower())})"


def _default(key: argparse.Action) -> str:
    if key.default is None and types.NoneType not in typing.get_args(key._typehint):
        return "required"
    if isinstance(key.default, jsonargparse.Namespace):
        return f"`{key.default.class_path.rpartition('.')[2]}`"
    return f"`{key.default if isinstance(key.default, str) else json.dumps(key.default)}`"


def _commands() -> str:
    """Write a section for each command, with its usage and its options."""
    parser, _ = command_parser()
    (commands,) = (action.choices for action in parser._actions if action.dest == "command")
    parts = []
    for name, command in commands.items():
        if name in TRAINING:
            summary, usage = TRAINING[name], about(name)["usage"]
            options = "Its options are the [config keys](config.md)."
        else:
            summary, usage = command.description, command.format_usage().removeprefix("usage: ")
            options = f"{_option_table(command)}\n\n{command.epilog or ''}"
        sentence = f"{summary[0].upper()}{summary[1:].rstrip('.')}."
        parts += [f"## `{name}`", sentence, f"```text\n{usage.strip()}\n```", options]
    return "\n\n".join(parts)


def _option_table(command: argparse.ArgumentParser) -> str:
    rows = []
    for option in command._actions:
        if option.dest != "help":
            name = ", ".join(option.option_strings) or option.metavar or option.dest
            rows.append([f"`{name}`", _escaped(option.help % vars(option))])
    return _table(["option", "meaning"], rows)


def _escaped(text: str) -> str:
    """Make help text safe for a table's cell, where `<name>` would be HTML and `|` a border."""
    pieces = " ".join(text.replace("%%", "%").split()).split("`")
    pieces[::2] = [re.sub(r"[|*]", r"\\\g<0>", p).replace("<", "&lt;") for p in pieces[::2]]
    return "`".join(pieces)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
