"""The start of a worker, whose one argument is the file descriptor of its pipe.

Our interpreter runs this as a module, and another runs it by its path. That one may turn out to be
unfit, so this file keeps to what any Python 3 can read.
"""

import pickle
import platform
import sys
from importlib.util import module_from_spec, spec_from_file_location
from multiprocessing.connection import Connection
from pathlib import Path

_OLDEST_PYTHON = (3, 9)
_FOLDER = Path(__file__).resolve().parent


def main() -> None:
    """Serve the pipe, or else answer on it why this interpreter cannot."""
    with Connection(int(sys.argv.pop())) as pipe:
        if not __package__:
            # Python has put this folder first, where our files would hide the solver's.
            sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != _FOLDER]
            complaint = _why_unfit()
            if complaint:
                pipe.recv_bytes()
                pipe.send_bytes(pickle.dumps((None, complaint, True)))  # as an `Answer`
                return
            _load("scorestab.errors", _FOLDER.parents[1] / "errors.py")
            _load("scorestab.workers.program", _FOLDER / "__init__.py")

        from scorestab.workers.program.serve import serve

        serve(pipe)


def _why_unfit() -> str:
    """What keeps this interpreter from being a worker, or else an empty text."""
    if sys.version_info < _OLDEST_PYTHON:
        return f"{sys.executable} is Python {platform.python_version()}. Workers need 3.9 or later."
    try:
        import numpy  # noqa: F401
    except ImportError as error:
        return f"{sys.executable} cannot import NumPy ({error}). Install it in that environment."
    return ""


def _load(name: str, file: Path) -> None:
    """Import one of our modules without the packages round it, which need PyTorch."""
    spec = spec_from_file_location(name, file)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])


if __name__ == "__main__":
    main()
