"""A MkDocs hook that lets the pages link to files outside docs/, as plain Markdown can.

The README becomes the home page. Any other file or folder that a page links to becomes a page under
repository/, so the site is complete without a code host.
"""

import logging
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"

# Code is matched too, so that what looks like a link within it is passed over.
_CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?P<path>[^)#:\s]+)(?=[)#])", re.S | re.M)
_LANGUAGES = {".py": "python", ".yaml": "yaml", ".c": "c", ".f90": "fortran", ".slurm": "sh"}

log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Point each link at a page of the site, and add the pages that those links need."""
    pending = [README, *(DOCS / page.src_uri for page in files.documentation_pages())]
    while pending:
        source = pending.pop()
        text, targets = _with_site_links(_markdown_for(source), source)
        if page := files.get_file_from_path(_site_path(source)):
            page.content_string = text
        else:
            inclusion = InclusionLevel.INCLUDED if source == README else InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, _site_path(source), content=text, inclusion=inclusion)
            )
        for target in targets:
            is_new = not files.get_file_from_path(_site_path(target)) and target not in pending
            if is_new and not target.is_relative_to(DOCS):
                pending.append(target)
    return files


def _site_path(source: Path) -> str:
    """Say where a file or folder of the repository lies in the site."""
    if source == README:
        return "index.md"
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    # With no dots in the name, since a server would take `fit.py.html` for a script.
    name = source.relative_to(ROOT).as_posix().removesuffix(".md").replace(".", "-")
    return f"repository/{name}.md"


def _with_site_links(text: str, source: Path) -> tuple[str, list[Path]]:
    """Rewrite the relative links of a page, and return the files that they lead to as well."""
    folder = source if source.is_dir() else source.parent
    targets = []

    def rewritten(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = Path(os.path.normpath(folder / match["path"]))
        if not target.exists():
            log.warning(f"{source.relative_to(ROOT)} links to {match['path']}, which is missing.")
            return match[0]
        if (target / "README.md").is_file():
            target /= "README.md"
        targets.append(target)
        return "](" + os.path.relpath(_site_path(target), Path(_site_path(source)).parent)

    return _CODE_OR_LINK.sub(rewritten, text), targets


def _markdown_for(source: Path) -> str:
    """Return a page's own text, the listing of a source file, or the contents of a folder."""
    if source.suffix == ".md":
        return source.read_text(encoding="utf-8")
    parts = [f"# {source.relative_to(ROOT)}"]
    if source.is_file():
        parts.append(_listing(source))
    else:
        for entry in sorted(source.iterdir()):
            if (entry / "README.md").is_file():
                parts.append(f"- [{entry.name}]({entry.name})")
            elif entry.suffix in _LANGUAGES or entry.name == "Makefile":
                parts += [f"## {entry.name}", _listing(entry)]
    return "\n\n".join(parts)


def _listing(path: Path) -> str:
    return f"```{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text(encoding='utf-8')}```"
