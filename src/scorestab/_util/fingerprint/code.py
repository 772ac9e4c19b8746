"""What Python code reads from outside itself, and whose code it is."""

import dis
import site
import sys
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

_FOUNDATIONS = sys.stdlib_module_names | {"numpy", "scipy", "scorestab", "torch"}
_LOOKS_UP_BY_TEXT = {"eval", "exec", "globals"}
_READS_THE_ENVIRONMENT = {"environ", "getenv"}
# These make a generator apart from the global one.
_SEPARATE_GENERATORS = {"default_rng", "Generator", "Random", "RandomState"}


class Reads(NamedTuple):
    """What a function, with those that are nested in it, takes from outside.

    Attributes:
        paths: The globals, each with the attributes that follow it, as ("params", "RATE").
        imports: The modules that it imports while it runs.
        any_global: Whether it finds globals by text, so that it may read any of them.
        texts: Its literal strings.
        environment: Whether it reads environment variables.
        random_numbers: Whether it draws from Python's or NumPy's global generator.
    """

    paths: list[tuple[str, ...]]
    imports: list[str]
    any_global: bool
    texts: list[str]
    environment: bool
    random_numbers: bool


@lru_cache(maxsize=4096)  # bounded, since a notebook defines new functions without end
def reads_of(code: CodeType) -> Reads:
    """Find in a function's bytecode what it takes from outside."""
    paths: list[tuple[str, ...]] = []
    imports, texts, in_a_path = [], [], False
    for instruction in _instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if in_a_path and operation in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1] += (argument,)
            continue
        in_a_path = operation in ("LOAD_GLOBAL", "LOAD_NAME")
        if in_a_path:
            paths.append((argument,))
        elif operation == "IMPORT_NAME":
            imports.append(argument)
        elif operation == "LOAD_CONST" and isinstance(argument, str):
            texts.append(argument)
    return Reads(
        paths=list(dict.fromkeys(paths)),
        imports=imports,
        any_global=any(name in _LOOKS_UP_BY_TEXT for name, *_ in paths),
        texts=texts,
        environment=any(_READS_THE_ENVIRONMENT.intersection(path) for path in paths),
        random_numbers=any(map(_is_global_generator, paths)),
    )


def _is_global_generator(path: tuple[str, ...]) -> bool:
    return "random" in path and _SEPARATE_GENERATORS.isdisjoint(path)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function, and of those that are nested in it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def package_of(module: str | None) -> str:
    """The top-level package of the module with that name."""
    return str(module).partition(".")[0]


def is_foundation(module: str | None) -> bool:
    """Whether a module is part of Python, NumPy, SciPy, PyTorch or scorestab."""
    package = package_of(module)
    if package in sys.stdlib_module_names:  # a user's own `code.py` may hide one of those
        file = getattr(sys.modules.get(package), "__file__", None)
        return file is None or _lies_in(file, (sys.base_prefix, sys.base_exec_prefix))
    return package in _FOUNDATIONS


def is_installed(module: str | None) -> bool:
    """Whether a module is a library's, as opposed to one that its user may be editing."""
    if is_foundation(module):
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return module != "__main__" and isinstance(file, str) and _lies_in(file, _package_folders())


def is_importable(value: Any) -> bool:
    """Whether a function or a class is what its module holds under its name."""
    holder: Any = sys.modules.get(value.__module__)
    for name in value.__qualname__.split("."):
        holder = getattr(holder, name, None)
    return holder is value


@cache
def _package_folders() -> tuple[str, ...]:
    """The folders into which packages are installed."""
    return (*site.getsitepackages(), site.getusersitepackages())


@cache
def _lies_in(file: str, folders: tuple[str, ...]) -> bool:
    return any(Path(file).is_relative_to(folder) for folder in folders)
