"""Finding a corrector's file, from a path, a run's folder or a shipped corrector's name."""

from os import PathLike
from pathlib import Path

from scorestab.errors import InputError, suggest

FILE_IN_A_RUN = "corrector.safetensors"
SHIPPED = Path(__file__).with_name("shipped")
"""The folder of the correctors that come with the package."""


def names_a_corrector(source: str) -> bool:
    """Whether `source` is meant as a corrector, where it could be data too."""
    path = Path(source)
    if path.suffix == ".safetensors" or (path / FILE_IN_A_RUN).is_file():
        return True
    return not path.exists() and source in _shipped()


def locate(source: str | PathLike[str]) -> Path:
    """The file that `source` names: itself, else a shipped corrector, else the one in a folder."""
    path, shipped = Path(source), _shipped()
    if path.is_file():
        return path
    if str(source) in shipped:
        return shipped[str(source)]
    if (path / FILE_IN_A_RUN).is_file():
        return path / FILE_IN_A_RUN
    raise InputError(
        f"There is no corrector file {source}, and no shipped corrector of that name. "
        + suggest(str(source), shipped)
    )


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in SHIPPED.glob("*.safetensors")}
