"""The result files: the one source of each measured figure that the docs show.

A result file, `results/NAME.json`, holds the figures of one command:

    command   what to run to measure them again
    commit    the code that was measured, with "+changes" if it differed from that commit
    machine   the processor, and the number of threads
    figures   a nested mapping

A file with the key `transcribed` was not written by `record`. Its figures were copied from a page
of the docs, and it has no `commit`: `transcribed` gives the page, the commits at which the page got
those figures, and any caveat. A figure there may be text, where the page gave a range or few
digits. Recording replaces the whole file.
"""

import json
import math
import os
import platform
import re
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "benchmarks/results"
Figures = dict[str, Any]

_MEASURED_CODE = ("src", "plugins", "examples", "benchmarks/*.py")
_DIGITS = 4  # the most that a page shows
_LINE_LENGTH = 100


class MissingFigure(LookupError):
    """A page needs a figure that no result file holds."""


def record(
    name: str,
    figures: Figures,
    *,
    command: str,
    threads: int,
    commit: str | None = None,
    only_print: bool = False,
) -> None:
    """Write the result file of that name.

    Args:
        name: The file's path within `results/`, without its suffix.
        figures: What was measured. A value that is not finite is stored as null.
        command: What measures these figures alone, with no path that is special to one machine.
        threads: How many threads the measured code ran on.
        commit: The code that was measured. By default, the checkout as it stands.
        only_print: Whether to print the figures instead, for a trial that the docs must not show.
    """
    if only_print:
        print(name, as_json(figures), flush=True)
        return
    content = {
        "command": command,
        "commit": commit or current_commit(),
        "machine": f"{_processor()}, {os.cpu_count()} cores, {threads} thread(s)",
        "figures": _rounded(figures),
    }
    path = FOLDER / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(as_json(content) + "\n", encoding="utf-8")
    print(f"Wrote {path}. `python benchmarks/pages.py` puts its figures in the docs.", flush=True)


def names() -> list[str]:
    """The name of every result file."""
    paths = (path.relative_to(FOLDER) for path in FOLDER.rglob("*.json"))
    return sorted(path.with_suffix("").as_posix() for path in paths)


def read(name: str) -> dict[str, Any]:
    """The whole content of a result file."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        raise MissingFigure(f"There is no benchmarks/results/{name}.json.")
    return json.loads(path.read_text(encoding="utf-8"))


def figure(name: str, keys: str = "") -> Any:
    """One figure of a result file, or a mapping of several, by keys such as "speedup/times"."""
    value = read(name)["figures"]
    for key in filter(None, keys.split("/")):
        if not isinstance(value, dict) or key not in value:
            raise MissingFigure(f"benchmarks/results/{name}.json has no figure {keys}.")
        value = value[key]
    return value


def current_commit() -> str:
    """The checkout's commit, marked if the measured code differs from it."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()

    commit = git("rev-parse", "--short", "HEAD")
    changes = git("status", "--porcelain", "--", *_MEASURED_CODE)
    return f"{commit}+changes" if changes else commit


def as_json(value: Any, indent: str = "") -> str:
    """JSON in which a short mapping takes one line, so that a file and its diff can be read."""
    one_line = json.dumps(value, ensure_ascii=False, allow_nan=False)
    if not isinstance(value, dict) or len(indent + one_line) <= _LINE_LENGTH:
        return one_line
    inner = indent + "  "
    lines = (f"{inner}{as_json(key)}: {as_json(item, inner)}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None
    return value


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    return models[0] if models else platform.processor() or platform.machine()
