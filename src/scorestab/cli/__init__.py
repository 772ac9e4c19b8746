"""The command line, which parses its options, calls the library and prints.

`usage` has the commands' options and help, and `commands` has one module for each. That is imported
only when the command runs, so that `--help` does not wait for PyTorch.
"""

import errno
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from scorestab import workers
from scorestab._util.environment import with_variables
from scorestab._util.fingerprint import script_paused
from scorestab.cli.spelling import spell_missing_characters
from scorestab.cli.usage import TRAINING, command_parser
from scorestab.errors import InputError, suggest
from scorestab.fitting.config.imports import restoring_import_path

_FAILED, _BAD_INPUT = 1, 2
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# After each operation PyTorch's idle threads spin for milliseconds, on the cores that the threads
# of a compiled correction need. With this many turns instead, rollouts of NLS take half the time,
# and training takes no longer.
_OPENMP_SPINS = 3000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default that of `sys.argv`, and return its exit status.

    That is 0 when done, 2 for bad input, 3 if a simulated sample diverged, and 1 otherwise.
    """
    for stream in (sys.stdout, sys.stderr):
        spell_missing_characters(stream)
    with warnings.catch_warnings():
        warnings.showwarning = _print_warning
        try:
            with restoring_import_path(), workers.scope(is_command=True), script_paused():
                return _run(sys.argv[1:] if arguments is None else arguments)
        except InputError as error:
            return _fail(str(error), _BAD_INPUT)
        except KeyboardInterrupt:
            return _fail("interrupted.", _FAILED)
        except OSError as error:
            if error.errno in _OUT_OF_SPACE:
                message = f"no space left to write {error.filename or 'a file'}."
                return _fail(f"{message} Files written earlier are whole.", _FAILED)
            if error.filename:
                return _fail(f"{error.filename}: {error.strerror}.", _BAD_INPUT)
            raise


def _run(arguments: Sequence[str]) -> int:
    """Parse the arguments, and hand them to their command."""
    parser, commands = command_parser()
    name = arguments[0] if arguments else "--help"
    if name in TRAINING:  # whose options are the keys of a config, with a parser of their own
        _start("train").run(name, arguments[1:])
        return 0
    if name not in commands and not name.startswith("-"):
        raise InputError(f"There is no command '{name}'. {suggest(name, commands)}")
    options, rest = parser.parse_known_args(arguments or [name])
    if rest:
        is_dotted = "." in rest[0].partition("=")[0]
        if not ("config" in options and is_dotted):
            parser.error(f"unrecognised arguments: {' '.join(rest)}")
    options.overrides = rest
    return _start(name).run(options) or 0


def _start(command: str) -> ModuleType:
    """Import a command's module, and with it PyTorch, and set the process up for long work."""
    # OpenMP reads its variables as it is loaded. The user's solvers should not inherit this one.
    is_users_choice = "GOMP_SPINCOUNT" in os.environ or "OMP_WAIT_POLICY" in os.environ
    with with_variables({} if is_users_choice else {"GOMP_SPINCOUNT": str(_OPENMP_SPINS)}):
        module = _import_without_collecting(f"scorestab.cli.commands.{command}")
    from scorestab.core.allocator import keep_freed_memory  # late: it imports NumPy

    keep_freed_memory()
    return module


def _import_without_collecting(name: str) -> ModuleType:
    """Import a module with the garbage collector paused, and exempt from it what was imported.

    What PyTorch and Lightning import lasts, so looking for garbage in it only takes time.
    """
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
