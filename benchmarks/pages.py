"""Fill the measured figures of the README and the docs from the result files.

A page marks the place of a table, by its function's name in `tables/`, with two lines:

    <!-- fill: periodic_errors -->
    <!-- end -->

Within a sentence it marks one figure, by its result file, its keys and, if not two, its digits:

    takes <!-- fill: speed/training lightning_over_bare_loop 3 -->1.13<!-- end --> times as long
"""

import re
from pathlib import Path

from recorder import ROOT, MissingFigure, figure
from tables import BLOCKS
from tables.markdown import number

_PLACE = re.compile(
    r"(?P<opening><!-- fill: (?P<source>[^>]*?) -->)(?P<text>.*?)<!-- end -->", re.S
)
# Markdown takes the whole of such a line as HTML, and would show its links and code raw.
_FIGURE_AT_LINE_START = re.compile(r"^[ >*-]*<!-- fill: \S+ [^>]*? -->", re.M)


class BadMarker(ValueError):
    """A page's marker cannot be filled."""


def pages() -> list[Path]:
    """Every page that may hold a marker."""
    patterns = ("README.md", "docs/**/*.md", "plugins/*/README.md", "examples/*/README.md")
    return [page for pattern in patterns for page in ROOT.glob(pattern)]


def filled(page: str) -> str:
    """The text of a page, with each marked place filled from the result files."""
    if misplaced := _FIGURE_AT_LINE_START.search(page):
        raise BadMarker(f"A figure must not begin a line: {misplaced[0]}")
    if page.count("<!-- fill:") != len(_PLACE.findall(page)):
        raise BadMarker("Each `<!-- fill: NAME -->` needs its own `<!-- end -->`.")
    return _PLACE.sub(lambda place: f"{place['opening']}{_text(place['source'])}<!-- end -->", page)


def _text(source: str) -> str:
    match source.split():
        case [block] if block in BLOCKS:
            return f"\n\n{BLOCKS[block]()}\n\n"
        case [name, keys]:
            return number(figure(name, keys))
        case [name, keys, digits]:
            return number(figure(name, keys), int(digits))
    raise BadMarker(f"There is no table {source}. Choose from: {', '.join(BLOCKS)}.")


def main() -> None:
    for path in pages():
        page = path.read_text(encoding="utf-8")
        try:
            new_page = filled(page)
        except (BadMarker, MissingFigure) as error:
            raise SystemExit(f"{path.relative_to(ROOT)}: {error}") from None
        if new_page != page:
            path.write_text(new_page, encoding="utf-8")
            print(f"Filled {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
