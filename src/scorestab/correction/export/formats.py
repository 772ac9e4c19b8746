"""`export`, and the choice of a format by the file's suffix."""

from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType

from scorestab._util import files
from scorestab._util.precision import standard_torch_settings
from scorestab.correction.corrector import Corrector
from scorestab.errors import InputError

_FORMAT_OF_SUFFIX = {".py": "python", ".c": "c"}
# The suffixes of a user who wants the C or the Fortran, which come together under `.c`.
_MISTAKEN_SUFFIXES = (".h", ".f90", ".f", ".cpp", ".cc")


@standard_torch_settings()
def export(corrector: Corrector, path: str | PathLike[str], overwrite: bool = False) -> str:
    """Write a corrector for a program that does not have scorestab, as `scorestab export` does.

    Args:
        corrector: What to write. For another grid or other values, use its `on` first.
        path: The file to write. `NAME.py` is a Python module that needs only NumPy and a C
            compiler. `NAME.c` is C, with a header and a Fortran module beside it. Any other name,
            such as `NAME.onnx`, gets the network alone as an ONNX graph.
        overwrite: Replace files that exist.

    Returns:
        A few lines on how to use what was written.

    Raises:
        InputError: A file exists and `overwrite` is false, its name cannot be used in that
            language, or the corrector has a part that the format cannot hold.

    Example:
        >>> import pathlib, tempfile
        >>> import scorestab
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "waves.py")
        ...     instructions = scorestab.export(scorestab.load("advection"), path)
        >>> print(instructions.splitlines()[0])
        Import waves, and begin a run with correct = waves.start(u0).
    """
    if not isinstance(corrector, Corrector):
        raise InputError(
            f"export takes a Corrector, not a {type(corrector).__name__}. Get one from "
            "scorestab.load, or as the `corrector` of a run."
        )
    path = Path(path)
    for written in paths_written(path):
        files.require_new(written, overwrite, "overwrite=True")
    return _format_of(path).export(corrector, path)


def paths_written(path: Path) -> list[Path]:
    """The files that `export` writes for this one. A name that will not do is refused."""
    if path.suffix.lower() in _MISTAKEN_SUFFIXES:
        raise InputError(f"Export to {path.with_suffix('.c')}, which writes .h and .f90 too.")
    return _format_of(path).paths(path)


def holds_whole_correction(path: Path) -> bool:
    """Whether the format has the filters and constraints too, and not just the network."""
    return path.suffix in _FORMAT_OF_SUFFIX


def _format_of(path: Path) -> ModuleType:
    """The module with the format's `paths` and `export`. Only the one in use is imported."""
    return import_module(f"{__package__}.{_FORMAT_OF_SUFFIX.get(path.suffix, 'onnx')}")
