"""`list` and `init`: what the installed packages offer."""

import inspect
import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from scorestab._util import files, registry
from scorestab.errors import InputError


def run_list(options: Namespace) -> None:
    kinds = (*registry.KINDS, "readers")
    listing = {kind: [_examine(entry) for entry in registry.entries(kind)] for kind in kinds}
    if options.json:
        print(json.dumps(listing, indent=1))
        return
    width = max(len(entry["package"]) for entries in listing.values() for entry in entries)
    for kind, entries in listing.items():
        print(kind.replace("_", " "))
        for entry in entries:
            text = f"FAILED: {entry['error']}" if entry["error"] else entry["summary"]
            print(f"  {entry['name']:<22} {entry['package']:<{width}} {text}")


def _examine(entry: registry.Entry) -> dict[str, Any]:
    claims = sum(other.name == entry.name for other in registry.entries(entry.kind))
    name = entry.name if claims == 1 else f"{entry.package}:{entry.name}"
    found = {"name": name, "package": entry.package, "summary": None, "error": None}
    try:
        return found | {"summary": (inspect.getdoc(entry.load()) or "").partition("\n")[0]}
    except InputError as error:
        return found | {"error": str(error)}


def run_init(options: Namespace) -> None:
    target = options.dir / "conf"
    copied = 0
    for entry in registry.entries("configs"):
        try:
            source = Path(entry.load().__file__).parent / "conf"
        except InputError as error:
            print(f"Warning: {error}", file=sys.stderr)
            continue
        for config in sorted(source.rglob("*.yaml")):
            copy = target / config.relative_to(source)
            if not copy.exists():
                files.write(copy, config.read_bytes())
                copied += 1
            elif copy.read_bytes() != config.read_bytes():
                print(f"Kept {copy}, which differs from the one in {entry.package}.")
    print(f"Copied {copied} config(s). Try: lightning fit --config {target / 'oscillator.yaml'}")
