"""`scorestab inspect`: print how a data file is read, or what a corrector holds for."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from scorestab._util import files
from scorestab.cli.loading import named_experiment, reading_flags
from scorestab.correction.description import facts_of, when_to_call
from scorestab.correction.file import load
from scorestab.correction.location import names_a_corrector
from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError
from scorestab.fitting.config.overrides import (
    PROBLEM_KEYS,
    READING_KEYS,
    parse_overrides,
    require_used,
)
from scorestab.fitting.config.parser import OtherFiles
from scorestab.fitting.inspection import inspect_data


def run(options: Namespace) -> None:
    """Print the facts of the file, as a table or as JSON."""
    if options.overrides and not options.config:
        raise InputError(f"{options.overrides[0]} overrides a config, so it needs --config.")
    if names_a_corrector(options.file):
        _inspect_corrector(options)
    else:
        _inspect_data(options)


def _inspect_corrector(options: Namespace) -> None:
    if unused := [f"--{name}" for name in reading_flags(options)] + options.overrides:
        raise InputError(f"{unused[0]} has no effect on a corrector's facts. Leave it out.")
    experiment = named_experiment(options)
    corrector = load(options.file, experiment.components if experiment else ())
    facts = facts_of(corrector)
    if options.json:
        print(files.strict_json(facts).rstrip())
    else:
        _print_table({name: value for name, value in facts.items() if value not in ([], {})})
        print("", *when_to_call(corrector, "`correct`"), sep="\n")


def _inspect_data(options: Namespace) -> None:
    flags = reading_flags(options)
    experiment = named_experiment(options, OtherFiles(options.file, flags))
    require_used(parse_overrides(options.overrides), [*PROBLEM_KEYS, *READING_KEYS], "inspect")
    reading = replace(experiment.data if experiment else Reading(), **flags)
    facts = inspect_data(options.file, reading, experiment)
    for warning in facts["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    if options.json:
        print(files.strict_json(facts).rstrip())
    else:
        _print_table(facts)


def _print_table(facts: dict[str, Any]) -> None:
    """Print a line for each fact, with where it came from."""
    sources = facts.get("sources", {})
    for name, value in facts.items():
        if name in ("warnings", "sources") or (name == "cause" and value is None):
            continue
        source = f"from {sources[name]}" if name in sources else ""
        print(f"{name.replace('_', ' '):<18} {_as_text(value):<10} {source}".rstrip())


def _as_text(value: object) -> str:
    if value is None:
        return "unknown"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
