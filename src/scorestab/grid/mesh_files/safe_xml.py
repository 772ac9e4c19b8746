"""Parsing XML that declares no entities, since one could name another file or fill the memory."""

from contextlib import suppress
from pathlib import Path
from typing import NoReturn
from xml.etree import ElementTree
from xml.parsers import expat

from scorestab.errors import InputError


class _PrologEndedError(Exception):
    """Stops the parser at the first element, after which nothing can be declared."""


def parse_xml(path: Path) -> ElementTree.Element:
    """Return the root of an XML file.

    Raises:
        InputError: The file is not well-formed, or declares an entity.
    """
    require_no_entities(path)
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:  # the last two: its encoding
        raise InputError(f"{path} is truncated or damaged ({error}).") from error


def require_no_entities(path: Path) -> None:
    """Refuse a file that is XML and declares an entity. Any other file passes."""

    def refuse(name: str, *_: object) -> NoReturn:
        raise InputError(
            f"{path} declares the XML entity '{name}', and entities are never expanded. Write its "
            "text where it is used."
        )

    def stop(*_: object) -> NoReturn:
        raise _PrologEndedError

    parser = expat.ParserCreate()
    parser.EntityDeclHandler, parser.StartElementHandler = refuse, stop
    with path.open("rb") as file, suppress(_PrologEndedError, expat.ExpatError, LookupError):
        parser.ParseFile(file)
