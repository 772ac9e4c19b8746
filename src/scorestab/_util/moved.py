"""The module names of earlier releases, which users' pickles and configs still hold.

A pickle names each class by its module, and a config may name one in `class_path`. Importing such
a module gives a stand-in that looks each name up where it lives today.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each released module that can be named in a stored file, and where its contents are.
MODULES = {
    "scorestab.correction.rule": "scorestab.correction.spec",
    "scorestab.integrators.lines": "scorestab.integrators.method_of_lines",
    "scorestab.integrators.raised": "scorestab.integrators.extrapolation",
    "scorestab.ranges": "scorestab.problem.ranges",
    "scorestab.scheme": "scorestab.core.scheme",
    "scorestab.solving": "scorestab.core.solve",
}

# The names in those modules that have changed too, each with its name today.
NAMES = {
    "scorestab.correction.rule.Rule": "CorrectionSpec",
    "scorestab.ranges.Span": "ValueRange",
}


class _Importer(MetaPathFinder, Loader):
    """The import hook for the released modules. It answers for no others."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        today = import_module(MODULES[module.__name__])

        def look_up(name: str) -> object:
            return getattr(today, NAMES.get(f"{module.__name__}.{name}", name))

        vars(module)["__getattr__"] = look_up


def install() -> None:
    """Let Python import the released names."""
    sys.meta_path.append(_Importer())


def released_module(module: str) -> str:
    """The name that a module had in the releases."""
    return next((old for old, today in MODULES.items() if today == module), module)
