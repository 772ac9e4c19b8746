"""The command line. Heavy modules are imported by the command that needs them."""

import codecs
import errno
import gc
import io
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from scorestab._util.fingerprint import running
from scorestab.cli.usage import TRAINING, command_parser
from scorestab.errors import InputError, suggest
from scorestab.workers import shared_pools as staff

_MODULES = {"list": "commands.list", "init": "commands.list", "simulate": "commands.simulate"}
_SIGNS = {"≈": "~", "≤": "<=", "≥": ">=", "×": "x", "–": "-", "²": "^2", "“": '"', "”": '"'}


def _load(name: str) -> ModuleType:
    """What PyTorch and Lightning import lasts, so looking for garbage in it only takes time."""
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(f"scorestab.cli.{name}")
    gc.disable()
    try:
        return import_module(f"scorestab.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()


def _run(arguments: Sequence[str]) -> int:
    parser, commands = command_parser()
    name = arguments[0] if arguments else "--help"
    if name in TRAINING:
        _load("commands.train").run(name, arguments[1:])
        return 0
    if name not in commands and not name.startswith("-"):
        raise InputError(f"There is no command '{name}'. {suggest(name, commands)}")
    options, overrides = parser.parse_known_args(arguments or [name])
    if overrides and not ("config" in options and "." in overrides[0].partition("=")[0]):
        parser.error(f"unrecognised arguments: {' '.join(overrides)}")
    options.overrides = overrides
    return getattr(_load(_MODULES.get(name, "commands")), f"run_{name}")(options) or 0


def _spell(error: UnicodeError) -> tuple[str, int]:
    """For an output that lacks them, Greek letters by name and other signs as near as may be."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    name = unicodedata.name(sign, "").lower()
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode()
    spelt = name.split()[-1] if name.startswith("greek") else _SIGNS.get(sign, plain or "?")
    return spelt, error.start + 1


codecs.register_error("scorestab.spell", _spell)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input, 3 a simulated sample diverged, 1 anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="scorestab.spell")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"Warning: {message}", file=sys.stderr
        )
        try:
            with staff.for_a_command(), running():
                return _run(sys.argv[1:] if arguments is None else arguments)
        except InputError as error:
            message, status = str(error), 2
        except KeyboardInterrupt:
            message, status = "interrupted.", 1
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                message = f"no space left to write {error.filename or 'a file'}. "
                message += "Files written earlier are whole."
                status = 1
            elif error.filename:
                message, status = f"{error.filename}: {error.strerror}.", 2
            else:
                raise
    print(f"error: {message}", file=sys.stderr)
    return status
