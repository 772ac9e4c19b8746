"""`scorestab list`: print the components that the installed packages register."""

import inspect
import json
from argparse import Namespace
from typing import Any

from scorestab._util import registry
from scorestab.errors import InputError


def run(options: Namespace) -> None:
    """Print each kind of component, as a table or as JSON."""
    kinds = (*registry.KINDS, "readers")
    listing = {kind: [_described(entry) for entry in registry.entries(kind)] for kind in kinds}
    if options.json:
        print(json.dumps(listing, indent=1))
        return
    width = max(len(entry["package"]) for entries in listing.values() for entry in entries)
    for kind, entries in listing.items():
        print(kind.replace("_", " "))
        for entry in entries:
            text = f"FAILED: {entry['error']}" if entry["error"] else entry["summary"]
            print(f"  {entry['name']:<22} {entry['package']:<{width}} {text}")


def _described(entry: registry.Entry) -> dict[str, Any]:
    """A component's name for a config, its package, and its summary or why it fails to load."""
    namesakes = [other for other in registry.entries(entry.kind) if other.name == entry.name]
    name = entry.name if len(namesakes) == 1 else f"{entry.package}:{entry.name}"
    summary = failure = None
    try:
        summary = (inspect.getdoc(entry.load()) or "").partition("\n")[0]
    except InputError as error:
        failure = str(error)
    return {"name": name, "package": entry.package, "summary": summary, "error": failure}
