"""Printing Greek letters and mathematical signs to an output whose encoding lacks them."""

import codecs
import io
import unicodedata

_HANDLER = "scorestab.spell"
_SIGNS = {"≈": "~", "≤": "<=", "≥": ">=", "×": "x", "–": "-", "²": "^2", "“": '"', "”": '"'}


def spell_missing_characters(stream: object) -> None:
    """Make a text stream write in ASCII what it cannot encode, rather than raise an error."""
    codecs.register_error(_HANDLER, _replace_one)
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_HANDLER)


def _replace_one(error: UnicodeError) -> tuple[str, int]:
    """The text for the character that could not be encoded, and the position at which to go on."""
    assert isinstance(error, UnicodeEncodeError)
    return _in_ascii(error.object[error.start]), error.start + 1


def _in_ascii(character: str) -> str:
    """A Greek letter by its name, and any other character as nearly as ASCII allows."""
    name = unicodedata.name(character, "").lower()
    if name.startswith("greek"):
        return name.split()[-1]
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character, unaccented or "?")
