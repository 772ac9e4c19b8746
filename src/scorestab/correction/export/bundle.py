"""Joining one of our modules, and all of ours that it imports, into the text of a single file."""

import ast
import inspect
from importlib import import_module
from typing import NamedTuple


class Part(NamedTuple):
    """One module, taken apart.

    Attributes:
        summary: The first line of its docstring.
        ours: The modules of scorestab that it imports.
        imports: Its other imports, with one name in each.
        body: The text that follows the imports.
    """

    summary: str
    ours: list[str]
    imports: list[str]
    body: str


def bundled(module: str) -> str:
    """The source of a module and of all that it needs of scorestab, with no import of scorestab.

    The modules come to share one namespace. So they must import names from each other, rather than
    whole modules, and no two may define the same name. Whatever stands above a module's last
    import is dropped, so that must be only its docstring and other imports.
    """
    parts = parts_of(module).values()
    imports = {line for part in parts for line in part.imports}
    in_order = sorted(imports, key=lambda line: ("__future__" not in line, "from " in line, line))
    bodies = [f"# ---- {part.summary}\n\n{part.body}" for part in parts]
    return "\n\n\n".join(["\n".join(in_order), *bodies]) + "\n"


def parts_of(module: str) -> dict[str, Part]:
    """A module and all of ours that it imports, by name. Each comes after those that it needs."""
    part = _taken_apart(module)
    parts: dict[str, Part] = {}
    for needed in part.ours:
        parts |= parts_of(needed)
    return parts | {module: part}


def _taken_apart(module: str) -> Part:
    source = inspect.getsource(import_module(module))
    tree = ast.parse(source)
    ours, imports, head_length = [], [], tree.body[0].end_lineno
    for node in tree.body:
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        head_length = node.end_lineno
        origin = getattr(node, "module", "")
        if origin.startswith("scorestab."):
            ours.append(origin)
        else:
            start = f"from {origin} import" if origin else "import"
            imports += [f"{start} {ast.unparse(name)}" for name in node.names]
    summary = (ast.get_docstring(tree) or "").partition("\n")[0]
    return Part(summary, ours, imports, "\n".join(source.split("\n")[head_length:]).strip())
